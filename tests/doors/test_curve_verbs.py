"""Curves, life tables and hazards give the same rows through SQL and the command line as in Python."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_columns
from tests.support.data import simulated
from tests.support.doors import run_cli, through

pytestmark = pytest.mark.thorough

ROWS = {"time": "time", "event": "event", "group_by": "arm"}
AGES = pl.DataFrame({"arm": list("aabb"), "x": [0, 1, 0, 1], "d": [3, 5, 4, 2], "n": [100, 97, 50, 46]})
COUNTS = {"start": "x", "stop": "x + 1", "n_event": "d", "n_risk": "n", "group_by": "arm"}
MORTALITY = {"age": "x", "deaths": "d", "population": "n", "female": "arm = 'a'", "group_by": "arm"}


def km(**options):
    return ss.kaplan_meier(simulated(), **ROWS, **options)


def whole(verb, name, arguments, data=None):
    return verb, arguments, lambda: getattr(ss, name)(simulated() if data is None else data, **arguments).table, data


CASES = [
    ("km", {**ROWS, "times": [5, 20], "band": "hall-wellner"}, lambda: km(band="hall-wellner").at([5, 20]), None),
    whole("km", "kaplan_meier", {**ROWS, "sampling_weights": "sw", "survived_to": 4, "reverse": True}),
    (
        "quantiles",
        {**ROWS, "probs": [0.3], "method": "density", "midpoint": False},
        lambda: km().quantiles(0.3, method="density", midpoint=False),
        None,
    ),
    ("restricted-mean", {**ROWS, "convention": "sas"}, lambda: km().mean(convention="sas"), None),
    ("restricted-mean", {**ROWS, "tau": 20}, lambda: km().restricted_mean(20), None),
    (
        "compare-restricted-means",
        {**ROWS, "tau": 20, "reference": "c", "cluster": "id"},
        lambda: km(cluster="id").compare_restricted_means(20, reference="c"),
        None,
    ),
    whole("nelson-aalen", "nelson_aalen", {**ROWS, "entry": "entry"}),
    whole("follow-up-summary", "follow_up_summary", ROWS),
    whole("life-table", "life_table", {**ROWS, "breaks": [0, 10, 30], "entry": "entry"}),
    whole("hazard", "hazard", {**ROWS, "width": 10, "per": 100}),
    whole("hazard", "hazard", {**ROWS, "bandwidth": 10, "times": [3, 9]}),
    whole("life-table-from-counts", "life_table_from_counts", COUNTS, AGES),
    whole("population-life-table", "population_life_table", MORTALITY, AGES),
]


@pytest.mark.parametrize("door", ["sql", "cli"])
@pytest.mark.parametrize(("verb", "arguments", "python", "data"), CASES, ids=[case[0] for case in CASES])
def test_the_doors_agree(door, verb, arguments, python, data):
    rows = through(door, verb, simulated() if data is None else data, **arguments)
    assert_columns(rows, python().rename({"arm": "grp"}), SAME)
    assert rows["n_dropped"].to_list() == [0] * rows.height


@pytest.mark.parametrize("door", ["sql", "cli"])
def test_the_points_of_a_scatterplot(door):
    rows = through(door, "censored-scatter", simulated(), time="time", event="event", covariate="age")
    assert rows.drop("n_dropped").rows() == sorted(simulated().select("age", "time", "event").rows())


@pytest.mark.parametrize(
    "words",
    [["km", "--plot-kind", "log-log"], ["life-table", "--width", 9], ["censored-scatter", "--covariate", "age"]],
)
def test_plots_from_the_command_line(words, tmp_path):
    simulated().write_parquet(path := tmp_path / "rows.parquet")
    status, out, _ = run_cli(
        words[0], path, "--time", "time", "--event", "event", *words[1:], "--plot", tmp_path / "a.svg"
    )
    assert (status, "n = 400" in out, (tmp_path / "a.svg").exists()) == (0, True, True)
