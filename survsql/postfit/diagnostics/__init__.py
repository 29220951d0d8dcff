"""Residuals, influence and goodness of fit, for any model."""
