"""Logistic regression and the causal comparisons, through SQL and the command line."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers
from tests.support.doors import run_cli, through
from tests.support.observational import FORMULA, observational

pytestmark = pytest.mark.thorough

R = r_answers("causal")
SCORE = {"treatment": "treated", "formula": FORMULA}
COX = {"time": "exact", "event": "event", "formula": "sex * x + age", "group_by": "sex", "variance": "population"}

each_door = pytest.mark.parametrize("door", ["sql", "cli"])


@each_door
def test_logistic(door):
    found = through(door, "logistic", observational(), event="event", formula="x + age + arm")
    assert_close(found["coef"], r_answers("logistic")["plain"]["coef"])
    found = through(door, "logistic-predict", observational(), event="treated", formula=FORMULA, kind="probability")
    assert_close(found["probability"], R["propensity"])


@each_door
def test_weights_and_their_balance(door):
    found = through(door, "weights", observational(), **SCORE, estimand="att", keys="row")
    assert_columns(found, {"propensity": R["propensity"], "weight": R["weights"]["att"]["weight"]})
    assert_columns(through(door, "weights-balance", observational(), **SCORE), R["weights"]["ate"]["balance"])


@each_door
def test_matching_and_its_balance(door):
    expected = R["matches"]["exact"]
    found = through(door, "match", observational(), **SCORE, ratio=2, exact=["site", "z"], keys="row")
    assert_close(found["weight"], [weight for weight in expected["weight"] if weight])
    found = through(door, "match-balance", observational(), **SCORE, caliper=0.2)
    assert_columns(found, R["matches"]["pairs"]["balance"])


@each_door
def test_pseudo_values(door):
    options = {"time": "time", "event": "cause", "times": [5, 20], "kind": "incidence", "of": 2, "keys": "row"}
    found = through(door, "pseudo-values", observational(), **options)
    assert_close(found["pseudo_value"], R["pseudo"]["incidence"], atol=1e-10)


@each_door
def test_standardised_effects(door):
    rows = observational().rename({"z": "sex"})
    found = through(door, "standardised-effects", rows, **COX, times=[10, 25], scale="risk")
    assert_close(found.filter(contrast="ratio")["estimate"], r_answers("standardised")["plain"]["ratio"]["estimate"])
    means = through(door, "standardised-means", rows, **COX, tau=[20])["mean"]
    found = through(door, "compare-standardised-means", rows, **COX, tau=[20], reference=["1"])
    assert_close(found["estimate"], [means[0] - means[1], means[0] / means[1]])


def test_sql_joins_the_weights_back_for_a_weighted_fit():
    connection = ss.connect()
    connection.register("cohort", observational())
    connection.execute(
        f"CREATE TABLE weighted AS FROM cohort JOIN surv_weights('cohort', treated, '{FORMULA}', keys := row) AS w "
        "ON w.keys = cohort.row"
    )
    found = connection.sql("FROM surv_cox('weighted', time, event, 'treated', sampling_weights := weight)").pl()
    assert_close(found["std_err"], R["weights"]["ate"]["std_err"])


def test_a_command_writes_a_file_that_the_next_one_reads(tmp_path):
    observational().write_csv(cohort := tmp_path / "cohort.csv")
    score, weighted = ["--treatment", "treated", "--formula", FORMULA], tmp_path / "weighted.parquet"
    assert run_cli("weights", cohort, *score, "--output", weighted)[0] == 0
    assert_close(pl.read_parquet(weighted)["weight"], R["weights"]["ate"]["weight"])
    fit = ss.cox(weighted, "time", "event", "treated", sampling_weights="weight")
    assert_close(fit.table["coef"], R["weights"]["ate"]["coef"])
    assert run_cli("match-balance", cohort, *score, "--plot", tmp_path / "love.png")[0] == 0
    assert (tmp_path / "love.png").stat().st_size
