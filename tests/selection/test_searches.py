"""Searches, shapes and indices against ordinary fits of the same models."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.errors import quiet
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.models.parametric.likelihood import FullLikelihood
from survsql.numerics.smoothing import lowess
from survsql.selection.models import Models
from tests.support.compare import assert_close, assert_columns
from tests.support.data import simulated
from tests.support.doors import through

FULL = "x + z + age + arm + site + off"


def fitted(formula, kind="cox", rows=None, **options):
    with quiet():
        return getattr(ss, kind)(simulated() if rows is None else rows, "time", "event", formula, **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("cox", {"entry": "entry"}), ("cox", {"cluster": "id"}), ("parametric", {}), ("parametric", {"cluster": "id"})],
)
def test_the_chosen_fit_is_an_ordinary_one_on_the_same_rows(kind, options, tmp_path):
    rows = simulated().with_columns(off=pl.when(pl.col("id") > 15).then("off"))
    found = ss.selection.stepwise(fitted("off + site + arm + x + z", kind, rows, **options), p_enter=0.02)
    assert "off" not in found.terms
    plain = fitted(found.formula, kind, rows.drop_nulls(), **options)
    assert_columns(found.fit.table, plain.table)
    assert_columns(found.fit.residuals().pl(), plain.residuals().pl(), atol=1e-8)
    found.fit.save(tmp_path / "m.json")
    new = rows.head(3).drop("off")
    assert_columns(ss.load(tmp_path / "m.json").survival(new, times=9).pl(), plain.survival(new, times=9).pl())


@pytest.mark.parametrize("method", ["likelihood-ratio", "wald", "score"])
@pytest.mark.parametrize("kind", ["cox", "parametric"])
def test_a_removal_is_the_weakest_term_test(kind, method):
    fit = fitted(FULL, kind)
    step = ss.selection.stepwise(fit, direction="backward", method=method, p_remove=0.01).table[1]
    assert_columns(step, fit.term_tests(method).table.sort("p_value")[-1])


@pytest.mark.parametrize(("kind", "likelihood"), [("cox", PartialLikelihood), ("parametric", FullLikelihood)])
def test_spared_fits_change_nothing(kind, likelihood, monkeypatch):
    fit = fitted(FULL + " + arm:z + I(age^2)", kind, simulated().with_columns(pl.col("w") * 30), weights="w")
    fits, maximum = [], Models.maximum

    def search():
        fits.append(set())
        return ss.selection.stepwise(fit, p_enter=1e-15, p_remove=1e-14).table

    monkeypatch.setattr(Models, "maximum", lambda s, m, near=None: fits[-1].add(m.tobytes()) or maximum(s, m, near))
    spared = search()
    monkeypatch.setattr(likelihood, "curvature_rate", lambda *_: np.inf)
    assert_columns(search(), spared)
    assert len(fits[0]) < len(fits[1]) / 2


def test_a_search_over_many_bands(any_blocks):
    options = {"entry": "entry", "strata": "site"}
    found = ss.selection.stepwise(fitted("off + x", **options), p_enter=0.01)
    assert_columns(found.fit.table, fitted("x", **options).table)


@pytest.mark.parametrize("method", ["likelihood-ratio", "wald", "score"])
def test_aliased_terms_leave_first(method):
    found = ss.selection.stepwise(fitted("x + I(2 * x) + z"), direction="backward", method=method)
    assert found.table.filter(action="remove").select("term", "reason").rows() == [("I(2 * x)", "aliased")]


def test_a_level_with_no_effect_makes_no_confounder():
    fit = fitted("I(exp(x / 1.2)) + z + age + off + arm")
    assert ss.selection.purposeful(fit).table.filter(term="off")["action"].to_list() == ["screen", "omit"]


def test_the_smoothed_effect_of_a_weibull_fit_is_on_the_hazard_scale():
    fit, age = fitted("x + age", "parametric"), simulated()["age"].to_numpy().astype(float)
    events = simulated()["event"].to_numpy(), fit.residuals("cox-snell").pl()["residual"]
    observed, expected = (lowess(age, y, span=0.8, iterations=0) for y in events)
    shape = np.log(observed / expected) + fit.coefficients("ph").table["coef"][2] * age
    assert_close(ss.selection.smoothed_effect(fit, "age").table["coef"], shape[np.unique(age, return_index=True)[1]])


def test_every_subset_keeps_the_hierarchy_and_its_coding():
    table = ss.selection.best_subsets(
        fitted("x:arm + x:site + age + I(age^2)"), method="likelihood-ratio", best=99
    ).table
    assert table.height == 9
    for terms, statistic in table.filter(pl.col("df") > 0).select("terms", "statistic").rows():
        assert_close(statistic, fitted(terms).tests(method="likelihood-ratio").table["statistic"][0])


def test_confounders():
    rows = simulated().with_columns(near=pl.col("x") + 6 * pl.col("off"))
    found = ss.selection.change_in_estimate(fitted("near + x + z", rows=rows), "near")
    crude, adjusted = (fitted(formula, rows=rows).table["hazard_ratio"][0] for formula in ("near", "near + x"))
    assert found.terms == ["near", "x"]
    assert_close(found.table["change"][-1], crude / adjusted)
    found = ss.selection.purposeful(fitted("x + z + off + x:z"), keep="off")
    assert found.terms == ["x", "z", "off"]
    assert_close(found.table.filter(term="x:z")["p_value"], fitted("x * z + off").tests("x:z").table["p_value"][0])


def test_shapes(any_blocks):
    fit, age = fitted("x + age", entry="entry"), simulated()["age"].to_numpy().astype(float)
    observed, order = simulated()["event"].to_numpy(), np.unique(age, return_index=True)[1]
    smooth = [lowess(age, y, span=0.8, iterations=0) for y in (observed, fit.residuals("cox-snell").pl()["residual"])]
    shape = ss.selection.smoothed_effect(fit, "age").table["coef"]
    assert_close(shape, (np.log(smooth[0] / smooth[1]) + fit.table["coef"][1] * age)[order])
    grouped = ss.selection.quartile_effects(fit, "age", breaks=[55]).table
    assert_columns(grouped[1], fitted("x + I(age > 55)", entry="entry").table[1].select("coef", "std_err"))


@pytest.mark.parametrize("kind", ["cox", "parametric"])
def test_an_index(kind):
    fit, new = fitted("x + arm", kind, simulated()[:200]), simulated()[200:]
    index, new = ss.selection.prognostic_index(fit), new.hstack(fit.predict(new).pl())
    assert index.separation(at=10).table["n"].to_list() == [50, 100, 50]
    assert_close(
        index.calibration(new, at=10).slope, fitted("linear_predictor", kind, new).table["coef"][int(kind != "cox")]
    )
    assert_close(index.corrections(new).loglik, fitted("x + arm", kind, new).loglik)
    with pytest.raises(ss.DataError, match="has not seen"):
        index.curves(new.with_columns(arm=pl.lit("q")))


def test_refusals():
    with pytest.raises(ss.DataError, match="limit"):
        ss.selection.best_subsets(fitted(" + ".join(f"I(age > {a})" for a in range(40, 61))))
    with pytest.raises(ss.DataError, match="Firth"):
        ss.selection.stepwise(fitted("x", firth=True))
    with pytest.raises(ss.DataError, match="shift"):
        ss.selection.fractional_polynomial(fitted("x"), "x")


@pytest.mark.parametrize("door", ["sql", "cli"])
@pytest.mark.parametrize("verb", ["stepwise", "best-subsets", "univariable", "change-in-estimate"])
def test_doors(door, verb):
    options = {"time": "time", "event": "event", "formula": "x + z + site", "keep": ["z"]}
    options |= {"exposure": "x"} if verb == "change-in-estimate" else {}
    assert_columns(through(door, verb, simulated(), **options), through("python", verb, simulated(), **options))
