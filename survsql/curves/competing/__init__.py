"""Cumulative incidence under competing risks, and its tests."""
