"""Every result pickles with its table, with no connection, and with no column that it does not use."""

import pickle

import duckdb
import pandas as pd
import polars as pl
import pytest

import survsql as ss
from survsql.engine.budget import Budget
from tests.support.compare import assert_close
from tests.support.data import simulated

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::survsql.DataWarning")]

NAME = "a patient's name"
ROWS = simulated()[:120].with_columns(name=pl.lit(NAME), pair=pl.int_range(120) // 2, treated=pl.int_range(120) % 2)
POPULATION = pl.DataFrame({"year": range(2000, 2030), "rate": 0.01}).join(
    pl.DataFrame({"age": range(120)}), how="cross"
)
DATES = {"start": "DATE '2000-01-01'", "end": "DATE '2000-01-01' + time::INTEGER * 9", "event": "event"}
BORN = "DATE '2000-01-01' - age::INTEGER * 365"


def cox(rows, **on):
    return ss.cox(rows, "time", "event", "x + age + arm", strata="site", **on)


RESULTS = {
    "kaplan_meier": lambda rows, **on: ss.kaplan_meier(rows, "time", "event", group_by="arm", **on),
    "nelson_aalen": lambda rows, **on: ss.nelson_aalen(rows, "time", "event", **on),
    "life_table": lambda rows, **on: ss.life_table(rows, "time", "event", breaks=[0, 10, 20], **on),
    "logrank": lambda rows, **on: ss.logrank(rows, "time", "event", "arm", **on),
    "two_by_two": lambda rows, **on: ss.two_by_two(rows, "event", "treated", **on),
    "follow_up_summary": lambda rows, **on: ss.follow_up_summary(rows, "time", "event", **on),
    "hazard": lambda rows, **on: ss.hazard(rows, "time", "event", **on),
    "cumulative_incidence": lambda rows, **on: ss.cumulative_incidence(rows, "time", "cause", **on),
    "gray_test": lambda rows, **on: ss.gray_test(rows, "time", "cause", "arm", **on),
    "turnbull": lambda rows, **on: ss.turnbull(rows, "time", "time + 3", **on),
    "cox": cox,
    "frailty": lambda rows, **on: ss.cox(rows, "time", "event", "x", frailty="site", **on),
    "aalen": lambda rows, **on: ss.aalen(rows, "time", "event", "x", **on),
    "paired": lambda rows, **on: ss.paired(rows, "time", "event", "treated", pair="pair", **on),
    "conditional_logistic": lambda rows, **on: ss.conditional_logistic(rows, "event", "x", strata="pair", **on),
    "recurrent": lambda rows, **on: ss.recurrent(rows, "exact", "event", "x", id="pair", **on),
    "fine_gray": lambda rows, **on: ss.fine_gray(rows, "time", "cause", "x", of=1, **on),
    "cloglog": lambda rows, **on: ss.cloglog(rows, "time", "event", "x", breaks=[0, 10, 20], **on),
    "parametric": lambda rows, **on: ss.parametric(rows, "time", "event", "x", **on),
    "cure": lambda rows, **on: ss.cure(rows, "time", "event", "x", **on),
    "compare_distributions": lambda rows, **on: ss.compare_distributions(rows, "time", "event", **on),
    "net_survival": lambda rows, **on: ss.registry.net_survival(rows, POPULATION, birth=BORN, **DATES, **on),
    "smr": lambda rows, **on: ss.registry.smr(rows, POPULATION, birth=BORN, **DATES, **on),
    "person_years": lambda rows, **on: ss.registry.person_years(rows, **DATES, **on),
    "poisson": lambda rows, **on: ss.registry.poisson(rows, "event", "time", "x", **on),
    "follow_up": lambda rows, **on: ss.registry.follow_up(rows, **DATES, keys="id", **on),
}
FROM_A_FIT = {
    "best_subsets": ss.selection.best_subsets,
    "change_in_estimate": lambda fit: ss.selection.change_in_estimate(fit, "x"),
    "fractional_polynomial": lambda fit: ss.selection.fractional_polynomial(fit, "age"),
    "interactions": ss.selection.interactions,
    "prognostic_index": ss.selection.prognostic_index,
    "purposeful": ss.selection.purposeful,
    "quartile_effects": lambda fit: ss.selection.quartile_effects(fit, "age"),
    "smoothed_effect": lambda fit: ss.selection.smoothed_effect(fit, "age"),
    "stepwise": ss.selection.stepwise,
    "univariable": ss.selection.univariable,
    "adjusted_curves": lambda fit: fit.adjusted_curves(group_by="arm"),
    "concordance": lambda fit: fit.concordance(),
}


@pytest.fixture
def connection():
    connection = duckdb.connect()
    connection.from_arrow(ROWS.to_arrow()).create("patients")
    return connection


def round_trip(result):
    table, shown = result.table, repr(result)
    data = pickle.dumps(result)
    copy = pickle.loads(pickle.dumps(pickle.loads(data)))
    assert NAME.encode() not in data
    assert copy.table.equals(table)
    assert repr(copy) == shown
    return copy


@pytest.mark.parametrize("name", RESULTS)
def test_every_result(name, connection):
    round_trip(RESULTS[name]("patients", connection=connection))


@pytest.mark.parametrize("name", FROM_A_FIT)
def test_every_result_of_a_fit(name):
    round_trip(FROM_A_FIT[name](cox(ROWS)))


@pytest.mark.parametrize("kind", ["pandas", "lazy", "stream", "relation", "parquet", "stata"])
def test_an_unpickled_fit_still_has_its_rows(kind, connection, tmp_path):
    frame = ROWS.to_pandas().astype({"age": object, "arm": pd.CategoricalDtype(["c", "a", "b"])})
    frame["site"] = pd.Categorical(frame["site"].str.len() + frame["treated"])
    ROWS.write_parquet(tmp_path / "a.parquet")
    ROWS.to_pandas().to_stata(tmp_path / "a.dta")
    sources = {"pandas": frame, "lazy": ROWS.lazy(), "stream": ROWS.to_arrow().to_reader()}
    sources |= {
        "relation": connection.table("patients"),
        "parquet": tmp_path / "a.parquet",
        "stata": tmp_path / "a.dta",
    }
    fit = cox(sources[kind])
    residuals = fit.residuals(keys="name").pl()[:, -1]
    survival = fit.survival(None, [10]).pl()["survival"]
    copy = round_trip(fit)
    connection.close()
    assert_close(copy.residuals().pl()[:, -1], residuals)
    assert_close(copy.survival(None, [10]).pl()["survival"], survival)


def test_curves_on_disk_and_relations_come_along(connection, tiny_blocks):
    curves = RESULTS["kaplan_meier"](ROWS)
    assert round_trip(curves).at([5, 20]).equals(curves.at([5, 20]))
    rows = connection.sql("SELECT 2 * pair + treated AS id, time, event, x FROM patients")
    sample = ss.nested_case_control(rows, "time", "event", id="id")
    assert_close(round_trip(sample).fit("x").table["coef"], sample.fit("x").table["coef"])
    assert round_trip(RESULTS["follow_up"](ROWS)).relation.shape[0] == 120
    assert round_trip(RESULTS["recurrent"](ROWS)).layout.select("x").shape == (120, 1)


def test_rows_that_are_gone_or_too_many_are_left_behind(connection, monkeypatch):
    fit = cox("patients", connection=connection)
    with monkeypatch.context() as patch:
        patch.setattr(Budget, "bytes", property(lambda self: 100, lambda self, size: None), raising=False)
        with pytest.raises(ss.DataError, match="not pickled with the result because they do not fit"):
            round_trip(fit).residuals()
    connection.close()
    with pytest.raises(ss.DataError, match="could no longer be read"):
        round_trip(fit).residuals()
