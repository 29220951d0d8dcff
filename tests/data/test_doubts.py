"""Doubtful input gets one warning, and sound input none. Collations, intervals and time zones mean one thing."""

import datetime
import warnings

import pandas as pd
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close
from tests.support.data import simulated

ESTIMATORS = {
    "kaplan_meier": lambda rows, event, label, **more: ss.kaplan_meier(rows, "time", event, group_by=label, **more),
    "logrank": lambda rows, event, label, **more: ss.logrank(rows, "time", event, "z", strata=[label, "z > 9"], **more),
    "life_table": lambda rows, event, label, **more: ss.life_table(
        rows, "time", event, breaks=[0, 9, 99], group_by=label, **more
    ),
    "cox": lambda rows, event, label, **more: ss.cox(
        rows, "time", event, "ns(x, 2)", ties="breslow", strata=label, **more
    ),
    "clustered": lambda rows, event, label, **more: ss.cox(
        rows, "time", event, "x", ties="breslow", cluster=label, **more
    ),
    "parametric": lambda rows, event, label, **more: ss.parametric(rows, "time", event, label, **more),
    "aalen": lambda rows, event, label, **more: ss.aalen(rows, "time", event, label, **more),
}


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(each.message) for each in caught]


def labelled(*labels):
    return simulated().with_columns(label=pl.Series(labels * 200)[:400])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_doubt_is_said_once(name):
    rows = labelled("Drug", "Placebo", "PLACEBO").with_columns(CNSR="event", halves=0.5 + pl.int_range(400) % 2)
    found = said(ESTIMATORS[name], rows, "CNSR", "label", weights="halves")
    assert len(found) == 3
    for words in ("CNSR = 0", "'PLACEBO' and 'Placebo'", "sampling_weights"):
        assert sum(words in message for message in found) == 1
    assert not said(ESTIMATORS[name], rows, "CNSR = 1", "arm", weights="w * 1e0")


@pytest.mark.parametrize("pair", [("a b", "a  b"), ("ab", "ab "), ("Inc", "Inc."), ("é", "e\u0301"), ("a b", "a\xa0b")])
def test_labels_spelt_nearly_alike_stay_apart(pair):
    with pytest.warns(ss.DataWarning, match="differ only in"):
        assert ss.logrank(labelled(*pair), "time", "event", "label").table.height == 2


@pytest.mark.parametrize("labels", [("AA", "Aa", "aa"), ("1.1", "11"), ("1 11", "11 1"), ("e", "é"), ("A+", "A-")])
def test_labels_that_differ_on_purpose(labels):
    assert not said(ss.logrank, labelled(*labels), "time", "event", "label")


def test_a_column_in_two_roles_is_named_once():
    assert len(said(ss.cox, labelled("a", "A", "b", "c"), "time", "event", "x:label", cluster="label")) == 1


def test_causes_spelt_nearly_alike():
    rows = labelled("alive", "relapse", "Relapse")
    (message,) = said(ss.cumulative_incidence, rows, "time", "label", censored="alive")
    assert "'Relapse' and 'relapse'" in message
    (message,) = said(ss.fine_gray, rows, "time", "label", "x", of="relapse", censored="alive")
    assert "'Relapse' and 'relapse'" in message


@pytest.mark.parametrize(
    ("name", "count"),
    [("censored", 1), ("isCensored", 1), ("OS_CNSR", 1), ("uncensored", 0), ("not_censored", 0), ("censor", 0)],
)
def test_names_of_censoring_flags(name, count):
    assert len(said(ss.kaplan_meier, simulated().rename({"event": name}), "time", name)) == count


def test_only_a_missing_time_gets_the_advice_for_one():
    rows = simulated().with_columns(pl.when(pl.col("event") == 1).then(pl.col("x", "time")).name.suffix("_known"))
    (message,) = said(ss.cox, rows, "time", "event", "x_known")
    assert "last follow-up" not in message
    (message,) = said(ss.cox, rows, "time_known", "event", "x")
    assert "last follow-up" in message


@pytest.mark.parametrize("collation", ["NOCASE", "NOCASE.NOACCENT"])
def test_a_collation_makes_spellings_one_label(collation):
    con = ss.connect()
    con.register("given", labelled("drug", "Drug", "none", "other"))
    con.execute(f"CREATE TABLE u(time INT, event INT, x DOUBLE, label VARCHAR COLLATE {collation})")
    con.execute("INSERT INTO u SELECT time, event, x, label FROM given")
    merged = labelled("Drug", "Drug", "none", "other")
    for name in ("kaplan_meier", "clustered", "parametric"):
        ours = ESTIMATORS[name]("u", "event", "label", connection=con).table
        expected = ESTIMATORS[name](merged, "event", "label").table
        assert ours[:, 0].equals(expected[:, 0])
        assert_close(ours["std_err"], expected["std_err"], SAME)


def test_an_interval_is_its_days():
    con = ss.connect()
    con.execute("CREATE TABLE u AS SELECT unnest(['1 year', '360 days', '1 month', '30 days']::INTERVAL[]) AS stay")
    assert ss.kaplan_meier("u", "stay", "true", connection=con).table["time"].to_list() == [30, 360, 365.25]
    groups = ss.kaplan_meier("u", "1", "true", group_by="stay", connection=con).table
    assert groups.select("stay", "n_risk").rows() == [(30, 2), (360, 1), (365.25, 1)]


@pytest.mark.parametrize("text", ["b::DATE - a::DATE", "CAST(b AS DATE) - DATE '2020-01-01'", "date_diff('day', a, b)"])
def test_a_serial_number_is_no_date(text):
    with pytest.raises(ss.DataError, match=r"is a number, not a date\. If it is a serial date from Excel"):
        ss.kaplan_meier(pl.DataFrame({"a": [43831], "b": [43900]}), text, "true")


def test_age_is_no_duration():
    rows = pl.DataFrame({"a": [datetime.date(2020, 1, 1)], "b": [datetime.date(2020, 3, 1)]})
    (message,) = said(ss.kaplan_meier, rows, "age(b, a)", "true")
    assert "months count as 30 days" in message


@pytest.mark.parametrize("zone", ["UTC", "America/Los_Angeles", "Australia/Sydney"])
def test_zoned_timestamps_ignore_the_connections_zone(zone):
    stamps = {"a": "2020-06-01 00:30", "b": "2021-01-01 12:30"}
    rows = pd.DataFrame({name: [pd.Timestamp(text, tz="Europe/Berlin")] for name, text in stamps.items()})
    con = ss.connect()
    con.execute(f"SET TimeZone = '{zone}'")
    elapsed = 214 + 13 / 24
    for text, days in {
        "b - a": elapsed,
        "epoch(coalesce(b, a) - a) / 86400": elapsed,
        "b::DATE - a::DATE": 214,
        "date_diff('day', a, b)": 214,
        "extract(day FROM a)": 1,
    }.items():
        assert_close(ss.kaplan_meier(rows, text, "true", connection=con).table["time"], days, SAME, name=text)


def test_the_order_of_sorting_is_not_the_connections():
    con = ss.connect()
    con.execute("SET default_order = 'DESC'; SET default_null_order = 'NULLS_FIRST'")
    formula = "arm + site + ns(age, 3)"
    ours, expected = (ss.cox(simulated(), "time", "event", formula, connection=each).table for each in (con, None))
    assert ours["term"].equals(expected["term"])
    assert_close(ours["coef"], expected["coef"], SAME)
