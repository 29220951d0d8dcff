"""Small frames share query plans, and must never share rows, levels or errors."""

from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import survsql as ss
from survsql.engine.session import Session
from survsql.errors import quiet
from tests.support.compare import SAME, assert_columns
from tests.support.data import simulated


def resampled(seed):
    rows = simulated().select("time", "event", "x", "z").sample(100 + seed, with_replacement=True, seed=seed)
    return rows.with_columns(z=pl.when(pl.int_range(pl.len()) >= seed).then("z"))


def table(rows, formula="x + z", **options):
    with quiet():
        return ss.cox(rows, "time", "event", formula, **options).table


@pytest.mark.parametrize("convert", [pl.DataFrame.clone, pl.DataFrame.to_arrow, pl.DataFrame.to_pandas])
def test_each_frame_gets_its_own_fit_on_any_thread(convert):
    con = ss.connect()
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda seed: table(convert(resampled(seed))), range(4)))
    for seed, ours in enumerate(found):
        assert_columns(ours, table(resampled(seed), connection=con), SAME)


def test_a_second_frame_binds_no_query(monkeypatch):
    table(resampled(0))
    monkeypatch.setattr(Session, "relation", lambda *_: pytest.fail("A query was bound."))
    assert table(resampled(0).head(50))["term"].to_list() == ["x", "z"]


def test_frames_that_differ_only_in_their_levels():
    rows = simulated().select("time", "event", "arm")
    for levels in ("abc", "cab"):
        terms = table(rows.cast({"arm": pl.Enum(list(levels))}), "arm")["term"]
        assert terms.to_list() == [f"arm={level}" for level in levels[1:]]


def test_a_bad_frame_is_refused_and_the_next_is_not():
    rows = resampled(0).with_columns(text=pl.lit("1"))
    expected = table(rows, where="text::INTEGER = 1")
    with pytest.raises(ss.DataError, match="Could not convert string 'one'"):
        table(rows.with_columns(text=pl.lit("one")), where="text::INTEGER = 1")
    with pytest.raises(ss.DataError, match="is negative"):
        table(rows.with_columns(-pl.col("time")), where="text::INTEGER = 1")
    assert table(rows, where="text::INTEGER = 1").equals(expected)
