"""Formulas: their terms, variables and columns as SQL."""
