"""A request that would not fit is counted, and refused before anything of its size is made."""

import itertools

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.analyses import POPULATION, cohort
from tests.support.data import B

GROUPS = pl.DataFrame({"g": range(5000), "t": 1, "e": 1})
TIMES = np.arange(1, 100_001)
DATES = {"birth": "born", "start": "since", "end": "last", "event": "e"}


def test_groups_times_times():
    km = ss.kaplan_meier(GROUPS, "t", "e", group_by="g")
    causes = ss.cumulative_incidence(GROUPS, "t", "e", group_by="g")
    for ask in (
        km.at,
        km.restricted_mean,
        km.compare_restricted_means,
        lambda times: km.quantiles(times[:5000] / 5000),
        ss.nelson_aalen(GROUPS, "t", "e", group_by="g").at,
        causes.at,
        causes.net_and_crude,
        ss.turnbull(GROUPS[:150], "t", "t + 1", group_by="g").at,
        ss.registry.net_survival(cohort(), POPULATION, **DATES, group_by="id", years=1).at,
        lambda times: ss.hazard(GROUPS, "t", "e", group_by="g", times=times),
        lambda times: ss.life_table(GROUPS, "t", "e", group_by="g", breaks=times[:5000]),
    ):
        with pytest.raises(ss.DataError, match="over 10,000,000 rows"):
            ask(TIMES)


@pytest.mark.parametrize(
    "ask",
    [
        lambda given: ss.kaplan_meier(B, "t", "e").at(given),
        lambda given: ss.kaplan_meier(B, "t", "e").quantiles(given),
        lambda given: ss.life_table(B, "t", "e", breaks=given),
        lambda given: ss.split_follow_up(B, "t", "e", given),
        lambda given: ss.registry.person_years(cohort(), **DATES, age_breaks=given),
        lambda given: ss.logrank(B, "t", "e", "x").trend(given),
        lambda given: ss.planning.power(hazard_ratio=0.7, events=given),
    ],
)
def test_an_endless_list(ask):
    with pytest.raises(ss.DataError, match=r"the limit is|from 1 to 1,000"):
        ask(itertools.count(1))


def test_each_tau_costs_a_pass():
    with pytest.raises(ss.DataError, match="values of tau"):
        ss.kaplan_meier(B, "t", "e", cluster="t").restricted_mean(TIMES[:2000])
