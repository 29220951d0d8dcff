"""A sample only saves time, the scale of the weights does not matter, and nor do differences between strata."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import survsql as ss
from survsql.engine import tuning

MODELS = {
    "cox": lambda rows, **more: ss.cox(rows, "t", "e", "x + z", **more),
    "weibull": lambda rows, **more: ss.parametric(rows, "t", "e", "x + z", **more),
    "loglogistic": lambda rows, **more: ss.parametric(rows, "t", "e", "x + z", distribution="loglogistic", **more),
    "gompertz": lambda rows, **more: ss.parametric(rows, "t", "e", "x + z", distribution="gompertz", **more),
    "cure": lambda rows, **more: ss.cure(rows, "t", "e", "z", latency="x", **more),
    "fine-gray": lambda rows, **more: ss.fine_gray(rows, "t", "e * (1 + (x > 1)::INT)", "x + z", of=1, **more),
    "cloglog": lambda rows, **more: ss.cloglog(rows, "t", "e", "x + z", breaks=[0.5, 1, 4], **more),
}


def cohort(seed, n):
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, n))
    time = np.where(random.random(n) < 0.25, 9, random.exponential(size=n) * np.exp(-0.5 * x - 0.3 * z))
    columns = {"t": np.minimum(time, 4), "e": 1 * (time < 4), "x": x, "z": z, "w": random.uniform(0.5, 2, n)}
    return pl.DataFrame({**columns, "s": np.arange(n) % 12})


def quietly(model, rows, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.DataWarning)
        return MODELS[model](rows, **more)


def assert_same(fit, other):
    assert fit.converged == other.converged
    assert fit.table["status"].equals(other.table["status"])
    ours, theirs = (each.table.filter(status="ok").select("coef", "std_err").to_numpy() for each in (fit, other))
    assert_allclose(ours, theirs, rtol=5e-7 if fit.converged else 1e-5, atol=1e-9)  # separation costs digits


@pytest.mark.thorough
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(4))
def test_large_paths_equal_plain_ones_with_heavy_tails_and_outliers(model, seed, monkeypatch):
    random, rows = np.random.default_rng(seed), cohort(seed, 6000)
    z = rows["z"].to_numpy().copy()
    if seed < 2:
        z = [np.exp(2 * z), z / np.abs(random.normal(size=len(z)))][seed]
    else:
        z[1] = [9999, -300][seed - 2]
    rows = rows.with_columns(z=z)
    plain = quietly(model, rows)
    for name, size in {"WARM_START_ROWS": 200, "BLOCK_ROWS": 2048, "BAND_SLOTS": 2000, "MOST_CELLS": 0}.items():
        monkeypatch.setattr(tuning, name, size)
    for ordered in (rows, rows.sort("z")):  # the sample has the first row, and not the second
        large = quietly(model, ordered)
        assert_same(large, plain)
        assert large.loglik == pytest.approx(plain.loglik, rel=1e-10)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("separated", [False, True])
def test_the_scale_of_sampling_weights_changes_nothing(model, separated):
    rows = cohort(7, 600)
    if separated:
        rows = rows.with_columns(z=((pl.col("e") == 0) & (pl.col("s") < 6)).cast(pl.Float64))
    plain = quietly(model, rows, sampling_weights="w")
    assert ("infinite" in plain.table["status"]) == separated
    for scale in ("1e10", "1e-10"):
        assert_same(quietly(model, rows, sampling_weights=f"w * {scale}"), plain)


@pytest.mark.parametrize("outlier", [-9_999_999.0, -1e8])
def test_a_censored_row_with_no_risk_changes_nothing(outlier):
    rows = cohort(4, 300)
    extra = pl.concat([rows, rows.head(1).with_columns(x=outlier, e=pl.col("e") * 0)])
    fits = [MODELS["cox"](each) for each in (extra, rows)]
    assert_same(*fits)
    assert_allclose(*(fit.survival(rows.head(3), times=1).pl().to_numpy() for fit in fits), rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(("step", "chunk_times"), [(40, 40_000), (1e5, 40_000), (1e5, 32)])
def test_covariates_and_offsets_may_differ_by_thousands_between_strata(step, chunk_times, monkeypatch, tmp_path):
    monkeypatch.setattr(tuning, "BAND_SLOTS", chunk_times)
    near = cohort(3, 240).with_columns(start=pl.col("t") * (pl.col("w") - 0.5) / 3, known=pl.col("w") / 4)
    far = near.with_columns(x=pl.col("x") + step * pl.col("s"), known=pl.col("known") - 3 * step * pl.col("s"))

    def results(rows):
        fit = ss.cox(rows, "t", "e", "x + z", strata="s", entry="start", offset="known")
        fit.save(tmp_path / "model.json")
        loaded, few = ss.load(tmp_path / "model.json"), rows.head(12)
        return [
            fit.table.select("coef", "std_err"),
            fit.tests("z").table["statistic"],
            *(fit.residuals(kind).pl() for kind in ("martingale", "dfbeta", "schoenfeld")),
            *(each.survival(few, times=[0.5, 1]).pl() for each in (fit, loaded)),
            fit.ph_test().table["statistic"],
            fit.quantiles(few, 0.3).pl(),
            fit.adjusted_curves(times=[1]).table.select("survival", "std_err"),
            ss.connect().from_arrow(few.to_arrow()).project(fit.to_sql("survival", 1)).pl(),
        ]

    for moved, plain in zip(results(far), results(near), strict=True):
        assert_allclose(moved.to_numpy(), plain.to_numpy(), rtol=1e-6, atol=1e-8)
