"""Curves from interval-censored times."""
