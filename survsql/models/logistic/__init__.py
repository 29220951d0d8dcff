"""Logistic regression, for an outcome or a treatment that is yes or no."""
