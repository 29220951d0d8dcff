"""A curve of rows that do not merge checks them in the scan that sorts them."""

import polars as pl
import pytest

import survsql as ss

pytestmark = pytest.mark.usefixtures("many_blocks")

ROWS = pl.DataFrame({"t": [k + 0.5 for k in range(30)], "e": [1, 0, 0] * 10, "arm": ["new", "old"] * 15})


def changed(column, value):
    return ROWS.with_columns(pl.when(pl.col("t") == 0.5).then(pl.lit(value)).otherwise(column).alias(column))


@pytest.mark.parametrize(
    ("options", "counts"), [({}, (30, 10)), ({"reverse": True}, (30, 20)), ({"where": "t > 3"}, (27, 9))]
)
def test_faultless_rows_are_counted_without_another_scan(options, counts):
    curve = ss.kaplan_meier(ROWS, "t", "e", group_by="arm", **options)
    assert (curve.n, curve.n_events) == counts
    assert "Check the rows" not in curve.sql


def test_faults_and_doubts_are_still_reported():
    with pytest.warns(ss.DataWarning, match="Dropped 1 of 30"):
        assert ss.kaplan_meier(changed("t", None), "t", "e").n_events == 9
    with pytest.warns(ss.DataWarning, match="New"):
        ss.kaplan_meier(changed("arm", "New"), "t", "e", group_by="arm")
    for rows, message in [(changed("t", -1.0), "negative"), (changed("e", 2), "other codes")]:
        with pytest.raises(ss.DataError, match=message):
            ss.kaplan_meier(rows, "t", "e")
    with pytest.raises(ss.DataError, match="empty"):
        ss.kaplan_meier(ROWS.with_columns(pl.col("t") * None), "t", "e")
