import datetime
import json
import math

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.simulation import write_population, write_registry
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.reference import reference_data, reference_path

DATES = {"birth": "birth", "start": "start", "end": "end", "event": "died", "match": "sex"}
REGISTRY = {"birth": "birth", "start": "diagnosis", "end": "exit", "match": "sex"}


def net(patients, population, **options):
    return ss.registry.net_survival(patients, population, **DATES | options)


def by_definition(patients, population, breaks, weighted, window=None, late=False):
    """The estimator one piece at a time, with the population's hazard summed between birthdays and new years."""
    rates = {row[:3]: row[3] for row in population.iter_rows()}
    sums = np.zeros((6, len(breaks) - 1))
    for person in patients.iter_rows(named=True):

        def since_start(day, person=person):
            return (day - person["start"]).days / 365.25

        born = 1970 + ((person["birth"] - datetime.date(1970, 1, 1)).days + 0.625) / 365.25
        aged, first, last, dies = -since_start(person["birth"]), 0, since_start(person["end"]), person["died"]
        if late:
            first = max(first, since_start(person["joined"]))
        if window:
            first, dies = (
                max(first, since_start(window[0] - datetime.timedelta(1))),
                dies and person["end"] <= window[1],
            )
            last = min(last, since_start(window[1]))

        def rate(t, born=born, aged=aged, sex=person["sex"]):
            return rates[sex, min(int(born + aged + t), 2008), min(int(aged + t), 90)]

        changes = np.sort(np.concatenate([np.arange(1, 9) - aged % 1, np.arange(1, 9) - (born + aged) % 1]))
        for j in range(len(breaks) - 1):
            low, high = max(first, breaks[j]), min(last, breaks[j + 1])
            if low < high:
                y, d, middle = high - low, dies and high == last, (low + high) / 2
                edges = np.array([0, *changes[changes < middle], middle])
                w = math.exp(np.diff(edges) @ [rate(t) for t in (edges[1:] + edges[:-1]) / 2] * weighted)
                sums[:, j] += [y, d, rate(middle) * y, w * y, w * (d - rate(middle) * y), w * w * d]
    (y, d, ry, wy, excess, wwd), h = sums, np.diff(breaks)
    survival, observed = np.exp(-np.cumsum(h * excess / wy)), np.exp(-np.cumsum(h * d / y))
    fall = -np.diff(observed, prepend=1)
    return {
        "time": breaks[1:],
        "survival": survival,
        "std_err": survival * np.sqrt(np.cumsum(h**2 * wwd / wy**2)),
        "observed": observed,
        "expected": np.exp(-np.cumsum(h * ry / y)),
        "crude_disease": np.cumsum(fall * (d - ry) / d),
        "crude_other": np.cumsum(fall * ry / d),
        "n_event": d,
    }


@pytest.mark.parametrize("method", ["pohar-perme", "ederer2"])
@pytest.mark.parametrize("design", ["cohort", "period", "late entry"])
def test_the_definition(patients, population, method, design):
    window = (datetime.date(2003, 1, 1), datetime.date(2008, 12, 31)) if design == "period" else None
    options = {"period": {"period": (2003, 2008)}, "late entry": {"entry": "joined"}}.get(design, {})
    found = net(patients, population, years=4.4, width=0.8, method=method, **options)
    breaks = np.append(np.arange(6) * 0.8, 4.4)
    expected = by_definition(patients, population, breaks, method == "pohar-perme", window, design == "late entry")
    assert_columns(found.table, expected, SAME)


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("pohar_perme", {}),
        ("ederer2", {"method": "ederer2"}),
        ("pohar_perme_period_2008_2012", {"period": (2008, 2012)}),
        ("ederer2_age_standardised", {"method": "ederer2", "standard": "icss1"}),
    ],
)
def test_popepi(key, options):
    answers = json.loads(reference_path("expected.json").read_text())
    data = reference_data("rectal_cancer.csv"), reference_path("population_rates.csv")
    with pytest.warns(ss.DataWarning, match="16 with no follow-up"):
        found = ss.registry.net_survival(*data, **REGISTRY, event="status > 0", years=10, **options)
    rows = found.at(answers[key]["years"])
    assert found.n == answers["n"]
    assert_close(rows["survival"], answers[key]["estimate"], rtol=0, atol=0.002)
    assert_close(rows["std_err"], answers[key]["std_err"], rtol=0.02)


def test_pohar_perme_recovers_the_simulated_truth(tmp_path):
    write_registry(tmp_path / "parts", rows=100_000, seed=3, partition_by=["site"])
    write_population(tmp_path / "rates.csv")
    found = ss.registry.net_survival(
        tmp_path / "parts", tmp_path / "rates.csv", **REGISTRY, event="died", group_by="site", margins=True
    ).at(5)
    rows = pl.read_parquet(tmp_path / "parts")
    truth = rows.group_by("site").agg(pl.mean("true_net_survival")).sort("site")["true_net_survival"]
    truth = np.append(truth, rows["true_net_survival"].mean())
    assert (np.abs(found["survival"] - truth) < 3 * found["std_err"]).all()
    assert (truth - found["observed"] > 3 * found["std_err"]).all()  # ignoring other causes would not pass


def test_margins_are_the_analyses_of_their_rows(patients, population):
    table = net(patients, population, years=2, group_by=["site", "sex"], margins=True).at([1, 2])
    assert table.height == 4 * 3 * 2
    assert table.row(-1)[:2] == (None, None)
    for site, sex in [("lung", "F"), ("lung", None), (None, "M"), (None, None)]:
        chosen = [pl.col(name) == value for name, value in [("site", site), ("sex", sex)] if value]
        rows = table.filter(pl.col("site").eq_missing(site), pl.col("sex").eq_missing(sex))
        assert_columns(rows, net(patients.filter(True, *chosen), population, years=2).at([1, 2]), SAME)


def test_standardising_takes_the_weighted_mean(patients, population):
    age = "date_sub('year', birth, start)"
    parts = net(patients, population, years=2, group_by=f"({age} >= 45)::INT + ({age} >= 70)::INT").at(2)
    weights = np.array([0.5, 0.2, 0.3])
    for standard in ({15: 5, 45: 2, 70: 3}, pl.DataFrame({"age": [70, 15, 45], "weight": [3, 5, 2]})):
        found = net(patients, population, years=2, standard=standard).at(2)
        assert_close(found["survival"], weights @ parts["survival"].to_numpy(), SAME)
        assert_close(found["std_err"] ** 2, weights**2 @ parts["std_err"].to_numpy() ** 2, SAME)


def test_what_cannot_be_estimated_is_null_with_a_reason(patients, population):
    with pytest.warns(ss.DataWarning, match="age under 30, where the standard begins"):
        found = net(patients, population, standard={30: 1, 100: 1}).at([0, 1, 6])
    assert found["survival"].to_list() == [1, None, None]
    assert found["reason"].to_list() == [None, "no one aged 100 and over at risk at 0 years", "beyond the horizon"]
    table = net(patients, population, years=7).table
    assert table["survival"].is_null().equals(table["n_risk"] == 0)
    assert table["reason"].is_null().equals(table["n_risk"] > 0)


def test_survival_above_one_and_between_breaks(patients):
    flat = pl.DataFrame({"year": [2000], "age": [0], "rate": [0.1]})
    with pytest.warns(ss.DataWarning, match="100% of the follow-up lies past the population table's last age or year"):
        found = net(patients, flat, event="false", match=None)
    times = np.array([0, 0.3, 5])
    assert_columns(found.at(times), {"survival": np.exp(0.1 * times), "crude_other": 0.1 * times}, SAME)
    assert found.n_beyond_table == patients.height
    with pytest.warns(ss.DataWarning, match="past the population table"):
        assert net(patients, flat.with_columns(rate=0.5), match=None).at(1)["lower"][0] > 1


def test_the_same_by_other_routes(patients, population, any_blocks):
    repeated = patients[np.repeat(np.arange(patients.height), patients["w"])].reverse()
    expected = net(repeated, population).table
    probabilities = population.select("year", "age", gender=pl.col("sex") == "M", survival=(-pl.col("rate")).exp())
    retyped = patients.with_columns(pl.col("birth").cast(pl.String), pl.col("end").cast(pl.Datetime))
    assert_columns(net(retyped, probabilities, weights="w", match={"gender": "(sex = 'M')::INT"}).table, expected, SAME)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.filter(sex="F"), "no rows for sex = M. It has sex = F"),
        (lambda p: p.filter(pl.col("year") > 2000), r"no row for sex = \w, year = 2000, age = \d+"),
        (lambda p: p.filter(pl.col("age") != 61), r"no row for sex = \w, year = \d+, age = 61"),
        (lambda p: pl.concat([p, p.head(1)]), "duplicated .* such as sex = F, year = 2000, age = 0"),
        (lambda p: p.with_columns(pl.col("rate") * 1e5), "rate must be per person-year"),
        (lambda p: p.with_columns(pl.col("age") + 0.5), "whole years"),
        (lambda p: p.with_columns(rate=pl.when(pl.col("age") < 90).then("rate")), "18 with missing rate"),
        (lambda p: p.drop("rate"), "In the population table: .* no column 'rate'"),
    ],
)
@pytest.mark.parametrize("estimator", ["net_survival", "smr"])
def test_faults_of_the_population_table(patients, population, estimator, change, message):
    with pytest.raises(ss.DataError, match=message):
        getattr(ss.registry, estimator)(patients, change(population), **DATES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "end", "end": "start"}, r"end 'start' is before start 'end' in 150 rows .*2000-01-01 < 2005-02-28"),
        ({"birth": "end"}, "start 'start' is before birth 'end'"),
        ({"birth": "DATE '1850-01-01'"}, "more than 125 years"),
        ({"end": "DATE '9999-12-31'"}, "outside the years .*9999-12-31"),
        ({"end": "strftime(\"end\", '%d/%m/%Y')"}, "is not a date in 150 rows"),
        ({"end": "strftime(\"end\", '%d/%m/%y')"}, "is not a date in 150 rows"),
        ({"start": "year(start)"}, "which is not a date"),
        ({"birth": None}, "Give birth, the date of birth, or age"),
        ({"match": None}, "is a column missing from match"),
        ({"period": (1990, 1991)}, "No one is followed"),
        ({"period": (2005, 2001)}, "before it begins"),
        ({"period": 2005}, "first and the last year"),
        ({"standard": "icss4"}, "standard must be one of"),
        ({"margins": True}, "give group_by"),
        ({"years": 0}, "years must be"),
        ({"width": 30}, "width is in years"),
    ],
)
def test_refusals(patients, population, options, message):
    with pytest.raises(ss.DataError, match=message):
        net(patients, population, **options)


def test_the_plot_has_a_curve_for_each_group_and_margin(patients, population):
    found = net(patients, population, years=3, group_by="sex", margins=True)
    ax = found.plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["F", "M", "All"]
    assert_close([line.get_ydata()[-1] for line in ax.lines], found.at(3)["survival"], SAME)
