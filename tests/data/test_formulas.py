"""What a formula means: its functions, its levels and thresholds, and the sizes at which it is refused."""

import functools

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close
from tests.support.data import r_answers, simulated

GRADES = ["west", "north", "south"]
FORMULAS = {
    "orthogonal": "poly(age, 4) + poly(exp(x), degree=2) * z",
    "raw": "poly(x, 3, raw=TRUE)",
    "scaled": "scale(age) * z + scale(x, center=False) + scale(w, center=2, scale=10)",
    "factors": "factor(w) + C(arm, levels=c('c', 'a', 'b'))",
    "ordered": "I(grade >= 'north') + I('south' > grade):x + x",
    "weighted": "poly(age, 2) + scale(x)",
}


def graded():
    return simulated().with_columns(grade=pl.col("site").cast(pl.Enum(GRADES)))


def cox(formula, rows=None, **options):
    return ss.cox(graded() if rows is None else rows, "exact", "event", formula, **options)


def scored(fit, rows):
    return duckdb.from_arrow(rows.to_arrow()).select(fit.to_sql()).pl().to_series()


def assert_predicts(fit, rows, expected, folder):
    """In Python and in SQL, before and after saving."""
    fit.save(folder / "model.json")
    for model in (fit, ss.load(folder / "model.json")):
        assert_close(model.predict(rows).pl().to_series(), expected)
        assert_close(scored(model, rows), expected)


@pytest.mark.parametrize("name", FORMULAS)
def test_fits_and_predictions_agree_with_r(name, tmp_path):
    answers = r_answers("formulas")
    fit = cox(FORMULAS[name], weights="w" if name == "weighted" else None)
    assert_close(fit.table["coef"], answers[name]["coef"])
    assert_predicts(fit, pl.DataFrame(answers["new"], strict=False), answers[name]["linear"], tmp_path)


def test_an_orthogonal_polynomial_ignores_a_large_shift():
    assert_close(cox("poly(age + 1e7, 8)").table["coef"], cox("poly(age, 8)").table["coef"])


def test_a_cox_model_has_no_intercept_to_remove():
    assert cox("0 + arm").table["term"].to_list() == cox("arm - 1").table["term"].to_list() == ["arm=b", "arm=c"]


@pytest.mark.parametrize(
    "formula",
    [
        "I(grade > 'west')",
        "I('north' <= grade <= 'south')",
        "I(C(site, levels=['west', 'north', 'south']) >= 'north')",
        "I(grade in ['north', 'south'])",
    ],
)
def test_levels_compare_in_their_order(formula):
    assert_close(cox(formula).table["coef"], cox("I(site != 'west')").table["coef"], SAME)


@pytest.mark.parametrize("text", ["grade >= 'north'", "'west' < \"grade\"", "grade NOT BETWEEN 'west' AND 'west'"])
def test_levels_compare_in_their_order_in_an_argument(text):
    assert ss.kaplan_meier(graded(), "time", text).n_events == (simulated()["site"] != "west").sum()


def test_an_offset_keeps_its_order_in_new_rows_of_text():
    fit, new = cox("x", offset="(grade >= 'north')::INTEGER"), pl.DataFrame({"x": 0.0, "grade": GRADES})
    assert_close(fit.predict(new).pl().to_series(), [0, 1, 1])
    assert_close(scored(fit, new), [0, 1, 1])


def test_a_new_value_has_no_place_in_the_order():
    fit, new = cox("I(grade >= 'north')"), pl.DataFrame({"grade": ["east"]})
    with pytest.raises(ss.DataError, match="a row has the value east"):
        fit.predict(new).pl()
    assert scored(fit, new).to_list() == [None]


def test_numbered_categories_meet_plain_numbers(tmp_path):
    rows = simulated().to_pandas().assign(k=lambda d: pd.Categorical(d.w, [3, 1, 2], ordered=True))
    for ours, plain in {"k >= 1": "w < 3", "k > 1.5": "w > 1.5", "k == 2": "w == 2"}.items():
        assert_close(cox(f"I({ours})", rows).table["coef"], cox(f"I({plain})").table["coef"], SAME)
    one, two = cox("C(w, ref=3)").table["coef"]
    assert_predicts(cox("k", rows), pl.DataFrame({"k": [1.0, 2.0, 3.0]}), [one, two, 0], tmp_path)


@pytest.mark.parametrize(
    "formula",
    ["I(d <= 0.2)", "I(d in [0.1, 0.2])", "I(d - 0.2 > 0)", "I(d > limit)", "floor(d * 7 / 1.4)", "C(d, ref=0.2)"],
)
def test_a_float32_meets_the_threshold_that_it_equals(formula, tmp_path):
    double = simulated().with_columns(d=pl.col("w").replace_strict({1: 0.1, 2: 0.2, 3: 0.3}), limit=0.2)
    single = double.with_columns(pl.col("d").cast(pl.Float32))
    fit = cox(formula, double)
    expected = fit.predict(double).pl().to_series()
    assert_predicts(cox(formula, single), single, expected, tmp_path)
    assert_predicts(cox(formula, single), double, expected, tmp_path)
    assert_close(fit.predict(single).pl().to_series(), expected)
    assert_close(scored(fit, single), expected)


def test_float32_breaks_mean_their_digits():
    rows = pl.DataFrame({"t": [0.1, 0.2, 0.3], "e": 1})
    assert ss.split_follow_up(rows, "t", "e", np.float32([0.1, 0.2])).pl()["start"].unique().sort().to_list() == [
        0,
        0.1,
        0.2,
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(arm == 'B')", "'B' is not a level of 'arm'. Its levels are a, b, c"),
        ("I(arm in ['a', 'd'])", "'d' is not a level of 'arm'"),
        ("I(grade != 'east')", "'east' is not a level of 'grade'"),
        ("I(grade >= 'east')", "'east' is not a level of 'grade'"),
        ("I(grade >= 2)", "2 is not a level of 'grade'"),
        ("C(arm, levels=['a', 'b', 'c', 'd'])", "'d' is not a level of 'arm'"),
        ("C(arm, levels=['a', 'b'])", r"leave out \(values found: c\)"),
        ("C(arm, levels=['a', 'a'])", "each level once"),
        ("poly(w, 3)", "more than 3 distinct values"),
        ("poly(z * 0 + 0.1, 1)", "more than 1 distinct values"),
        ("poly(x, age, degree=2)", "write poly"),
        ("scale(z * 0 + 0.1)", "no spread"),
        ("I(scale(x)^2)", "cannot stand inside"),
        ("x + strata(site)", "strata='centre'"),
        ("x + offset(off)", "offset='ln"),
        ("x + cluster(id)", "cluster='id'"),
        ("rcs(x, 4)", r"ns\(x, df=k-1\)"),
        ("(x - 1):z", r"I\(x - 1\)"),
        ("*".join("(" + "+".join(f"{s}{i}" for i in range(10)) + ")" for s in "abcd"), "too many terms"),
        (":".join("(" + "+".join(f"{s}{i}" for i in range(30)) + ")" for s in "abcdef"), "too many terms"),
        ("+".join(f"x{i}" for i in range(3001)), "too many terms"),
        ("C(id):C(time):C(age)", "columns; the limit is 3,000"),
        ("(" * 2000 + "x" + ")" * 2000, "nested too deeply"),
        ("abs(" * 60 + "x" + ")" * 60, "nested too deeply"),
        ("I(" + "-" * 390 + "x)", "more than 200 operations"),
        ("I(" + "+".join("x" * 20_000) + ")", "more than 200 operations"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(formula, message):
    with pytest.raises(ss.DataError, match=message):
        cox(formula)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("step", "function"),
    [
        ("max({}, z)", lambda v, z: np.maximum(v, z)),
        ("({} not in [0, 50, 60])", lambda v, z: 1.0 * ~np.isin(v, [0, 50, 60])),
        ("log1p({})", lambda v, z: np.log1p(v)),
        ("(0.5 < {} < 60)", lambda v, z: 1.0 * ((v > 0.5) & (v < 60))),
    ],
)
def test_the_sql_of_nested_calls_grows_with_their_text(step, function):
    age, z = simulated()["age"].to_numpy(), simulated()["z"].to_numpy()
    formula = "I(" + functools.reduce(lambda text, _: step.format(text), range(40), "age") + ")"
    fit = cox(formula)
    assert len(fit.to_sql()) < 30 * len(formula)
    values = functools.reduce(lambda v, _: function(v, z), range(40), age)
    assert_close(scored(fit, simulated()), fit.table["coef"][0] * values)


def test_huge_breaks_are_refused_before_they_are_listed():
    for breaks in (range(10**15), (i for i in range(10**15))):
        with pytest.raises(ss.DataError, match="breaks; the limit is"):
            ss.split_follow_up(simulated(), "time", "event", breaks)
