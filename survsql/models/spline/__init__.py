"""Royston and Parmar's flexible parametric models, whose baseline is a spline in log time."""
