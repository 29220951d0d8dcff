"""Survival and cumulative hazard curves, and their summaries."""
