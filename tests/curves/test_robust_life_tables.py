"""Life tables and hazards with sampling weights and clusters."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.doors import through

GIVEN = {"time": "time", "event": "event", "entry": "entry", "sampling_weights": "sw", "group_by": "z"}
BREAKS = [2, 6, 15, 16, 40]
CALLS = {
    "life_table": (ss.life_table, {"breaks": BREAKS}),
    "bands": (ss.hazard, {"breaks": BREAKS}),
    "smooth": (ss.hazard, {"bandwidth": 6, "times": [10, 20]}),
}
pytestmark = pytest.mark.filterwarnings("ignore:There are events before the first break")


@pytest.mark.parametrize(("unit", "cluster"), [("rows", None), ("clusters", "id")])
@pytest.mark.parametrize("name", CALLS)
def test_agrees_with_r(name, unit, cluster):
    function, options = CALLS[name]
    table = function(simulated(), **GIVEN | {"group_by": "1 - z"}, cluster=cluster, **options).table
    assert_columns(table.filter(pl.col("1 - z") == 1), r_answers("rank_options")[name][unit])


@pytest.mark.parametrize("cluster", [None, "id"])
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (ss.life_table, {"width": 15, "closed": "right"}),
        (ss.hazard, {"breaks": [0, 9, float("inf")]}),
        (ss.hazard, {"times": [0, 9]}),
    ],
)
def test_frequencies_are_repeated_rows_and_the_scale_does_not_matter(function, options, cluster):
    repeated = simulated().select(pl.all().repeat_by("w").explode())
    expected = function(repeated, **GIVEN | {"sampling_weights": "sw / 1000"}, cluster=cluster, **options).table
    table = function(simulated(), **GIVEN, weights="w", cluster=cluster, **options).table
    assert_columns(table, expected.select(pl.exclude("^n_.*$", "person_time")), SAME)


def test_with_no_withdrawals_inside_the_robust_life_table_has_greenwoods_and_gehans_errors():
    plain = ss.life_table(simulated(), "time", "event", width=10, withdrawals="end").table
    robust = ss.life_table(simulated(), "time", "event", width=10, withdrawals="end", sampling_weights="1").table
    assert_columns(robust, plain, SAME)


@pytest.mark.parametrize("name", CALLS)
def test_one_cluster_has_no_variance(name):
    function, options = CALLS[name]
    assert function(simulated(), **GIVEN, cluster="z", **options).table["std_err"].is_null().all()


def test_exact_limits_are_refused():
    with pytest.raises(ss.DataError, match="Exact Poisson limits do not hold"):
        ss.hazard(simulated(), **GIVEN, width=10, conf_type="exact")


@pytest.mark.thorough
@pytest.mark.parametrize(("door", "verb", "name"), [("sql", "life-table", "life_table"), ("cli", "hazard", "bands")])
def test_doors(door, verb, name):
    table = through(door, verb, simulated(), **GIVEN, cluster="id", breaks=BREAKS)
    assert_close(table["std_err"][:4], r_answers("rank_options")[name]["clusters"]["std_err"])
