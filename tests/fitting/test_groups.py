"""Groups that share one scan get the fits that they would have had alone."""

import warnings

import polars as pl
import pytest

import survsql as ss
from survsql.engine.session import Session
from tests.support.compare import SAME, assert_columns
from tests.support.data import simulated


@pytest.fixture(scope="module")
def rows():
    """Five groups. One lacks a level of `arm`, and one has missing values."""
    rows = simulated().with_columns(g=pl.col("id") % 5).filter((pl.col("g") != 2) | (pl.col("arm") != "a"))
    return rows.with_columns(x=pl.when((pl.col("g") != 3) | (pl.col("age") > 40)).then("x"))


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "x + log(age)", "entry": "entry", "weights": "w"},
        {"formula": "x + arm", "cluster": "id"},
        {"formula": "ns(age, df=2) + x", "strata": "site"},
    ],
)
def test_each_group_has_its_own_fit(rows, options):
    with pytest.warns(ss.DataWarning, match="In the group 3: Dropped"):
        found = ss.cox(rows, "time", "event", group_by="g", **options)
    for label, fit in found.fits.items():
        with warnings.catch_warnings(action="ignore", category=ss.DataWarning):
            alone = ss.cox(rows.filter(g=label), "time", "event", **options)
        assert_columns(fit.table, alone.table, SAME)
        assert fit.dropped == alone.dropped
    assert_columns(fit.ph_test().table, alone.ph_test().table, 1e-7)


def test_more_groups_take_no_more_queries(rows, monkeypatch):
    queries, relation = [], Session.relation
    monkeypatch.setattr(Session, "relation", lambda self, sql: queries.append(sql) or relation(self, sql))
    counts = []
    for groups in ("id % 3", "id % 9"):
        ss.cox(rows, "time", "event", "age", group_by=groups)
        counts.append(len(queries) - sum(counts))
    assert counts[0] == counts[1]


def test_a_value_that_cannot_be_read_is_reported_for_its_own_group(rows):
    spoilt = rows.with_columns(text=pl.when(g=4).then(pl.lit("soon")).otherwise(pl.col("time").cast(str)))
    with pytest.raises(ss.DataError, match=r"In the group 4: .*soon"):
        ss.cox(spoilt, "text::DOUBLE", "event", "age", group_by="g")
