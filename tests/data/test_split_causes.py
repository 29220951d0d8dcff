"""A cause of failure stands only on the last piece of a subject's follow-up."""

import duckdb
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close

WHOLE = pl.DataFrame(
    {"id": [1, 2, 3, 4], "t": [4, 8, 9, 10], "why": [1, 2, 0, 1], "word": ["ill", "dead", "alive", "ill"], "wait": 5}
).with_columns(born=pl.date(1950, 1, 1), tags=pl.concat_list("id"), pair=pl.struct(a="id"))
VISITS = pl.DataFrame({"id": [1, 2, 3, 4], "day": 5, "dose": 1.0})
WHY = [1, 0, 2, 0, 0, 0, 1]


def in_sql(call):
    with ss.connect() as con:
        con.register("whole", WHOLE)
        con.register("visits", VISITS)
        return con.sql(f"FROM {call} ORDER BY id, stop").pl()


CUTS = {
    "split": lambda rows, **given: ss.split_follow_up(rows, "t", "why = 1", [5], **given),
    "exposure": lambda rows, **given: ss.start_stop(rows, "t", "why = 1", exposures={"on": "wait"}, **given),
    "visits": lambda rows, **given: ss.start_stop(
        rows, "t", "why = 1", measurements=VISITS, id="id", measured_at="day", **given
    ),
}


@pytest.mark.parametrize("cut", CUTS.values(), ids=CUTS)
def test_the_incidence_is_that_of_the_whole_rows(cut):
    rows = cut(WHOLE, cause="why")
    assert rows.columns == cut(WHOLE).columns
    assert rows.pl().sort("id", "stop")["why"].to_list() == WHY
    assert_close(ss.cumulative_incidence(rows, "stop", "why", entry="start").at(9)["incidence"], [0.25, 0.25], SAME)
    assert cut(WHOLE, cause="why + 0").pl().sort("id", "stop")["cause"].to_list() == WHY


def test_text_causes_keep_their_order_and_missing_ones_stay_missing():
    levels = pl.Enum(["ill", "dead", "alive"])
    given = WHOLE.with_columns(word=pl.Series(["ill", None, "alive", "dead"], dtype=levels))
    rows = CUTS["split"](given, cause="word", censored="alive")
    found = [word for (word,) in rows.order("id, stop").select("word").fetchall()]
    assert found == ["ill", None, None, "alive", "alive", "alive", "dead"]
    curves = ss.cumulative_incidence(rows.filter("id <> 2"), "stop", "word", censored="alive", entry="start")
    assert curves.at(1)["cause"].to_list() == ["ill", "dead"]


def test_a_code_for_censoring_that_no_row_has():
    with pytest.raises(ss.DataError, match=r"No row has the code for censoring, 0.*'alive'"):
        CUTS["split"](WHOLE, cause="word")
    with pytest.warns(ss.DataWarning, match="No row has the code for censoring, 9"):
        CUTS["split"](WHOLE, cause="why", censored=9)
    with pytest.raises(ss.DataError, match="censored must be one code"):
        CUTS["split"](WHOLE, cause="why", censored=None)
    nobody = ss.split_follow_up(WHOLE[1], "t", "true", [5], cause="word", censored="none")
    assert nobody.pl().sort("stop")["word"].to_list() == ["none", "dead"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "call",
    ["surv_split_follow_up('whole', t, why = 1, [5]{})", "surv_start_stop('whole', t, why = 1, id, 'visits', day{})"],
)
def test_in_sql(call):
    plain, rows = in_sql(call.format("")), in_sql(call.format(", cause := WHY"))
    assert rows["why"].to_list() == WHY
    assert (rows.schema, rows.drop("why").rows()) == (plain.schema, plain.drop("why").rows())
    words = in_sql(call.format(", cause := word, censored := 'alive'"))["word"]
    assert words.to_list() == [["alive", "ill", "dead"][code] for code in WHY]
    for option, message in [("word", "Say which code"), ("why + 0", "must be a column"), ("'why'", "must be a column")]:
        with pytest.raises(duckdb.Error, match=message):
            in_sql(call.format(f", cause := {option}"))


def test_too_many_breaks_in_sql():
    with pytest.raises(duckdb.Error, match="the limit is 100,000"):
        in_sql("surv_split_follow_up('whole', t, why = 1, range(100001))")
