"""Judging a prediction model: discrimination, calibration and net benefit, on new rows or by resampling its own."""

from survsql.validation.columns import auc, brier_score, calibration, concordance, net_benefit
from survsql.validation.optimism import internal

__all__ = ["auc", "brier_score", "calibration", "concordance", "internal", "net_benefit"]
