"""Actuarial tables, their counting macro, and hazards."""

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.engine.macros import sql_folder
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, r_answers, simulated
from tests.support.smoothing import kernel_smooth

LATE = {"group_by": "arm", "entry": "entry", "weights": "w"}
COUNTS = pl.DataFrame({"a": [0, 2, 5], "b": [2, 5, None], "n": [100, 70, 50], "d": [20, 14, 50], "c": [10, 6, 0]})


def from_counts(counts=COUNTS, **options):
    return ss.life_table_from_counts(counts, "a", "b", "d", n_censor="c", **options)


def test_by_algebra():
    n, d, width = np.array([95, 67]), np.array([20, 14]), np.array([2, 3])
    q = d / n
    survival, terms = np.cumprod(1 - q), q / (n - d)
    density, hazard = [1, survival[0]] * q / width, 2 * q / (width * (2 - q))
    expected = {
        "n_effective": n,
        "survival": survival,
        "std_err": survival * np.sqrt(np.cumsum(terms)),
        "density": density,
        "density_std_err": density * np.sqrt([0, terms[0]] + (1 - q) / d),
        "hazard": hazard,
        "hazard_std_err": hazard * np.sqrt((1 - (width * hazard / 2) ** 2) / d),
    }
    table = from_counts(n_risk="n").table
    assert_columns(table.head(2), expected, SAME)
    assert table.select("stop", "survival", "std_err", "hazard").row(2) == (np.inf, 0, None, None)
    assert from_counts().table.equals(table)
    assert (from_counts().n, from_counts().n_events) == (100, 84)


@pytest.mark.parametrize(("withdrawals", "effective"), [("start", 90), ("middle", 95), ("end", 100)])
def test_withdrawal_variants(withdrawals, effective):
    assert_close(from_counts(withdrawals=withdrawals).table["probability"][0], 20 / effective, SAME)


def test_unit_intervals_with_withdrawals_at_the_end_are_kaplan_meier(any_blocks):
    table = ss.life_table(simulated(), "time", "event", width=1, closed="right", withdrawals="end", **LATE).table
    km = ss.kaplan_meier(simulated(), "time", "event", **LATE).table
    assert_columns(table.filter(pl.col("n_event") + pl.col("n_censor") > 0).rename({"stop": "time"}), km, SAME)


@pytest.mark.parametrize("closed", ["left", "right"])
def test_the_macro_in_a_bare_duckdb_counts_as_the_definitions_say(closed):
    con, rows = duckdb.connect(), simulated()
    for path in sorted(sql_folder().glob("*.sql")):
        con.execute(path.read_text())
    con.register("given", rows)
    options = f"breaks := [3, 10, 20.5, 40], group_by := arm, entry := entry, weights := w, closed := '{closed}'"
    counts = con.sql(f"FROM surv_life_counts('given', time, event, {options})").pl()
    assert counts.height == 9
    t, entry = pl.col("time"), pl.col("entry")
    for row in counts.rows(named=True):
        a, b = row["start"], row["stop"]
        inside = t.is_between(a, b, closed)
        terms = {
            "n_risk": (entry <= a) & (inside | (t > a)),
            "n_late": entry.is_between(a, b, "none"),
            "n_event": inside * pl.col("event"),
            "n_censor": inside * (1 - pl.col("event")),
            "person_time": t.cast(float).clip(a, b) - entry.cast(float).clip(a, b),
        }
        sums = rows.filter(arm=row["grp"]).select(**{name: (term * pl.col("w")).sum() for name, term in terms.items()})
        assert_close([row[name] for name in terms], sums.row(0), SAME)
    assert con.sql("SELECT sum(n_event) FROM surv_life_counts('given', time, event, width := 7)").fetchall() == [
        (rows["event"].sum(),)
    ]
    for wrong in ("breaks := [2, 1]", "breaks := [0, NULL]", "width := 0", "width := 1, closed := 'x'", "entry := 0"):
        with pytest.raises(duckdb.Error, match=r"breaks|width|closed"):
            con.sql(f"FROM surv_life_counts('given', time, event, {wrong})").fetchall()


def test_edges_take_no_harm_from_rounding_and_an_event_at_0_counts():
    rows = pl.DataFrame({"t": [0.0, 0.3, 0.1 + 0.2], "e": 1})
    assert ss.life_table(rows, "t", "e", width=0.1).table["n_event"].to_list() == [1, 0, 0, 2]
    assert ss.life_table(rows, "t", "e", width=0.1, closed="right").table["n_event"].to_list() == [1, 0, 2]


@pytest.mark.filterwarnings("ignore:weights .* has fractions")
def test_intervals_beyond_follow_up_and_an_open_one():
    table = ss.life_table(B, "t", "e = 1 AND t < 8", breaks=[0, 10, 20, np.inf], weights="0.1").table
    assert_columns(table, {"n_risk": [0.8, 0, 0], "survival": [1 - 5 / 6.5, None, None]}, SAME)
    assert ss.life_table(B, "t", "e", breaks=[0, 8, 9, 10]).table["survival"].to_list()[1:] == [0, 0]
    assert_columns(ss.hazard(B, "t", "e", breaks=[0, 5, np.inf]).table, {"hazard": [4 / 30, 2 / 6]}, SAME)


def test_what_needs_care_is_said():
    with pytest.warns(ss.DataWarning, match="conditional on reaching 3"):
        assert ss.life_table(B, "t", "e", breaks=[3, 6]).table["n_risk"][0] == 6
    with pytest.warns(ss.DataWarning, match="outnumber"):
        assert ss.life_table(B, "t", "e", entry="0.5", width=9).table["survival"][0] is None
    with pytest.warns(ss.DataWarning, match="start 2"):
        from_counts(COUNTS.with_columns(n=pl.Series([100, 71, 51])), n_risk="n")


@pytest.mark.parametrize(
    "options",
    [{}, {"width": 1, "breaks": [0, 1]}, {"width": 0}, {"width": np.nan}, {"width": 1e-6}, {"breaks": 5}]
    + [{"breaks": wrong} for wrong in ([1], [0, 2, 2], [-1, 2], [0, None], "012", [1, 1 + 1e-13])],
)
def test_invalid_intervals(options):
    with pytest.raises(ss.DataError, match=r"breaks|width"):
        ss.life_table(B, "t", "e", **options)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (COUNTS[[0, 2]], "where the next starts"),
        (COUNTS.with_columns(d=99), "More fail"),
        (COUNTS.with_columns(c=-1), "negative"),
    ],
)
def test_invalid_counts(counts, message):
    with pytest.raises(ss.DataError, match=message):
        from_counts(counts, n_risk="n")


def test_hazard_in_bands_agrees_with_r(any_blocks):
    rates = ss.hazard(simulated(), "time", "event", breaks=[0, 5, 12.5, 30, 99], conf_type="exact", **LATE)
    assert_columns(rates.table, r_answers("curves")["bands"])


def test_log_limits_per_hundred_and_empty_bands():
    table = ss.hazard(B, "t", "e", breaks=[0, 2, 3, 8, 9], per=100).table
    assert_columns(table, {"hazard": [200 / 15, 0, 400 / 15, None], "std_err": [100 * 2**0.5 / 15, 0, 200 / 15, None]})
    assert_close(table["upper"][1:3], [None, 400 / 15 * np.exp(1.959964 / 2)])


def test_the_smoothed_hazard_is_the_kernel_sum_in_each_group(any_blocks):
    smooth = ss.hazard(simulated(), "exact", "event", **LATE).table
    for (arm,), steps in ss.nelson_aalen(simulated(), "exact", "event", **LATE).table.group_by("arm"):
        t, d, n = (steps[name].to_numpy() for name in ("time", "n_event", "n_risk"))
        ours = smooth.filter(arm=arm)
        bandwidth = 2.34 * np.repeat(t, d.astype(int)).std() * d.sum() ** -0.2
        rate, variance = kernel_smooth(
            t, d / n, ours["time"].to_numpy(), bandwidth, variances=d / n**2, support=(0, t[-1])
        )
        assert_columns(ours, {"hazard": np.maximum(rate, 0), "std_err": np.sqrt(variance)}, SAME)


def test_the_smoothed_hazard_of_exponential_times_is_flat_and_null_past_them():
    times = -np.log1p(-(np.arange(20_000) + 0.5) / 20_000) / 0.3
    table = ss.hazard(pl.DataFrame({"t": times, "e": 1}), "t", "e", bandwidth=1, times=[0, 0.5, 5, 99]).table
    assert_close(table["hazard"], [0.3, 0.3, 0.3, None], rtol=1e-3)  # the error of 20,000 steps


def test_a_smoothed_hazard_with_one_event_or_none():
    table = ss.hazard(B, "t", "t = 4", group_by="x", times=[4]).table
    assert_columns(table, {"bandwidth": [4, 3.5]}, SAME)
    assert table["hazard"][0] == 0 < table["hazard"][1]
    with pytest.raises(ss.DataError, match="not both"):
        ss.hazard(B, "t", "e", width=1, bandwidth=1)
