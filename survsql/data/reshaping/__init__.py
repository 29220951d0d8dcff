"""Rows made from other rows: start-stop rows, episodes and matched sets."""
