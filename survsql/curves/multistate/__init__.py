"""The probability of being in each of several states."""
