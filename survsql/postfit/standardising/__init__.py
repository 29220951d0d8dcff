"""Curves that average a model's predictions over many rows."""
