"""Models kept as rows or files give what the fit itself gives, through SQL and the command line."""

import ast
import inspect
import json
import math
from pathlib import Path

import duckdb
import polars as pl
import pytest

import survsql as ss
from survsql.data.reading.sources import as_source
from survsql.fitting.problem import Problem
from survsql.fitting.saving import checksum
from survsql.models.catalogue import RESULTS
from survsql.verbs import all_verbs
from survsql.verbs.running import run_verb
from survsql.verbs.signatures import module
from survsql.verbs.stored import stored_verbs
from survsql.verbs.verb import Verb
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import simulated
from tests.support.doors import run_cli, through
from tests.support.prediction import answers, new_rows

ROOT = Path(__file__).parents[2]
MODEL = {"time": "time", "event": "event", "formula": "x + arm"}
FLAGS = ["--time", "time", "--event", "event", "--formula", "x + arm"]


def cohort():
    cause = pl.col("event") * (1 + pl.col("row") % 2)
    upper = pl.when(pl.col("event") == 1).then(pl.col("time") + 1)
    return simulated().with_row_index("row").with_columns(cause=cause.cast(int), upper=upper)


@pytest.fixture(scope="module")
def con():
    with ss.connect() as con:
        con.register("given", cohort())
        con.execute("CREATE TABLE t AS FROM given")
        con.execute("CREATE TABLE one AS FROM surv_fit('t', time, event, 'x + arm')")
        con.execute("CREATE TABLE by_z AS FROM surv_fit('t', time, event, 'x + arm', group_by := z)")
        yield con


def refused(con, query, message):
    with pytest.raises(duckdb.Error, match=f"DataError: .*{message}"):
        con.sql(query).fetchall()


def resealed(text, change):
    """A model after an edit by someone who also puts the checksum right."""
    content = json.loads(text)
    change(content["model"])
    return json.dumps(content | {"sha256": checksum(content["model"])})


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["sql", "cli"])
def test_a_stored_model_predicts_as_r_does(door):
    options = {"entry": "entry", "strata": "site", "offset": "off", "weights": "w"}
    models = through(door, "fit", simulated(), **MODEL, **options).select("model")
    rows = through(door, "model-predict", new_rows(), models=models, times=answers()["times"])
    assert_columns(rows, answers()["models"]["everything"]["survival"])


def test_the_text_is_what_save_writes_and_load_reads(con, tmp_path):
    fit, ((text,),) = ss.cox(cohort(), **MODEL), con.sql("SELECT model FROM one").fetchall()
    fit.save(path := tmp_path / "model.json")
    assert json.loads(text)["model"].keys() == json.loads(path.read_text())["model"].keys()
    assert_columns(ss.load(text).table, fit.table, SAME)
    for named in (str(path), text):
        assert_columns(con.sql("FROM surv_model_coefficients(?)", params=[named]).pl(), fit.table, SAME)


KINDS = {
    "cox": ("time, event, 'x', strata := site", lambda t: ss.cox(t, "time", "event", "x", strata="site")),
    "parametric": (
        "time, formula := 'x', upper := upper, distribution := 'lognormal'",
        lambda t: ss.parametric(t, "time", formula="x", upper="upper", distribution="lognormal"),
    ),
    "cure": (
        "time, event AND time < 8, 'x', cure_model := 'non-mixture'",
        lambda t: ss.cure(t, "time", "event AND time < 8", "x", model="non-mixture"),
    ),
    "fine-gray": ("time, cause, 'x', of := 2", lambda t: ss.fine_gray(t, "time", "cause", "x", of=2)),
    "cloglog": (
        "time, event, 'x', breaks := [5, 10], partial_intervals := 'count'",
        lambda t: ss.cloglog(t, "time", "event", "x", breaks=[5, 10], partial_intervals="count"),
    ),
    "poisson": ("time * z, event * z, 'x'", lambda t: ss.registry.poisson(t, "event * z", "time * z", "x")),
    "conditional-logistic": (
        "event := event, formula := 'x', strata := row % 100",
        lambda t: ss.conditional_logistic(t, "event", "x", strata="row % 100"),
    ),
    "penalised": (
        "time, event, 'x + age', penalty := 0.01",
        lambda t: ss.penalised(t, "time", "event", "x + age", penalty=0.01),
    ),
    "frailty": ("time, event, 'x', frailty := site", lambda t: ss.cox(t, "time", "event", "x", frailty="site")),
    "time-effects": ("time, event, 'x'", lambda t: ss.cox(t, "time", "event", "x").time_effects()),
    "multistate-cox": ("time, cause, 'x'", lambda t: ss.multistate_cox(t, "time", "cause", "x")),
    "spline": (
        "time, event, 'x', distribution := 'spline', df := 2",
        lambda t: ss.parametric(t, "time", "event", "x", distribution="spline", df=2),
    ),
    "aalen": ("time, event, 'x'", lambda t: ss.aalen(t, "time", "event", "x")),
    "logistic": ("event := event, formula := 'x'", lambda t: ss.logistic(t, "event", "x")),
}
GIVEN_AGAIN = {
    "cure": ", event := event AND time < 8",
    "poisson": ", time := time * z, event := event * z",
    "conditional-logistic": ", strata := row % 100",
}

AN_OPTION_OF = {"frailty": "cox", "spline": "parametric"}
WITHOUT_RESIDUALS = ("aalen", "penalised", "frailty", "time-effects")
FITTED_BY = {"additive": "aalen", "penalised-cox": "penalised"}  # where the function has another name than the kind


def test_no_kind_of_model_is_forgotten():
    """A new kind of model needs a verb that fits it, which makes it a choice of surv_fit, and a line in KINDS."""
    assert {FITTED_BY.get(model.kind, model.kind) for model in RESULTS} == KINDS.keys()
    public = {name: getattr(ss, name) for name in ss.__all__}
    names = [*public, *(f"{n}.{own}" for n, home in public.items() if inspect.ismodule(home) for own in home.__all__)]
    made = {
        name: found.result
        for name in names
        if (found := module("survsql").find(name)) and isinstance(found.node, ast.FunctionDef)
    }
    saving = {name.rpartition(".")[2] for name, result in made.items() if result and result.find("save")}
    assert "cox" in saving and saving - all_verbs()["fit"].estimators.keys() == set()


@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
@pytest.mark.parametrize(
    "kind", [kind if kind == "fine-gray" else pytest.param(kind, marks=pytest.mark.thorough) for kind in KINDS]
)
def test_every_kind_of_model_is_stored_and_takes_its_rows_again(con, kind):
    arguments, fit = KINDS[kind][0], KINDS[kind][1](cohort())
    model = AN_OPTION_OF.get(kind, kind)
    con.execute(f"CREATE OR REPLACE TABLE m AS FROM surv_fit('t', {arguments}, model := '{model}')")
    rows = con.sql("FROM surv_model_coefficients('m')").pl()
    assert_columns(rows, fit.table.select(name for name in fit.table.columns if name in rows), 1e-7)
    assert {"coef", "estimate"} & {*fit.table.columns} & {*rows.columns}
    assert {"time", "from_state"} & {*fit.table.columns} <= {*rows.columns}
    if kind == "multistate-cox":
        rows = con.sql("FROM surv_model_probabilities('m', 't', [5], keys := row) ORDER BY keys, state").pl()
        expected = fit.probabilities(cohort(), 5, keys="row").pl().sort("row", pl.col("state").cast(str))
        assert_close(rows["probability"], expected["probability"], 1e-7)
        return
    if kind in WITHOUT_RESIDUALS:
        rows = con.sql("FROM surv_model_predict('m', 't', times := [5], keys := row) ORDER BY keys").pl()
        assert_close(rows["survival"], fit.survival(cohort(), 5).pl()["survival"], 1e-7)
        return
    again = GIVEN_AGAIN.get(kind, "")
    assert_columns(con.sql(f"FROM surv_model_term_tests('m', 't'{again})").pl(), fit.term_tests().table, 1e-6)
    rows = con.sql(
        f"FROM surv_model_residuals('m', 't', kind := 'score', keys := row{again}) WHERE term = 'x' ORDER BY keys"
    )
    assert_close(rows.pl()["residual"], fit.residuals("score").pl()["x"], 1e-6, 1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["sql", "cli"])
def test_an_option_may_be_one_number_for_one_model_and_several_for_another(door):
    options = {"event": "event", "formula": "x", "model": "logistic"}
    loaded = ss.load(through(door, "fit", cohort(), **options, penalty=2.0)["model"][0])
    assert_columns(loaded.table, ss.logistic(cohort(), "event", "x", penalty=2.0).table, SAME)
    with pytest.raises(ss.DataError, match="penalty must be one finite number"):
        through(door, "fit", cohort(), **options, penalty=[1.0, 2.0])


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["sql", "cli"])
def test_an_excess_hazard_model_is_stored(door):
    rates = pl.DataFrame({"year": range(2000, 2020), "rate": 0.01}).join(pl.DataFrame({"age": range(100)}), how="cross")
    rows = cohort().with_columns(years=pl.col("time") / 10, year=2001)
    options = {"formula": "x", "time": "years", "event": "event", "age": "age", "year": "year"}
    models = through(door, "fit", rows, **options, population=rates, model="excess_hazard").select("model")
    expected = ss.registry.excess_hazard(rows, rates, **options).survival(rows[:3], 2).pl()
    assert_columns(through(door, "model-predict", rows[:3], models=models, times=[2]), expected, 1e-7)


@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
def test_many_rows_come_back_with_their_own_keys_and_nulls(con):
    new = "SELECT range AS id, if(range % 7 = 0, NULL, range / 9000) AS x, 'a' AS arm, range % 2 AS z FROM range(9001)"
    rows = con.sql(f"WITH new AS ({new}) FROM surv_model_predict('by_z', 'new', keys := id) ORDER BY keys").pl()
    fits = ss.cox(cohort(), **MODEL, group_by="z").fits
    with pytest.warns(ss.DataWarning, match="missing"):
        parts = [fit.predict(con.sql(new).pl().filter(z=z), keys=["id", "z"]).pl() for z, fit in fits.items()]
    assert_columns(rows, pl.concat(parts).sort("id").rename({"id": "keys", "z": "grp"}), SAME)
    assert rows["survival"].null_count() == 9001


def test_each_row_is_scored_by_its_own_groups_model(con):
    fits = ss.cox(cohort(), **MODEL, group_by="z").fits
    expected = pl.concat(fit.survival(cohort().filter(z=z), 5, keys=["row", "z"]).pl() for z, fit in fits.items())
    expected = expected.sort("row").rename({"row": "keys", "z": "grp"})
    renamed = "WITH new AS (SELECT row, x, arm, z::DOUBLE AS kind FROM t)"
    for query in (
        "FROM surv_model_predict('by_z', 't', times := [5], keys := row)",
        f"{renamed} FROM surv_model_predict('by_z', 'new', times := [5], keys := row, group_by := kind)",
    ):
        rows = con.sql(f"{query} ORDER BY keys").pl()
        assert_columns(rows, expected, SAME)
        assert rows["grp"].dtype == cohort()["z"].dtype


@pytest.mark.thorough
def test_groups_and_strata_of_several_columns_are_found_by_name(con):
    options = "group_by := struct_pack(z, arm), strata := struct_pack(site, w)"
    con.execute(f"CREATE TABLE several AS FROM surv_fit('t', time, event, 'x', {options})")
    rows = con.sql(
        "FROM surv_model_predict('several', 't', times := [2], keys := row) WHERE grp.z = 1 ORDER BY keys"
    ).pl()
    own = cohort().filter(z=1, arm=cohort()["arm"][0])
    expected = ss.cox(own, "time", "event", "x", strata=["site", "w"]).survival(own, 2).pl()
    assert_columns(rows.filter(pl.col("keys").is_in(own["row"].to_list())), expected, SAME)


def test_a_group_without_a_model_is_named(con):
    new = "WITH new AS (SELECT 0 AS x, any_value(arm) AS arm, 7 AS z FROM t)"
    refused(con, f"{new} FROM surv_model_predict('by_z', 'new')", "no model for the group '7'")
    refused(con, "WITH m AS (FROM by_z WHERE grp = 0) FROM surv_model_predict('m', 't')", "no model for the group '1'")
    refused(con, "WITH new AS (SELECT x, arm FROM t) FROM surv_model_predict('by_z', 'new')", "as group_by")
    refused(con, "WITH m AS (FROM one UNION ALL FROM one) FROM surv_model_predict('m', 't')", "There are 2 models")


def test_a_table_of_models_alone_has_the_groups_in_their_text(con):
    query = "WITH m AS (SELECT model FROM by_z) SELECT DISTINCT grp FROM surv_model_coefficients('m') ORDER BY grp"
    assert con.sql(query).fetchall() == [("0",), ("1",)]


def test_a_key_may_have_the_name_of_the_group_column(con):
    query = "WITH new AS (SELECT *, row + 100 AS grp FROM t) FROM surv_model_predict('by_z', 'new', keys := grp)"
    assert con.sql(f"SELECT min(keys), max(grp) FROM ({query})").fetchall() == [(100, 1)]


@pytest.mark.thorough
def test_tests_contrasts_curves_and_measures_are_those_of_the_fit(con):
    fit = ss.cox(cohort(), **MODEL)
    con.execute("CREATE TABLE half AS SELECT *, time AS days, event AS died FROM t WHERE z = 1")
    half = cohort().filter(z=1)
    for call, expected in {
        "tests('one')": fit.tests(method="wald"),
        "tests('one', 't')": fit.tests(),
        "contrast('one', {'x': 2})": fit.contrast({"x": 2}),
        "ph_test('one', 't')": fit.ph_test(),
        "adjusted_curves('one', 'half', times := [5])": fit.adjusted_curves(half, times=5),
        "concordance('one', 'half')": fit.concordance(half),
        "brier_score('one', 'half', [5], time := days, event := died = 1)": fit.brier_score(half, times=5),
    }.items():
        rows = con.sql(f"FROM surv_model_{call}").pl()
        assert_columns(rows, expected.table.select(name for name in expected.table.columns if name in rows), 1e-8)


@pytest.mark.thorough
def test_own_rows_count_with_the_fits_weights(con):
    con.execute("CREATE TABLE weighted AS FROM surv_fit('t', time, event, 'x', weights := w)")
    rows = con.sql("FROM surv_model_adjusted_curves('weighted', 't', times := [5], own_rows := true)").pl()
    assert_columns(rows, ss.cox(cohort(), "time", "event", "x", weights="w").adjusted_curves(times=5).table, SAME)


@pytest.mark.parametrize("rows", ["FROM t WHERE row > 0", "SELECT * REPLACE (x + (row = 3)::INT AS x) FROM t"])
def test_other_rows_than_the_fits_are_refused(con, rows):
    refused(con, f"WITH other AS ({rows}) FROM surv_model_residuals('one', 'other')", "not the rows that the model")


@pytest.mark.thorough
def test_mistakes_get_one_clear_error(con):
    refused(con, "FROM surv_model_residuals('one')", "Give them, with source")
    refused(con, "FROM surv_model_coefficients('t')", "no column of text named model")
    refused(con, "FROM surv_model_predict('one', 't', kind := 'hazard', times := [1])", "'cox' has no hazard")
    refused(con, "FROM surv_model_predict('one', 't', strata := site)", "fitted without strata")
    refused(con, "FROM surv_fit('t', time, event, 'x', distribution := 'weibull')", "does not apply to the model 'cox'")
    refused(con, "FROM surv_fit('t', time, event, 'x', model := 'forest')", "model must be")


@pytest.mark.parametrize(
    ("edit", "message"),
    [("replace(model, 'efron', 'breslow')", "was edited"), ("model[:500]", "cut short"), ("NULL::TEXT", "not JSON")],
)
def test_a_damaged_model_is_refused(con, edit, message):
    query = f"WITH m AS (SELECT grp, if(grp = 1, {edit}, model) AS model FROM by_z) FROM surv_model_coefficients('m')"
    refused(con, query, f"of the group 1. .*{message}")


@pytest.mark.parametrize(
    ("change", "call", "message"),
    [
        (lambda m: m["rows"]["fields"][0].update(text="error('ran')"), "residuals", "no such column"),
        (lambda m: m["rows"]["fields"][0].update(name="time, error('ran') AS a"), "residuals", "a plain word"),
        (lambda m: m["inputs"].update(offset="error('ran')"), "predict", "runs no SQL"),
        (lambda m: m.update(group={"columns": ["error('ran')"], "labels": ["1"]}), "predict", "no such column"),
    ],
)
def test_an_edited_model_runs_no_sql(con, change, call, message):
    con.register(
        "edited", pl.DataFrame({"model": [resealed(con.sql("SELECT model FROM one").fetchall()[0][0], change)]})
    )
    refused(con, f"FROM surv_model_{call}('edited', 't')", message)


def test_nothing_is_fitted_again(con, monkeypatch):
    monkeypatch.delattr(Problem, "search")
    rows = con.sql("SELECT count(*), sum(residual) FROM surv_model_residuals('by_z', 't')").fetchall()
    assert rows == [(400, pytest.approx(0, abs=1e-8))]


@pytest.mark.parametrize("name", ["models.json", "models.parquet"])
@pytest.mark.thorough
def test_save_and_model_on_the_command_line(con, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    cohort().write_parquet("t.parquet")
    assert run_cli("cox", "t.parquet", *FLAGS, "--group-by", "z", "--save", name)[0] == 0
    expected = con.sql(
        "SELECT survival FROM surv_model_predict('by_z', 't', times := [5], keys := row) ORDER BY keys"
    ).pl()
    status, _, err = run_cli(
        "predict", "t.parquet", "--model", name, "--times", 5, "--keys", "row", "--output", "p.csv"
    )
    assert (status, err) == (0, "")
    assert_columns(pl.read_csv("p.csv").sort("row"), expected, SAME)
    in_sql = con.sql(f"FROM surv_model_predict('{name}', 't', times := [5], keys := row) ORDER BY keys").pl()
    assert_columns(in_sql, expected, SAME)
    assert "arm=" in run_cli("cox", "--model", name)[1]
    assert run_cli("cox", "t.parquet", *FLAGS, "--save", "model.xlsx")[0] == 2


@pytest.mark.thorough
def test_fits_by_group_are_saved_and_loaded_together(con, tmp_path):
    fits = ss.cox(cohort(), **MODEL, group_by="z")
    fits.save(path := tmp_path / "models.json")
    assert_columns(ss.load(path).fits["1"].table, fits.fits[1].table, SAME)
    assert con.sql(f"SELECT count(*) FROM surv_model_residuals('{path}', 't')").fetchall() == [(400,)]


@pytest.mark.thorough
def test_a_new_verb_gives_stored_models_its_method():
    declared = [all_verbs()["cox"], Verb("fit-check", "", ("cox", "goodness_of_fit"), "observed expected")]
    (found,) = (verb for verb in stored_verbs(declared) if verb.name == "model-goodness-of-fit")
    rows = pl.DataFrame({"model": through("python", "fit", cohort(), **MODEL)["model"]})
    (answer,) = run_verb(found, as_source(cohort()), {"models": rows})
    assert_columns(answer.table, ss.cox(cohort(), **MODEL).goodness_of_fit().table, SAME)


@pytest.mark.thorough
def test_the_churn_example_finds_the_truth_that_it_simulates(tmp_path):
    status, out, err = run_cli("sql", ROOT / "examples" / "churn_in_sql.sql", "--database", tmp_path / "churn.duckdb")
    assert (status, err) == (0, "") and "expected_to_leave" in out
    with duckdb.connect(tmp_path / "churn.duckdb") as con:
        drivers, retention = con.table("drivers").pl(), con.table("retention").pl()
        risks = con.sql("FROM subscriptions LEFT JOIN churn_risk USING (customer_id)").pl()
    assert ((drivers["lower"] < pl.Series([2.0, 1 / 0.9])) & (pl.Series([2.0, 1 / 0.9]) < drivers["upper"])).all()
    assert retention["cohort"].n_unique() == 8 and retention.sort("cohort", "days")["retained"][-1] is None
    assert risks["risk"].is_null().equals(risks["ended_at"].is_not_null(), check_names=False)
    plain = risks.filter(plan="monthly", seats=1)["risk"].mean()
    assert plain == pytest.approx(1 - math.exp(-90 / 500), abs=0.015)
