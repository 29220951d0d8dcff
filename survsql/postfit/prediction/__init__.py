"""Predictions for new rows, from any model."""
