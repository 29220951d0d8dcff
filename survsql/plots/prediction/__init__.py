"""Figures for building and judging a prediction model."""
