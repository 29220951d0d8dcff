"""Where features meet: weights, late entry, strata, groups, doors, and saved fits."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.verbs import all_verbs
from tests.support.compare import assert_columns
from tests.support.doors import through

_random, _N = np.random.default_rng(3), 90
ROWS = pl.DataFrame(
    {
        "t": _random.integers(3, 16, _N),
        "c": _random.choice(3, _N, p=[0.3, 0.4, 0.3]),
        "x": _random.integers(0, 3, _N),
        "g": _random.choice(["a", "b"], _N),
        "s": _random.integers(0, 2, _N),
        "w": _random.integers(1, 4, _N),
        "start": _random.integers(0, 3, _N),
    }
).with_columns(e=pl.col("c") > 0)
REPEATED = ROWS[np.repeat(np.arange(_N), ROWS["w"])].sample(fraction=1, shuffle=True, seed=1)
GIVEN = {"time": "t", "event": "e", "cause": "c", "group_by": "g", "entry": "start", "strata": "s"}
NEEDED = {"times": [4, 9], "tau": [10], "lower": "t", "upper": "t + 2", "scores": [0, 1], "width": 4, "outcome": "c"}
COUNTED = [name for name, verb in all_verbs().items() if verb.counted and name != "logrank-factorial"]


@pytest.mark.thorough
@pytest.mark.parametrize("name", COUNTED)
def test_rows_that_sql_merges_are_rows_with_weights(name):
    names = {argument.name for argument in all_verbs()[name].arguments} - ({"entry"} if name == "gray-test" else set())
    arguments = {key: value for key, value in (GIVEN | NEEDED).items() if key in names}
    arguments.pop("times" if name == "hazard" else "", None)
    arguments |= {"method": "maxcombo"} if name == "logrank-components" else {}
    weighted = through("python", name, ROWS, weights="w", **arguments).select(
        pl.selectors.numeric() - pl.selectors.matches("^s$")
    )
    assert_columns(through("sql", name, REPEATED, **arguments).select(weighted.columns), weighted)


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [(ss.cox, {}, "survival"), (ss.parametric, {}, "survival"), (ss.fine_gray, {"of": 1}, "incidence")],
)
def test_a_loaded_fit_rounds_times_as_the_fit_did(model, options, method, tmp_path):
    fit = model(ROWS, "t", "c" if options else "e", "x", time_decimals=0, **options)
    fit.save(tmp_path / "model.json")
    found = getattr(ss.load(tmp_path / "model.json"), method)({"x": 1}, times=5.8).pl()
    assert_columns(found, getattr(fit, method)({"x": 1}, times=6).pl().select("time", method))


def test_what_depends_on_the_scale_of_sampling_weights_says_so():
    fit = ss.cox(ROWS, "t", "e", "x", entry="start", weights="w", sampling_weights="50")
    with pytest.warns(ss.FitWarning, match="proportional hazards.*Divide the weights by 50,"):
        fit.ph_test()
    with pytest.warns(ss.FitWarning, match="predicted curves.*Divide the weights by 50,"):
        fit.survival({"x": 1}, times=6)


@pytest.mark.parametrize("robust", [{}, {"cluster": "t"}, {"sampling_weights": "w / 2"}])
def test_sql_says_when_a_test_ignores_the_robust_variance(robust):
    found = through("sql", "ph-test", ROWS, time="t", event="e", formula="x", **robust)
    assert found["ignores_robust"].to_list() == [bool(robust)] * 2


def test_plot_is_the_forest_plot_of_every_kind_of_fit():
    labels = [model(ROWS, "t", "e", "x").plot().get_xlabel() for model in (ss.cox, ss.parametric)]
    assert labels == ["Hazard ratio (95% limits)", "Time ratio (95% limits)"]


def test_times_given_as_options_are_rounded_as_the_data_are():
    thirds = ROWS.with_columns(pl.col("t") / 3)
    for time in (7, 8):  # a third of one is rounded down, and of the other up
        whole, scaled = (ss.aalen(rows, "t", "e", "x").at(t) for rows, t in ((ROWS, time), (thirds, time / 3 - 1e-13)))
        assert_columns(scaled, whole.select("coef", "std_err"))
        whole, scaled = (
            ss.parametric(rows, "t", "e", "x", distribution="piecewise-exponential", breaks=[t]).table[1:]
            for rows, t in ((ROWS, time), (thirds, time / 3))
        )
        assert_columns(scaled, whole.select("coef", "std_err"))


@pytest.mark.parametrize(
    ("model", "options", "has_firth"),
    [
        (ss.cox, {}, True),
        (ss.cox, {"cluster": "t"}, False),
        (ss.cox, {"ties": "exact-discrete"}, False),
        (ss.fine_gray, {"of": 1}, False),
        (ss.parametric, {}, False),
    ],
)
def test_firth_is_recommended_only_where_it_can_be_had(model, options, has_firth):
    with pytest.warns(ss.FitWarning, match="is infinite") as warned:
        model(ROWS.with_columns(z=pl.col("c") == 0), "t", "c" if "of" in options else "e", "z", **options)
    assert ("Firth" in str(warned[0].message)) == has_firth
