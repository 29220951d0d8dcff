import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import dataset, r_answers, simulated

CURVES = {
    "lung": lambda: ss.kaplan_meier(dataset("cancer"), "time", "status = 2", group_by="sex"),
    "veteran": lambda: ss.kaplan_meier(dataset("veteran"), "time", "status", group_by="celltype", conf_type="log"),
    "ovarian": lambda: ss.kaplan_meier(dataset("ovarian"), "futime", "fustat", conf_type="plain"),
    "pbc": lambda: ss.kaplan_meier(dataset("pbc"), "time", "status = 2", group_by="edema"),
    "kidney": lambda: ss.kaplan_meier(dataset("kidney"), "time", "status", group_by="sex"),
    "gbsg": lambda: ss.kaplan_meier(dataset("gbsg"), "rfstime", "status", group_by="hormon"),
    "simulated": lambda: ss.kaplan_meier(simulated(), "time", "event", group_by="arm", weights="w"),
}


@pytest.mark.parametrize("name", CURVES)
def test_agrees_with_r(name, any_blocks):
    km, r = CURVES[name](), r_answers("core")["km"][name]
    assert_columns(km.table, r["table"])
    assert_columns(km.at(r["times"]), r["at"])
    assert_columns(km.quantiles([0.25, 0.5, 0.75]), r["quantiles"])
    assert_columns(km.restricted_mean(r["tau"]), r["mean"])


def test_late_entry_agrees_with_r(any_blocks):
    km = ss.kaplan_meier(simulated(), "time", "event", group_by="arm", entry="entry", weights="w")
    assert_columns(km.table.filter(pl.col("n_event") > 0), r_answers("core")["late_entry"])


def test_by_algebra_on_unsorted_rows_with_a_missing_value():
    rows = pl.DataFrame({"t": [3, 1, None, 2, 2, 4], "e": [1, 1, 1, 0, 1, 0]})
    with pytest.warns(ss.DataWarning, match="1 with missing t"):
        km = ss.kaplan_meier(rows, "t", "e")
    assert km.table.columns == ["time", "n_risk", "n_event", "n_censor", "survival", "std_err", "lower", "upper"]
    assert_columns(km.table, {"n_risk": [5, 4, 2, 1], "survival": [0.8, 0.6, 0.3, 0.3]}, SAME)
    assert_close(km.table["std_err"][2], 0.3 * (1 / 20 + 1 / 12 + 1 / 2) ** 0.5, SAME)
    assert (km.n, km.n_events, km.n_dropped) == (5, 3, 1)


def test_before_the_first_time_and_after_the_last():
    km = ss.kaplan_meier(
        pl.DataFrame({"t": [1, 2, 1, 2], "e": [1, 0, 1, 1], "g": list("aabb")}), "t", "e", group_by="g"
    )
    assert km.at([0, 9])["survival"].to_list() == [1, None, 1, 0]
    with pytest.warns(ss.DataWarning, match="largest tau that works in every group is 2"):
        assert km.restricted_mean(9)["mean"].to_list() == [None, 1.5]


def test_several_group_columns_keep_their_names_and_types():
    table = ss.kaplan_meier(simulated(), "time", "event", group_by=["arm", "z"]).table
    one = ss.kaplan_meier(simulated().filter(arm="b", z=1), "time", "event").table
    assert table.columns[:3] == ["arm", "z", "time"]
    assert_columns(table.filter(arm="b", z=1), one, SAME)


def test_the_plot_shows_the_curves_and_the_numbers_at_risk():
    rows = pl.DataFrame({"a": [0, 0, 2], "t": [2, 3, 4], "e": [1, 1, 1]})
    ax = ss.kaplan_meier(rows, "t", "e", entry="a").plot()
    assert ax.lines[0].get_xydata().tolist() == [[0, 1], [2, 0.5], [3, 0.25], [4, 0]]
    at_risk = {text.xy[0]: text.get_text() for text in ax.texts if text.get_text().isdigit()}
    assert [at_risk[time] for time in (2, 3, 4)] == ["2", "2", "1"]
