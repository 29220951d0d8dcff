"""Excess hazards: what a background rate adds to a parametric model, and what follows from the two together."""
