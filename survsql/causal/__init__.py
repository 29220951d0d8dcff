"""Comparing treatments that were not randomised. Only the names listed here are public."""

from survsql.causal.matching import match
from survsql.causal.pseudo import pseudo_values
from survsql.causal.weighting import weights

__all__ = ["match", "pseudo_values", "weights"]
