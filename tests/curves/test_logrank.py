import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import dataset, r_answers, simulated

TESTS = {
    "lung": lambda: ss.logrank(dataset("cancer"), "time", "status = 2", "sex"),
    "veteran": lambda: ss.logrank(dataset("veteran"), "time", "status", "celltype", strata="trt"),
    "ovarian": lambda: ss.logrank(dataset("ovarian"), "futime", "fustat", "rx"),
    "pbc": lambda: ss.logrank(dataset("pbc"), "time", "status = 2", "edema"),
    "colon": lambda: ss.logrank(dataset("colon"), "time", "status", "rx", strata=["etype", "sex"]),
    "rotterdam": lambda: ss.logrank(dataset("rotterdam"), "dtime", "death", "size"),
    "simulated": lambda: ss.logrank(simulated(), "time", "event", "arm", strata="site", weights="w"),
}


@pytest.mark.parametrize("name", TESTS)
def test_agrees_with_r(name, any_blocks):
    test, r = TESTS[name](), r_answers("core")["logrank"][name]
    assert_close(test.statistic, r["statistic"])
    assert_columns(test.table, {"observed": r["observed"], "expected": r["expected"]})
    assert test.df == len(r["observed"]) - 1


def test_late_entry_agrees_with_r(any_blocks):
    test = ss.logrank(simulated(), "exact", "event", "arm", strata="site", entry="entry")
    assert_close(test.statistic, r_answers("core")["logrank_late_entry"])


def test_by_algebra():
    # Group a has 2 of 4, 1 of 3 and 1 of 2 at risk at the first three deaths.
    test = ss.logrank(pl.DataFrame({"t": [4, 1, 3, 2], "e": [1] * 4, "g": list("baab")}), "t", "e", "g")
    assert_close(test.statistic, (2 - 4 / 3) ** 2 / (1 / 4 + 2 / 9 + 1 / 4), SAME)


def test_one_group_is_refused():
    with pytest.raises(ss.DataError, match="makes 1"):
        ss.logrank(simulated().filter(arm="a"), "time", "event", "arm")


@pytest.mark.filterwarnings("ignore:weights .* has fractions")
def test_the_counting_macro_agrees_with_late_entry():
    con = ss.connect()
    con.register("given", simulated())
    sums = con.sql("FROM surv_logrank_sums('given', time, event, arm, strata := site, entry := entry, weights := sw)")
    test = ss.logrank(simulated(), "time", "event", "arm", strata="site", entry="entry", weights="sw")
    assert_columns(sums.pl(), test.table.rename({"arm": "grp"}), SAME)
