"""Parametric models in which some subjects never have the event."""
