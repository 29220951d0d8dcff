"""The diagnostics against print, algebra and awkward inputs. Those against R are in test_diagnostics.py."""

import pickle

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.data.rows import row_values
from survsql.engine import blocks, tuning
from survsql.errors import quiet
from survsql.models.cox.checks import time_grid
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, simulated
from tests.support.reference import reference_data, reproduces

UIS = "age + becktota + fp1 + fp2 + ivhx_3 + race + treat + site + age:site + race:site"


@pytest.fixture(scope="module")
def uis():
    x = (pl.col("ndrugtx") + 1) / 10
    rows = reference_data("uis.csv").drop_nulls().with_columns(fp1=1 / x, fp2=x.log() / x, ivhx_3=pl.col("ivhx") == 3)
    # The entries part equal risk scores by their order in the file. This offset does so, and is too small to show.
    rows = rows.cast({"ivhx_3": int}).with_columns(order=pl.int_range(pl.len()) * 1e-11)
    return ss.cox(rows, "time", "censor", UIS, offset="order", ties="breslow")


def test_rossi_correlation_tests():
    rossi = reference_data("rossi.csv")
    test = ss.cox(rossi, "week", "arrest", "fin + age + race + wexp + mar + paro + prio").ph_test(method="correlation")
    terms = test.table[:-1]
    ours = {"rho": terms["rho"], "chisq": terms["statistic"], "p": terms["p_value"]}
    reproduces("rossi_zph", {**ours, "global_chisq": test.statistic, "global_p": test.p_value})
    fit = ss.cox(rossi, "week", "arrest", "fin + prio", strata=["age > 20", "age > 25", "wexp"])
    test = fit.ph_test(method="correlation")
    reproduces("rossi_zph_stratified", {"global_chisq": test.statistic, "global_p": test.p_value})


def test_uis_average_variance(uis):
    test = uis.ph_test("log", method="correlation")
    by_term = dict(zip([name.replace(":", "_") for name in uis.terms], test.table["statistic"], strict=False))
    reproduces("ph_test_average_variance", {"chisq": by_term, "global": test.statistic})


def test_whas500_quintiles():
    rows = reference_data("whas500.csv").with_row_index().filter(pl.col("index") != 415)
    formula = "I((bmi / 10)^2) + I((bmi / 10)^3) + age * gender + hr + diasbp + chf"
    table = ss.cox(rows, "lenfol", "fstat", formula, ties="breslow").goodness_of_fit(5).table
    named = table.rename({"upper_score": "upper_risk_score", "n": "count", "p_value": "p"}).drop("group")
    reproduces("whas500_gof_quintiles", named.to_dict())


def test_uis_gronnesby_borgan(uis):
    effects = uis.residuals("partial").pl().to_numpy() - uis.residuals().pl().to_numpy()
    scores = np.sort(effects.sum(axis=1) + np.arange(575) * 1e-11)
    # The entry rounds each group's last rank down, where the default rounds it up.
    last = 575 * np.arange(1, 10) // 10
    breaks = (scores[last - 1] + scores[last]) / 2
    score, ratio = (uis.goodness_of_fit(breaks=breaks, method=method) for method in ("score", "likelihood-ratio"))
    ours = {"score": score.statistic, "p": score.p_value, "lr": ratio.statistic, "r2": uis.r_squared()}
    reproduces("gronnesby_borgan", ours | score.table.select("observed", "expected").to_dict())


def test_uis_likelihood_displacement(uis):
    ld, lmax = (uis.residuals(kind, keys="id").order("residual DESC").pl() for kind in ("displacement", "lmax"))
    scores = uis.residuals("score").pl().to_numpy()
    vector = np.linalg.eigh(scores @ uis.covariance @ scores.T).eigenvectors[:, -1]
    signed = np.sign(vector) * uis.residuals("lmax").pl()["residual"].to_numpy() @ scores
    ours = {"ld_id": ld["id"][:5], "ld": ld["residual"][:5], "lmax_id": lmax["id"][:5], "lmax": lmax["residual"][:5]}
    reproduces("likelihood_displacement", {**ours, "eigenvalue": signed @ uis.covariance @ signed})


@pytest.mark.parametrize("transform", ["rank", "identity"])
def test_the_correlation_form_follows_from_the_scaled_residuals(transform, any_blocks):
    rows = simulated()[np.repeat(np.arange(400), simulated()["w"])]
    model = {"formula": "x + z", "entry": "entry", "strata": "site"}
    fit = ss.cox(rows, "time", "event", **model)
    scaled = fit.residuals("scaled-schoenfeld", keys="time").pl()
    g = (scaled["time"].rank() if transform == "rank" else scaled["time"]).to_numpy()
    g, r = g - g.mean(), scaled.select("x", "z").to_numpy()
    expected = {
        "statistic": (g @ r) ** 2 / (len(g) * np.diag(fit.covariance) * (g @ g)),
        "rho": np.corrcoef(g, r.T)[0, 1:],
    }
    weighted = ss.cox(simulated(), "time", "event", **model, weights="w")
    assert_columns(weighted.ph_test(transform, method="correlation").table[:-1], expected)


def direct_score_process(rows, fit, draws):
    """The process and its simulated maxima, event by event, with Efron's ties."""
    x, beta = rows.select("x", "z").to_numpy(), fit.table["coef"].to_numpy()
    time, entry, event, site = (rows[name].to_numpy() for name in ("time", "entry", "event", "site"))
    residuals, information, events = [], [], np.flatnonzero(event)[np.argsort(time[event == 1], kind="stable")]
    for i in events:
        risk = np.exp(x @ beta) * (site == site[i]) * (entry < time[i]) * (time >= time[i])
        tied = (risk > 0) & (time == time[i]) & (event == 1)
        seen = [risk * (1 - tied * k / tied.sum()) for k in range(tied.sum())]
        residuals.append(x[i] - np.mean([np.average(x, 0, weight) for weight in seen], 0))
        information.append(np.mean([np.cov(x.T, aweights=weight, ddof=0) for weight in seen], 0))
    ends, scale = np.flatnonzero(np.diff(time[events], append=np.inf)), np.sqrt(np.diag(fit.covariance))
    walk = np.cumsum(np.array(residuals)[:, :, None] * draws[: len(events), None], 0)[ends]
    paths = walk - np.cumsum(information, 0)[ends] @ fit.covariance @ walk[-1]
    return np.cumsum(residuals, 0)[ends] * scale, paths * scale[:, None]


def test_the_simulated_check_agrees_with_a_draw_for_each_event(any_blocks):
    fit = ss.cox(simulated(), "time", "event", "x + z", entry="entry", strata="site")
    observed, paths = direct_score_process(simulated(), fit, np.random.default_rng(1).standard_normal((400, 10_000)))
    check = fit.cumulative_residuals(10_000)
    assert_close(check._process.observed, observed, atol=1e-8)
    maxima = np.abs(paths).max(axis=0)
    # Four standard errors of the difference between two simulations.
    assert_close(check.table["p_value"], (maxima >= np.abs(observed).max(axis=0)[:, None]).mean(axis=1), 0, 0.028)
    assert_close(check._process.maxima.mean(axis=1), maxima.mean(axis=1), 0, 4 * maxima.std() * np.sqrt(2e-4))


def test_the_simulated_check_depends_on_its_seed_alone(monkeypatch, request):
    monkeypatch.setattr(time_grid, "MOST_TIMES", 40)

    def check(rows, seed=3, **options):
        return ss.cox(rows, "exact", "event", "x + z", entry="entry", **options).cumulative_residuals(200, seed=seed)

    first = check(simulated(), weights="w")
    assert "at 40 quantiles" in repr(first)
    assert not first.table.equals(check(simulated(), seed=4, weights="w").table)
    request.getfixturevalue("tiny_blocks")
    assert_columns(check(simulated()[np.repeat(np.arange(400), simulated()["w"])].reverse()).table, first.table)


def test_residuals_keep_order_and_keys_and_skip_dropped_rows(any_blocks):
    rows = simulated().with_row_index("residual").with_columns(
        pl.col("arm").cast(pl.Enum(["c", "b", "a"])),
        x=pl.when(pl.col("residual") >= 100).then("x"),
        note=pl.when(pl.col("z") == 1).then(pl.lit("one")),
    )  # fmt: skip
    with quiet():
        fit = ss.cox(rows, "time", "event", "x", strata="id")
    found = fit.residuals(keys=["residual", "note", "arm", "age + 1"])
    assert found.columns == ["residual_key", "note", "arm", "age + 1", "residual"]
    assert found.types[2].id == "enum"
    assert found.pl().select("residual_key", "note").rows() == rows[100:].select("residual", "note").rows()
    assert_close(
        found.pl()["residual"], ss.cox(rows[100:], "time", "event", "x", strata="id").residuals().pl()["residual"]
    )


def test_residuals_are_in_source_order_when_the_join_to_the_strata_is_not(monkeypatch):
    query = row_values.block_query
    expected = (fit := ss.cox(simulated(), "time", "event", "x", strata="site")).residuals(keys="age").pl()
    monkeypatch.setattr(row_values, "block_query", lambda *a: (f"{(q := query(*a))[0]} ORDER BY code, time", q[1]))
    assert_columns(fit.residuals(keys="age").pl(), expected, SAME)


@pytest.mark.parametrize(
    "method", ["residuals", "ph_test", "cumulative_residuals", "goodness_of_fit", "plot_residuals"]
)
def test_a_changed_source_is_refused(method):
    con = duckdb.connect()
    con.from_arrow(B.to_arrow()).create("b")
    fit = ss.cox("b", "t", "e", "x", connection=con)
    con.execute("UPDATE b SET x = 1 WHERE t = 2")
    with pytest.raises(ss.DataError, match="source has changed"):
        getattr(fit, method)()


def test_an_aliased_column_is_null_and_changes_nothing_else():
    plain = ss.cox(simulated(), "time", "event", "x + z")
    with quiet():
        fit = ss.cox(simulated().with_columns(y=2 * pl.col("x"), z=pl.col("z") + 1e6), "time", "event", "x + y + z")
    for kind in ("score", "scaled-schoenfeld", "dfbetas"):
        found = fit.residuals(kind).pl()
        assert_columns(found, plain.residuals(kind).pl())
        assert found["y"].is_null().all()
    assert_columns(fit.residuals("lmax").pl(), plain.residuals("lmax").pl())
    for check in (
        lambda f: f.ph_test(),
        lambda f: f.ph_test(method="correlation"),
        lambda f: f.cumulative_residuals(50),
    ):
        assert_columns(check(fit).table.filter(pl.col("term") != "y"), check(plain).table)
        assert check(fit).table.filter(term="y")["p_value"].to_list() == [None]
    assert_close(fit.goodness_of_fit().statistic, plain.goodness_of_fit().statistic)


@pytest.mark.parametrize("method", ["score", "correlation"])
def test_one_event_time_shows_no_trend(method):
    fit = ss.cox(B, "greatest(t, 2)", "t < 3", "x")
    assert fit.ph_test(method=method).table.select("statistic", "df", "p_value").rows() == [(None, 0, None)] * 2
    assert fit.cumulative_residuals(20).table["p_value"].to_list() == [None]


def test_a_huge_risk_that_enters_late_changes_no_other_residual(any_blocks):
    rows = simulated().select("entry", "time", "event", "x", off=0.0)
    giant = pl.DataFrame({"entry": [100], "time": [101], "event": [0], "x": [0.0], "off": [60.0]})
    plain, fit = (
        ss.cox(r, "time", "event", "x", entry="entry", offset="off") for r in (rows, pl.concat([rows, giant]))
    )
    for kind in ("martingale", "score"):
        assert_close(fit.residuals(kind).pl().to_series(), [*plain.residuals(kind).pl().to_series(), 0], SAME)
    assert_columns(fit.ph_test().table, plain.ph_test().table, SAME)


def test_with_no_covariates_the_expected_events_are_the_nelson_aalen_estimate():
    fit = ss.cox(B, "t", "e", "1")
    assert_close(fit.residuals("cox-snell").pl()["residual"], np.cumsum(B["e"].to_numpy() / np.arange(8, 0, -1)), SAME)
    with pytest.raises(ss.DataError, match="at least one estimated coefficient"):
        fit.ph_test()


def test_fits_whose_score_is_not_zero_and_loaded_ones_are_refused(tmp_path):
    with pytest.raises(ss.DataError, match="Firth"):
        ss.cox(B, "t", "e", "x", firth=True).ph_test()
    ss.cox(B, "t", "e", "x").save(tmp_path / "fit.json")
    with pytest.raises(ss.DataError, match="saved model has none"):
        ss.load(tmp_path / "fit.json").residuals()


def test_what_ph_test_asks_of_the_blocks_can_be_sent_to_them(monkeypatch):
    fit = ss.cox(simulated(), "time", "event", "x + z", entry="entry", strata="site")
    options = [{}, {"transform": "rank", "method": "correlation"}]
    expected, original = [fit.ph_test(**each).table for each in options], blocks.Blocks.sum

    def sent(self, function):
        of_engine = getattr(function, "func", function).__module__.startswith("survsql.engine")
        return original(self, function if of_engine else pickle.loads(pickle.dumps(function)))

    monkeypatch.setattr(blocks.Blocks, "sum", sent)
    for each, table in zip(options, expected, strict=True):
        assert_columns(fit.ph_test(**each).table, table, SAME)


@pytest.mark.parametrize("kind", ["partial", "scaled-schoenfeld", "score", "lmax"])
def test_what_finishes_residuals_can_be_sent_to_the_rows(kind, monkeypatch):
    fit, original = ss.cox(B, "t", "e", "x"), row_values.KeyedRows.relation
    expected = fit.residuals(kind).pl()

    def sent(self, values, finish, names):
        return original(self, values, pickle.loads(pickle.dumps(finish)), names)

    monkeypatch.setattr(row_values.KeyedRows, "relation", sent)
    assert_columns(fit.residuals(kind).pl(), expected, SAME)


def test_groups_that_the_model_already_has_give_no_test():
    found = ss.cox(simulated(), "time", "event", "arm").goodness_of_fit()
    assert (found.statistic, found.df, found.p_value) == (None, 0, None)
    assert_close(found.table["expected"], found.table["observed"])


def test_an_infinite_coefficient_allows_only_martingale_residuals():
    with quiet():
        fit = ss.cox(pl.DataFrame({"t": range(1, 7), "x": [1, 1, 1, 0, 0, 0]}), "t", "true", "x")
    assert_close(fit.residuals().pl()["residual"], [2 / 3, 1 / 6, -5 / 6] * 2, atol=1e-6)
    for check in (fit.ph_test, fit.goodness_of_fit, lambda: fit.residuals("dfbeta")):
        with pytest.raises(ss.DataError, match="needs finite estimates"):
            check()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.residuals("pearson"), "kind must be one of"),
        (lambda fit: fit.residuals(keys="idd"), "no column 'idd'"),
        (lambda fit: fit.ph_test("log"), "event at 0"),
        (lambda fit: fit.cumulative_residuals(), "cannot check a fit with cluster"),
        (lambda fit: fit.cumulative_residuals(0), "simulations must be"),
        (lambda fit: fit.goodness_of_fit(1), "groups must be"),
        (lambda fit: fit.goodness_of_fit(breaks=[1, 0]), "increasing"),
        (lambda fit: fit.goodness_of_fit(breaks=[99]), "one group"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ss.DataError, match=message):
        call(ss.cox(simulated(), "time - 1", "event", "x", cluster="id"))


def test_the_work_of_a_clustered_fit_and_its_checks_is_linear(monkeypatch):
    """Work is the rows that go into the functions of a block, and the numbers that come out."""
    for name, size in {"BLOCK_ROWS": 500, "BAND_SLOTS": 256, "SAMPLE_ROWS": 8, "MOST_CELLS": 0}.items():
        monkeypatch.setattr(tuning, name, size)
    counts, original = [], blocks.Blocks.map

    def size(value):
        parts = value.values() if isinstance(value, dict) else value if isinstance(value, tuple | list) else None
        return np.size(value) if parts is None else sum(map(size, parts))

    def counting(self, function):
        counts.append(self.n_rows)
        for value in original(self, function):
            counts.append(size(value))
            yield value

    monkeypatch.setattr(blocks.Blocks, "map", counting)

    def work(n):
        random = np.random.default_rng(0)
        x, entry = random.normal(size=n), random.random(n)
        rows = pl.DataFrame({"id": np.arange(n) // 2, "x": x, "s": entry, "t": entry + random.exponential(np.exp(-x))})
        counts.clear()
        fit = ss.cox(rows, "t", "true", "x", entry="s", cluster="id")
        assert fit.ph_test().p_value > 0.001
        assert abs(fit.residuals().pl()["residual"].sum()) < 1e-8
        return sum(counts)

    assert 7 < work(10_000) / work(1_000) < 13
