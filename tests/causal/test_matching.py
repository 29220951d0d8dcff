"""Nearest-neighbour matching, against MatchIt."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers
from tests.support.doors import DOORS, through
from tests.support.observational import FORMULA, observational

CASES = {
    "pairs": {},
    "no_caliper": {"caliper": None},
    "three": {"ratio": 3, "caliper": 0.1},
    "exact": {"ratio": 2, "exact": ["site", "z"]},
}


def check_against_matchit(case):
    found, expected = (
        ss.causal.match(observational(), "treated", FORMULA, **CASES[case]),
        r_answers("causal")["matches"][case],
    )
    theirs = observational().with_columns(
        first=pl.Series(expected["first"]), weight=pl.Series(expected["weight"], dtype=pl.Float64)
    )
    ours = found.table.with_columns(first=pl.col("row").min().over("matched_set"))
    assert_columns(ours, theirs.drop_nulls("first").select("row", "first", "weight"))
    assert_columns(found.balance().table, expected["balance"])
    left = theirs.filter(pl.col("first").is_null())["treated"]
    assert (found.n_unmatched, found.n_unused_controls) == (left.sum(), len(left) - left.sum())


@pytest.mark.parametrize("case", CASES)
def test_the_matches_are_those_of_matchit(case):
    check_against_matchit(case)


def test_they_are_the_same_on_disk(tiny_blocks):
    check_against_matchit("exact")


@pytest.mark.parametrize("formula", ["z", "age", "z + arm + x"])
def test_the_order_of_the_rows_does_not_matter_even_with_ties(formula):
    orders = (observational().sample(fraction=1, shuffle=True, seed=seed) for seed in range(2))
    first, second = (ss.causal.match(rows, "treated", formula, ratio=2).table.sort("row") for rows in orders)
    assert first.select("row", "matched_set").equals(second.select("row", "matched_set"))


def test_identical_rows_are_not_chosen_together():
    """Half of the tied controls die. A hash of their contents alone would choose all of one half first."""
    rows = pl.DataFrame({"treated": [1] * 1000 + [0] * 4000, "died": [0, 1] * 2500})
    controls = ss.causal.match(rows, "treated", None).table.filter(treated=0)
    assert controls.height == 1000
    assert_close(controls["died"].mean(), 0.5, atol=3 * np.sqrt(0.25 / 1000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 0}, "ratio must be"),
        ({"ratio": 1.5}, "ratio must be"),
        ({"caliper": -1}, "caliper must be"),
        ({"exact": "treated"}, "No treated row has a control"),
        ({"exact": "sight"}, "exact: there is no column 'sight'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.causal.match(observational(), "treated", FORMULA, **options)


@pytest.mark.parametrize("door", DOORS)
def test_with_an_id_first_no_other_column_type_or_door_changes_the_matches(door):
    rows, options = observational(), {"treatment": "treated", "formula": "z + arm", "exact": "site"}
    expected = ss.causal.match(rows.with_columns(noise=pl.col("x") * 3), **options).table.sort("row")
    other = rows.reverse().cast({"row": pl.Float64, "site": pl.Categorical})
    found = through(door, "match", other, keys="row", **options).rename({"keys": "row"}, strict=False).sort("row")
    assert_columns(found, expected.select("row", "matched_set"))


def test_an_outcome_in_the_first_column_does_not_decide_by_its_size():
    """Each treated row has two controls to choose from, of whom one dies."""
    rows = pl.DataFrame({"died": [0, 0, 1] * 2000, "treated": [1, 0, 0] * 2000, "pair": np.arange(6000) // 3})
    found = ss.causal.match(rows, "treated", None, exact="pair")
    assert_close(found.table.filter(treated=0)["died"].mean(), 0.5, atol=3 * np.sqrt(0.25 / 2000))
    assert found.n_ties == 2000
    assert "Ties: 2,000 groups" in repr(found)
    assert ss.causal.match(rows, "treated", None, exact="pair", ratio=2).n_ties == 0
