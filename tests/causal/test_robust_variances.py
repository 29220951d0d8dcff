"""Incidence, rates and additive models with sampling weights and clusters, against survey and numerical derivatives."""

import pickle

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.doors import through

TIMES = [5, 20, 40]
INCIDENCE = {"time": "time", "cause": "cause", "entry": "entry", "group_by": "z = 1", "sampling_weights": "sw"}
RATES = {"start": "start", "end": "stop", "event": "event", "sampling_weights": "sw", "time_breaks": [0, 1, 3]}
POISSON = {"n_event": "event", "person_years": "time", "formula": "x + z", "sampling_weights": "sw"}
ADDITIVE = {"time": "time", "event": "event", "formula": "x + z", "entry": "entry", "sampling_weights": "sw"}
ADDITIVE |= {"cluster": "id", "min_at_risk": 30}
UNITS = pytest.mark.parametrize(("unit", "cluster"), [("rows", None), ("clusters", "id")])


def in_r(name):
    return r_answers("robust_rates")[name]


def dated():
    start = pl.date(2000, 1, 1) + pl.duration(days="age")
    return simulated().with_columns(start=start, stop=start + pl.duration(days=30 * pl.col("time")))


def repeated(rows):
    return rows.select(pl.all().repeat_by("w").explode())


def check_incidence(unit, cluster):
    curves = ss.cumulative_incidence(simulated(), **INCIDENCE, cluster=cluster)
    at, differences = curves.at(TIMES), curves.compare(TIMES).filter(contrast="difference")
    assert_close([*at["incidence"], *differences["estimate"]], in_r("incidence")[unit]["estimate"])
    assert_close([*at["std_err"], *differences["std_err"]], in_r("incidence")[unit]["std_err"])


@UNITS
def test_incidence_and_its_differences_agree_with_numerical_derivatives(unit, cluster):
    check_incidence(unit, cluster)


@pytest.mark.thorough
def test_incidence_is_the_same_on_disk(tiny_blocks):
    check_incidence("clusters", "id")


def test_incidence_agrees_with_survfit():
    curves = ss.cumulative_incidence(simulated(), "time", "cause", sampling_weights="sw")
    assert_columns(pickle.loads(pickle.dumps(curves)).at(TIMES), in_r("survfit"))


@pytest.mark.thorough
def test_with_equal_weights_the_errors_of_incidence_are_the_delta_methods():
    rows = pl.DataFrame({"t": [1, 1, 2, 3, 4, 4, 1, 2, 1], "c": [1, 2, 0, 2, 1, 2, 1, 1, 0], "g": list("aaaaaabbc")})
    plain = ss.cumulative_incidence(rows, "t", "c", group_by="g").table
    assert_columns(ss.cumulative_incidence(rows, "t", "c", group_by="g", sampling_weights="0.3").table, plain, SAME)
    assert ss.cumulative_incidence(rows, "t", "0", sampling_weights="t").at(2)["std_err"].to_list() == [0]


@pytest.mark.thorough
@pytest.mark.parametrize("cluster", [None, "id"])
def test_frequencies_are_repeated_rows(cluster):
    expected = ss.cumulative_incidence(repeated(simulated()), **INCIDENCE, cluster=cluster).table
    assert_columns(ss.cumulative_incidence(simulated(), **INCIDENCE, weights="w", cluster=cluster).table, expected)
    options = RATES | {"year_breaks": [2000, 2001, 2003], "cluster": cluster}
    expected = ss.registry.person_years(repeated(dated()), **options).table
    assert_columns(ss.registry.person_years(dated(), **options, weights="w").table, expected, SAME)


@UNITS
def test_rates_and_their_margins_agree_with_survey(unit, cluster):
    rates = ss.registry.person_years(dated(), **RATES, group_by="z", margins=True, cluster=cluster)
    assert_columns(rates.table, in_r("rates")[unit])
    assert "robust 95% limits" in repr(rates)


@UNITS
def test_poisson_agrees_with_survey(unit, cluster):
    fit = ss.registry.poisson(simulated(), **POISSON, cluster=cluster)
    assert_columns(fit.table, in_r("poisson")[unit])
    assert fit.n_events == simulated()["event"].sum()


def test_the_additive_model_with_clusters_agrees_with_numerical_derivatives(any_blocks):
    fit = ss.aalen(simulated(), **ADDITIVE)
    at, expected = fit.at([5, 20]), in_r("additive")
    assert_columns(at, {"coef": expected["estimate"][:6], "std_err": expected["std_err"][:6]})
    assert_close(fit.table.filter(time=20)["std_err"], expected["std_err"][1:6:2])
    z = [value / error for value, error in zip(expected["estimate"][6:], expected["std_err"][6:], strict=True)]
    assert_close(fit.tests("unit").table["z"][:3], z)


def test_a_clustered_additive_model_predicts_with_no_limits(tmp_path):
    (fit := ss.aalen(simulated(), **ADDITIVE)).save(tmp_path / "fit.json")
    for model in (fit, ss.load(tmp_path / "fit.json")):
        predicted = model.survival({"x": 0, "z": 1}, times=10).pl().row(0, named=True)
        assert predicted["survival"] < 1
        assert predicted["std_err"] is predicted["lower"] is None
        assert_close(model.at([5, 20])["std_err"], in_r("additive")["std_err"][:6])
    with pytest.raises(ss.DataError, match="many more clusters"):
        ss.aalen(simulated(), **ADDITIVE | {"cluster": "z"})


def test_a_rate_with_no_events_or_one_cluster_has_no_limits():
    table = ss.registry.person_years(dated(), **RATES, group_by="event").table
    assert table["upper"].is_null().to_list() == [True, True, False, False]
    assert ss.registry.person_years(dated(), **RATES, group_by="z", cluster="z").table["upper"].is_null().all()


def test_what_would_be_wrong_is_refused():
    rates = ss.registry.person_years(dated(), **RATES)
    with pytest.raises(ss.DataError, match="not independent counts"):
        ss.registry.poisson(rates, "n_event", "person_years", "time")
    with pytest.raises(ss.DataError, match="how few the people are"):
        rates.suppress()
    with pytest.raises(ss.DataError, match="does not hold with sampling_weights"):
        ss.cumulative_incidence(simulated(), **INCIDENCE, variance="aalen")


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["sql", "cli"])
def test_doors(door):
    table = through(door, "compare-incidence", simulated(), **INCIDENCE, cluster="id", times=TIMES)
    assert_close(table.filter(contrast="difference")["std_err"], in_r("incidence")["clusters"]["std_err"][12:])
    table = through(door, "person-years", dated(), **RATES, group_by="z", cluster="id")
    assert_close(table["upper"], in_r("rates")["clusters"]["upper"][:4])
    assert_columns(through(door, "poisson", simulated(), **POISSON, cluster="id"), in_r("poisson")["clusters"])
    table = through(door, "aalen", simulated(), **ADDITIVE, times=[5, 20])
    assert_close(table["std_err"], in_r("additive")["std_err"][:6])
