"""Pseudo-values, against R's `pseudo` and against derivatives of the estimate."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close
from tests.support.data import r_answers, simulated


@pytest.mark.parametrize("kind", ["survival", "restricted-mean", "incidence", "time-lost"])
def test_values_match_r(kind):
    outcome = {"event": "cause", "of": 2} if kind in ("incidence", "time-lost") else {"event": "event"}
    found = ss.causal.pseudo_values(simulated(), "time", times=[5, 20], kind=kind, **outcome).pl()
    assert found.columns == [*simulated().columns, "horizon", "pseudo_value"]
    assert_close(found["pseudo_value"], r_answers("causal")["pseudo"][kind], atol=1e-10)


def test_without_censoring_they_are_the_outcomes_themselves():
    rows = pl.DataFrame({"t": [3.0, 1, 0, 2, 2, 7]})
    for kind, outcome in {
        "survival": lambda t: rows["t"] > t,
        "restricted-mean": lambda t: rows["t"].clip(0, t),
    }.items():
        found = ss.causal.pseudo_values(rows, "t", "true", times=[2, 9], kind=kind).pl()
        assert_close(found["pseudo_value"], np.column_stack([outcome(2), outcome(9)]).ravel(), SAME)


def test_with_groups_weights_and_late_entry_they_are_derivatives_of_the_product_limit():
    found = ss.causal.pseudo_values(simulated(), "time", "event", times=15, group_by="z", entry="entry", weights="w")
    own = found.pl().filter(z=1)
    entry, time, event, weight = own.select("entry", "time", "event", "w").to_numpy().T
    steps = np.unique(time[(event == 1) & (time <= 15)])[:, None]
    weights = weight[:, None] + 1e-20j * np.eye(len(weight))  # a complex step gives each derivative exactly
    hazard = ((time == steps) & (event == 1)) @ weights / (((entry < steps) & (steps <= time)) @ weights)
    survival = np.prod(1 - hazard, axis=0)
    assert_close(own["pseudo_value"], survival.real + weight.sum() * survival.imag * 1e20, SAME)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "event", "times": 1000}, "follow-up ends at"),
        ({"event": "cause", "times": 5, "of": 1}, "One cause has no survival"),
        ({"event": "cause", "times": 5, "of": 7, "kind": "incidence"}, "No row fails of the cause 7"),
        ({"event": "cause", "times": 5}, "other codes than 0 and 1"),
    ],
)
def test_what_cannot_be_estimated_is_refused(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.causal.pseudo_values(simulated().filter(pl.col("time") < 50), "time", **options)
