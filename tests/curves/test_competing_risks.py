import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import dataset, r_answers, simulated
from tests.support.doors import DOORS, through
from tests.support.reference import reference_data, reproduces

TIED = pl.DataFrame({"t": [1, 1, 2, 3], "why": [1, 2, 1, 0]})
CURVES = {
    "days": {"time": "time"},
    "exact": {"time": "exact", "conf_type": "log"},
    "weighted": {"time": "time", "weights": "w", "conf_type": "plain"},
    "late": {"time": "exact", "entry": "entry"},
    "aalen_days": {"time": "time", "variance": "aalen"},
    "aalen_exact": {"time": "exact", "variance": "aalen"},
}
MGUS2 = ("if(pstat = 1, ptime, futime)", "if(pstat = 1, 1, 2 * death)")
GRAY = {
    "days": lambda: ss.gray_test(simulated(), "time", "cause", "arm"),
    "exact": lambda: ss.gray_test(simulated(), "exact", "cause", "arm", rho=-0.5),
    "strata": lambda: ss.gray_test(simulated(), "time", "cause", "arm", strata="site", rho=1),
    "small_strata": lambda: ss.gray_test(simulated(), "exact", "cause", "z", strata="age // 5"),
    "weighted": lambda: ss.gray_test(simulated(), "time", "cause", "z", weights="w"),
    "mgus2": lambda: ss.gray_test(dataset("mgus2"), *MGUS2, "sex"),
    "melanoma": lambda: ss.gray_test(dataset("Melanoma", "MASS"), "time", "status", "ulcer", strata="sex", censored=2),
}


def named():
    return simulated().with_columns(pl.col("cause").replace_strict({0: "alive", 1: "cancer", 2: "heart"}))


@pytest.mark.parametrize("name", CURVES)
def test_incidence_agrees_with_r(name, any_blocks):
    r = r_answers("competing")
    curves = ss.cumulative_incidence(simulated(), cause="cause", group_by="arm", **CURVES[name])
    assert_columns(curves.at(r["times"]), r["incidence"][name])


@pytest.mark.parametrize("name", GRAY)
def test_gray_agrees_with_cmprsk(name, any_blocks):
    assert_columns(GRAY[name]().table, r_answers("competing")["gray"][name])


def test_cause_specific_tests():
    tests = ss.gray_test(simulated(), "time", "cause", "arm", strata="site", rho=1, hazard="cause-specific")
    assert_close(tests.table["statistic"], r_answers("competing")["cause_specific"])
    late = ss.gray_test(simulated(), "exact", "cause", "arm", entry="entry", hazard="cause-specific")
    alone = ss.logrank(simulated(), "exact", "cause = 2", "arm", entry="entry")
    assert_close(late.table["statistic"][1], alone.statistic, SAME)


@pytest.mark.parametrize("door", DOORS)
def test_tied_causes_need_no_jitter(door):
    rows = through(door, "cumulative-incidence", TIED, time="t", cause="why")
    assert_columns(
        rows, {"cause": [1] * 3 + [2] * 3, "time": [1, 2, 3] * 2, "incidence": [0.25, 0.5, 0.5] + [0.25] * 3}
    )
    # Nobody is censored before the end, so the errors are binomial.
    assert_close(rows["std_err"], np.sqrt(rows["incidence"] * (1 - rows["incidence"]) / 4), SAME)


@pytest.mark.filterwarnings("ignore:weights .* has fractions")
def test_one_cause_is_kaplan_meier_even_with_late_entry(any_blocks):
    options = {"group_by": ["arm", "z"], "entry": "entry", "weights": "sw"}
    km = ss.kaplan_meier(simulated(), "time", "event", **options).table
    table = ss.cumulative_incidence(simulated(), "time", "event", **options).table
    assert table.columns == ["arm", "z", "cause", "time", "incidence", "std_err", "lower", "upper"]
    assert_columns(table, km.select("arm", "z", "time", incidence=1 - pl.col("survival")), SAME)
    assert_close(table["std_err"], km["std_err"].fill_null(0), SAME)


def test_the_delta_variance_with_late_entry():
    """Against the gradient of F in each time's multinomial shares, taken numerically."""
    d = simulated()
    time, entry, cause = (d[name].to_numpy() for name in ("time", "entry", "cause"))
    steps = np.arange(1, 21)
    n = np.array([((entry < t) & (time >= t)).sum() for t in steps])
    shares = np.array([[((time == t) & (cause == k)).sum() for k in (1, 2)] for t in steps]) / n[:, None]

    def incidence(p):
        return np.cumprod(np.append(1, 1 - p.sum(axis=1)))[:-1] @ p[:, 0]

    slopes = np.array([incidence(shares + 1e-30j * e.reshape(-1, 2)).imag * 1e30 for e in np.eye(40)]).reshape(-1, 2)
    variance = sum(g @ (np.diag(p) - np.outer(p, p)) @ g / m for g, p, m in zip(slopes, shares, n, strict=True))
    found = ss.cumulative_incidence(d, "time", "cause", entry="entry").at(20)
    assert_close(found["std_err"][0], np.sqrt(variance), SAME)


def test_net_and_crude():
    rates = ss.cumulative_incidence(simulated(), "exact", "cause").net_and_crude([20])
    km = [ss.kaplan_meier(simulated(), "exact", f"cause = {k}").at([20])["survival"][0] for k in (1, 2)]
    assert_close(1 - rates["net"], km, SAME)
    assert_close(rates["event_free"], [km[0] * km[1]] * 2, SAME)
    assert_close(rates["crude"].sum(), 1 - rates["event_free"][0], SAME)


@pytest.mark.filterwarnings("ignore:weights .* has fractions")
def test_printed_rates_pool_over_causes():
    """Only the rates are printed, so each is made the share that fails at one step of a cohort with no censoring."""
    rates, ours = reference_data("iud_rates.csv"), {}
    pools = {"medical": "why BETWEEN 3 AND 7", "non_medical": "why BETWEEN 8 AND 10"}
    for device in ("tcu380a", "tcu220c"):
        net, crude = (rates[f"{kind}_{device}"].to_numpy() / 100 for kind in ("net", "crude"))
        left = np.cumprod(np.append(1, 1 - net))
        for kind, w in {
            "net": np.append(left[:-1] * net, left[-1]),
            "crude": np.append(crude, 1 - crude.sum()),
        }.items():
            cohort = pl.DataFrame({"t": range(1, 14), "why": [*range(1, 13), 0], "w": w})
            causes = {"sum": "why"} | {name: f"if({pool}, -1, why)" for name, pool in pools.items()}
            for name, cause in causes.items():
                found = ss.cumulative_incidence(cohort, "t", cause, weights="w").net_and_crude(13)
                ours.setdefault(f"{kind}_{name}", []).append(
                    100 * (found[kind].sum() if name == "sum" else found[kind][0])
                )
        ours.setdefault("efs", []).append(100 * found["event_free"][0])
    reproduces("mcp-10-net-and-crude", ours)


def test_before_the_first_event_and_after_follow_up():
    at = ss.cumulative_incidence(TIED, "t", "why").at([0, 9])
    assert at["incidence"].to_list() == [0, None, 0, None]
    everyone = ss.cumulative_incidence(TIED.head(3), "t", "why").at([9])
    assert_close(everyone["incidence"], [2 / 3, 1 / 3], SAME)


def test_a_group_without_a_cause_has_incidence_zero():
    rows = TIED.with_columns(time=pl.Series(list("abaa")))
    at = ss.cumulative_incidence(rows, "t", "why", group_by="time").at([1])
    assert_columns(at, {"time_group": list("aabb"), "incidence": [1 / 3, 0, 0, 1]}, SAME)


@pytest.mark.parametrize("door", DOORS)
def test_text_causes_through_every_door(door):
    r, given = r_answers("competing"), {"time": "time", "cause": "cause", "censored": "alive", "group_by": "arm"}
    rows = through(door, "cumulative-incidence", named(), **given, times=r["times"])
    assert_columns(rows, {"cause": (["cancer"] * 4 + ["heart"] * 4) * 3, **r["incidence"]["days"]})
    rates = through(door, "net-and-crude", named(), **given, times=r["times"])
    assert_close(rates["crude"], r["incidence"]["days"]["incidence"])
    tests = through(door, "gray-test", named(), **given, strata="site", rho=1)
    assert "grp" not in tests.columns
    assert_columns(tests, {"cause": ["cancer", "heart"], **r["gray"]["strata"]})
    melanoma = {"time": "time", "cause": "status", "group_by": "ulcer", "strata": "sex", "censored": 2}
    assert_columns(through(door, "gray-test", dataset("Melanoma", "MASS"), **melanoma), r["gray"]["melanoma"])


@pytest.mark.parametrize("missing", [None, float("nan")])
def test_a_missing_cause_is_dropped(missing):
    rows = pl.DataFrame({"t": [1, 1, 2, 3, 2], "why": [1.0, 2.0, 1.0, 0.0, missing]})
    with pytest.warns(ss.DataWarning, match="1 with missing why"):
        curves = ss.cumulative_incidence(rows, "t", "why")
    assert (curves.n, curves.n_events, curves.at([3])["incidence"].to_list()) == (4, 3, [0.5, 0.25])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.cumulative_incidence(named(), "time", "cause"), "'alive', 'cancer', 'heart'"),
        (lambda: ss.cumulative_incidence(named(), "time", "cause", censored="Alive"), "No row has the code"),
        (lambda: ss.cumulative_incidence(TIED, "t", "why", censored="alive"), "a number"),
        (lambda: ss.cumulative_incidence(simulated(), "time", "exact"), "more than 200 causes"),
        (lambda: ss.gray_test(simulated(), "time", "cause", "arm", entry="entry"), "late entry"),
        (lambda: ss.gray_test(simulated().filter(arm="a"), "time", "cause", "arm"), "makes 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ss.DataError, match=message):
        call()


def test_too_many_steps_are_refused(monkeypatch):
    monkeypatch.setattr("survsql.curves.competing.incidence_counts.MOST_STEPS", 300)
    assert ss.cumulative_incidence(simulated(), "time", "cause").table.height < 300
    with pytest.raises(ss.DataError, match="round the times"):
        ss.cumulative_incidence(simulated(), "exact", "cause")


def test_nobody_censored():
    rows = named().filter(event=1)
    assert_close(ss.cumulative_incidence(rows, "time", "cause", censored=None).at([99])["incidence"].sum(), 1, SAME)
    assert ss.gray_test(rows, "time", "cause", "z", censored="").table["df"].to_list() == [1, 1]


def test_empty_text_can_be_the_code_for_censoring():
    curves = ss.cumulative_incidence(TIED.with_columns(why=pl.Series(["a", "b", "a", ""])), "t", "why", censored="")
    assert_columns(curves.at([3]), {"cause": ["a", "b"], "incidence": [0.5, 0.25]}, SAME)


def test_a_cause_that_cannot_be_compared_is_null():
    rows = pl.DataFrame({"t": [1, 2, 3, 4, 5], "why": [1, 1, 0, 2, 0], "g": list("ababb")})
    with pytest.warns(ss.DataWarning, match="No test for the cause 2"):
        table = ss.gray_test(rows, "t", "why", "g").table
    assert table["p_value"].is_null().to_list() == [False, True]


def test_plots(any_blocks):
    curves = ss.cumulative_incidence(named(), "time", "cause", censored="alive", group_by="arm")
    mine = curves.table.filter(arm="b")
    ax = curves.plot(cause="heart", net=True)
    assert_close(ax.lines[2].get_ydata()[1:], mine.filter(cause="heart")["incidence"], SAME)
    assert str(simulated().filter(arm="b").height) in [text.get_text() for text in ax.texts]
    top = curves.plot_stacked(group="b").collections[-1].get_paths()[0].vertices[:, 1].max()
    assert_close(top, mine.filter(pl.col("time") == pl.col("time").max())["incidence"].sum(), SAME)
    with pytest.raises(ss.DataError, match="one group"):
        curves.plot_stacked(ax)
    assert [panel.get_title() for panel in curves.plot_stacked()] == ["arm: a", "arm: b", "arm: c"]
    assert "cancer" in repr(curves)
