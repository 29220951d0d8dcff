"""Turnbull's estimate, against algebra, the product limit, and the conditions for a maximum written out."""

import importlib

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.errors import quiet
from survsql.numerics import interval_hazards
from survsql.numerics.interval_hazards import Runs
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import simulated


def visits(seed, n, decimals=1, late=False, exact=0.0):
    random = np.random.default_rng(seed)
    entry = (random.uniform(0, 4, n) * (random.random(n) < 0.6) * late).round(decimals)
    time = (entry + 0.1 + 6 * random.weibull(1.5, n)).round(decimals + 1)
    seen = (entry[:, None] + np.cumsum(random.uniform(0.2, 5, (n, 3)), axis=1)).round(decimals)
    lower = np.where(seen < time[:, None], seen, entry[:, None]).max(axis=1)
    upper = np.where(seen >= time[:, None], seen, np.inf).min(axis=1)
    lower, upper = np.where(random.random(n) < exact, time, [lower, upper])
    return pl.DataFrame({"entry": entry, "lower": lower, "upper": upper, "w": random.integers(1, 4, n)})


def test_by_algebra():
    # The likelihood is p1 (p1 + p2) p2 (p2 + p3) p3. By symmetry it is p² (1 - p)² (1 - 2 p), so 5 p² - 5 p + 1 = 0.
    found = ss.turnbull(pl.DataFrame({"lower": [0, 0, 2, 2, 4], "upper": [1, 3, 3, 5, 5]}), "lower", "upper")
    p = (5 - np.sqrt(5)) / 10
    assert_columns(found.table, {"start": [0, 2, 4], "stop": [1, 3, 5], "probability": [p, 1 - 2 * p, p]})
    assert_close(found.loglik, np.log(p**2 * (1 - p) ** 2 * (1 - 2 * p)), SAME)
    expected = {"survival": [1, 1 - p, 1 - p, None, p, 0], "at_least": [1, 1 - p, 1 - p, p, p, 0]}
    assert_columns(found.at([0, 1, 2, 2.5, 3, 9]), expected)


@pytest.mark.parametrize("options", [{}, {"entry": "entry", "weights": "w", "group_by": "z"}])
def test_right_censoring_gives_the_product_limit(options, any_blocks):
    found = ss.turnbull(simulated(), "time", "CASE WHEN event = 1 THEN time END", **options)
    km = ss.kaplan_meier(simulated(), "time", "event", **options)
    assert_close(found.at(range(70))["survival"], km.at(range(70))["survival"], SAME)
    assert (found.n, found.n_events) == (km.n, km.n_events)


def test_current_status_gives_the_isotonic_regression():
    from scipy.optimize import isotonic_regression

    random = np.random.default_rng(1)
    seen = np.arange(100, 2100) / 700
    ill = random.exponential(size=2000) < seen
    found = ss.turnbull(pl.DataFrame({"t": seen, "ill": ill}), "if(ill, NULL, t)", "if(ill, t, NULL)")
    assert_close(1 - found.at(seen)["survival"], isotonic_regression(ill.astype(float)).x, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("n", "decimals", "late", "exact"), [(8, 0, False, 0.2), (300, 3, False, 0), (300, 1, True, 0.3)]
)
def test_no_mass_anywhere_would_fit_better(seed, n, decimals, late, exact):
    data = visits(seed, n, decimals, late, exact).filter(
        pl.col("upper") > 0, (pl.col("lower") > 0) | pl.col("upper").is_finite()
    )
    found = ss.turnbull(data, "lower", "upper", weights="w", entry="entry" if late else None)
    entry, lower, upper, w = (data[name].to_numpy()[:, None] for name in data.columns)
    ends = np.unique(np.concatenate([entry, lower, upper[np.isfinite(upper), None]]))
    points = np.concatenate([found.table["stop"].fill_null(1e9), ends[ends > 0], ends + 1e-7])
    mass = np.pad(found.table["probability"].to_numpy(), (0, len(points) - found.table.height))
    inside, watched = ((lower < points) & (points <= upper)) | ((lower == upper) & (points == upper)), points > entry
    slope = (w * (inside / (inside @ mass)[:, None] - watched / (watched @ mass)[:, None])).sum(axis=0) / w.sum()
    assert found.converged
    assert_close(mass.sum(), 1, SAME)
    assert slope.max() < 1e-7
    assert np.abs(slope[mass > 0]).max() < 1e-7
    assert_close(found.loglik, w[:, 0] @ np.log((inside @ mass) / (watched @ mass)), SAME)


def test_derivatives():
    runs = Runs(np.array([0, 0, 1, 2]), np.array([1, 3, 3, 3]), np.array([1.0, 2, 3, 1]), np.array([5.0, 2, 1]))
    h, steps = np.array([0.2, 0.1, 0.7]), 1e-6 * np.eye(3)
    slope, curvature = runs.derivatives(h)
    assert_close(slope, [(runs.loglik(h + step) - runs.loglik(h - step)) / 2e-6 for step in steps])
    second = [(runs.derivatives(h - step)[0] - runs.derivatives(h + step)[0]) / 2e-6 for step in steps]
    assert_close([runs.by_cell(curvature * runs.totals(unit)) for unit in np.eye(3)], second)


def test_the_ways_to_write_an_open_end_agree():
    data = visits(0, 60)
    expected = ss.turnbull(data, "lower", "upper").table
    for missing in (None, float("nan")):
        other = data.with_columns(pl.col("lower").replace(0, missing), pl.col("upper").replace(np.inf, missing))
        assert_columns(ss.turnbull(other, "lower", "upper").table, expected, SAME)


def test_edges():
    data = pl.DataFrame({"lower": [0, None, 3, None], "upper": [0, 2, None, None]})
    with pytest.warns(ss.DataWarning, match="1 with missing lower and upper"):
        found = ss.turnbull(data, "lower", "upper")
    assert_columns(found.table, {"start": [0, 3], "stop": [0, None], "probability": [2 / 3, 1 / 3]})
    assert_columns(found.at([0, 3, 4]), {"survival": [1 / 3, 1 / 3, None], "at_most": [1 / 3] * 3})
    censored = ss.turnbull(pl.DataFrame({"t": [1, 2]}), "t", "NULL")
    assert_columns(censored.at([2, 3]), {"survival": [1, None]})
    assert len(censored.plot().lines) == 1


def test_a_curve_that_ends_before_others_enter_warns():
    data = pl.DataFrame({"entry": [0, 3], "lower": [1, 4], "upper": [2, 5]})
    with pytest.warns(ss.FitWarning, match="before some subjects enter"):
        assert ss.turnbull(data, "lower", "upper", entry="entry").table.rows() == [(1, 2, 1, 0)]


def test_a_search_that_is_cut_off_says_so(monkeypatch):
    monkeypatch.setattr(interval_hazards, "MOST_ROUNDS", 1)
    with quiet():
        found = ss.turnbull(visits(0, 200), "lower", "upper")
    assert not found.converged
    assert "did not converge" in repr(found)


@pytest.mark.parametrize(
    ("lower", "upper", "options", "message"),
    [
        ("lower + 9", "upper", {}, "is after upper"),
        ("lower - 1", "upper", {}, "is negative"),
        ("lower", "-upper", {}, "is negative|is infinite"),
        ("lower", "upper", {"entry": "1"}, "after the interval begins"),
        ("lower", "upper", {}, "the limit is 5"),
    ],
)
def test_refusals(lower, upper, options, message, monkeypatch):
    monkeypatch.setattr(importlib.import_module("survsql.curves.interval.turnbull"), "MOST_INTERVALS", 5)
    with pytest.raises(ss.DataError, match=message):
        ss.turnbull(visits(0, 30), lower, upper, **options)
