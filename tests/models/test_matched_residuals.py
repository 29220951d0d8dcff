"""Residuals of conditional logistic regression, against a list of every way to choose a set's cases."""

import itertools

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close
from tests.support.data import simulated
from tests.support.doors import DOORS, through


def by_enumeration(d, beta):
    """Each row's chance of being a case, and its score."""
    x, case, chance, score = d["x"].to_numpy(), d["event"].to_numpy(), np.zeros(d.height), np.zeros(d.height)
    for label in d["id"].unique():
        rows = np.flatnonzero(d["id"] == label)
        if case[rows].any():
            ways = np.array([np.isin(rows, way) for way in itertools.combinations(rows, case[rows].sum())])
            odds = np.exp(beta * ways @ x[rows])
            chance[rows] = odds @ ways / odds.sum()
            score[rows] = (case - chance)[rows] * (x[rows] - np.average(x[rows], weights=chance[rows]))
    return chance, score


def test_residuals_of_sets_with_any_number_of_cases(any_blocks):
    d = simulated()
    fit = ss.conditional_logistic(d, "event", "x", strata="id")
    beta = fit.table["coef"][0]
    chance, score = by_enumeration(d, beta)
    assert_close(fit.residuals().pl()["residual"], d["event"] - chance, atol=1e-9)
    assert_close(fit.residuals("partial").pl()["x"], d["event"] - chance + beta * d["x"], atol=1e-9)
    assert_close(fit.residuals("dfbeta").pl()["x"], score * fit.covariance[0, 0], atol=1e-9)


def test_a_weighted_row_has_the_residual_of_each_of_its_copies():
    d = simulated().head(120)
    copies = d.with_row_index().with_columns(pl.col("w").repeat_by("w")).explode("w")
    weighted = ss.conditional_logistic(d, "event", "x", strata="id", weights="w")
    _, score = by_enumeration(copies, weighted.table["coef"][0])
    assert_close(weighted.residuals("score").pl()["x"], score[copies["index"].is_first_distinct()], atol=1e-9)


@pytest.mark.parametrize("door", DOORS)
def test_through_every_door(door):
    d, options = simulated(), {"event": "event", "formula": "x", "strata": "id"}
    chance, _ = by_enumeration(d, ss.conditional_logistic(d, **options).table["coef"][0])
    found = through(door, "conditional-logistic-residuals", d, **options)
    assert_close(found["residual"].sort(), (d["event"] - chance).sort(), atol=1e-9)
