"""Curves from a baseline hazard that rises in steps, times each row's relative risk."""
