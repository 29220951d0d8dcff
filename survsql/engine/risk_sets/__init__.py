"""Rows arranged by event time, and sums over their risk sets."""
