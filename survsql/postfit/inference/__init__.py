"""Tests, contrasts and confidence intervals that any likelihood allows."""
