"""Poisson regression for rates and excess rates."""
