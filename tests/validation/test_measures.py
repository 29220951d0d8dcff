"""Measures of a column of predictions: against R, against sums over all pairs, and against finite differences."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql import validation
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, r_answers
from tests.support.doors import through

TIMES = [5, 12, 25.5]
A, RIVAL = (["0.5 * a", "0.8 * a", "a"], ["0.5 * b", "0.8 * b", "b"])
# riskRegression linearises the curve of censoring as Nelson and Aalen's, where survsql differentiates the product.
OTHER_LINEARISATION = 5e-3


def answers():
    return r_answers("validation")


@pytest.mark.parametrize(
    ("name", "score", "options"),
    [
        ("uno", "a", {"method": "uno"}),
        ("uno_tau", "b", {"method": "uno", "tau": 20}),
        ("uno_strata", "a", {"method": "uno", "strata": "site"}),
        ("uno_repeated", "a", {"method": "uno", "weights": "w"}),
        ("harrell_tau", "b", {"tau": 20}),
    ],
)
def test_concordance_agrees_with_r(rows, name, score, options):
    assert_columns(validation.concordance(rows, "time", "event", score, **options).table, answers()[name])


@pytest.mark.parametrize("method", ["harrell", "uno"])
def test_the_paired_difference_of_concordances_agrees_with_r(rows, method):
    found = validation.concordance(rows, "time", "event", "a", against="b", method=method)
    assert_columns(found.table, answers()["paired"][method])


def test_a_score_with_the_wrong_sign_is_below_one_half(rows):
    found = validation.concordance(rows, "time", "event", "-a", method="uno")
    assert_close(found.estimate, 1 - answers()["uno"]["estimate"])


@pytest.mark.parametrize(
    ("name", "outcome", "options"),
    [
        ("exact", ("exact", "event"), {}),
        ("tied", ("time", "event"), {}),
        ("repeated", ("time", "event"), {"weights": "w"}),
        ("competing", ("time", "cause"), {"of": 1}),
    ],
)
def test_auc_and_brier_score_agree_with_riskregression(rows, name, outcome, options):
    expected = answers()["score"][name]
    auc = validation.auc(rows, *outcome, "a", times=TIMES, against=RIVAL, **options).table
    brier = validation.brier_score(rows, *outcome, A, times=TIMES, against=RIVAL, **options).table
    for table, part in ((auc, "auc"), (brier, "brier")):
        assert_columns(table, expected[part])
        assert_columns(table, expected[f"{part}_errors"], OTHER_LINEARISATION)


def inverse_weights(time, cause, weight, horizon):
    """1 / G(T-) for every row, and each row's weight at the horizon, with events before censorings."""
    steps = np.unique(time[cause == 0])
    at_risk = ((time > steps[:, None]) | ((time == steps[:, None]) & (cause == 0))) @ weight
    factors = 1 - ((time == steps[:, None]) & (cause == 0)) @ weight / at_risk
    before = 1 / np.where(steps < time[:, None], factors, 1).prod(axis=1)
    return before, np.where(time > horizon, 1 / factors[steps <= horizon].prod(), before * (cause > 0))


def by_pairs(rows, weight, horizons=(5, 12)):
    """At the last horizon the AUC, the Brier score and the scaled score; then the integrated score."""
    time, cause, risk = (rows[name].to_numpy() for name in ("time", "cause", "b"))
    scores = []
    for horizon in horizons:
        w, case = weight * inverse_weights(time, cause, weight, horizon)[1], (time <= horizon) & (cause == 1)
        scores.append(w @ (case - risk) ** 2 / w.sum())
    pairs, mean = np.outer(w * case, w * ~case), w @ case / w.sum()
    auc = (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum() / pairs.sum()
    return np.array([auc, scores[-1], 1 - scores[-1] / (mean * (1 - mean)), np.mean(scores)])


def test_standard_errors_are_the_derivatives_by_each_cluster(rows, any_blocks):
    rows = rows.head(120).with_columns(pl.col("id") % 30)
    weight, options = rows["sw"].to_numpy(), {"of": 1, "cluster": "id", "sampling_weights": "sw", "times": [5, 12]}
    moved = [weight * (rows["id"].to_numpy() == cluster) * 1e-5 for cluster in range(30)]
    slopes = np.array([by_pairs(rows, weight + step) - by_pairs(rows, weight - step) for step in moved]) / 2e-5
    auc = validation.auc(rows, "time", "cause", "b", **options).table
    brier = validation.brier_score(rows, "time", "cause", ["b", "b"], **options)
    last = brier.table.row(1, named=True)
    assert_close([auc["auc"][1], last["brier"], last["explained"], brier.integrated], by_pairs(rows, weight), SAME)
    errors = [auc["std_err"][1], last["std_err"], last["explained_std_err"], brier.integrated_std_err]
    assert_close(errors, np.sqrt((slopes**2).sum(axis=0)))


def test_unos_concordance_with_competing_risks_is_the_sum_over_pairs(rows, any_blocks):
    time, cause, risk, weight = (rows[name].to_numpy() for name in ("time", "cause", "b", "sw"))
    inverse = inverse_weights(time, cause, weight, 0)[0]
    later = (time > time[:, None]) | ((time == time[:, None]) & (cause != 1))
    second = np.where(later, inverse[:, None], inverse * (cause == 2)) * weight
    pairs = (weight * inverse * (cause == 1) * (time <= 30))[:, None] * second
    right = pairs * (np.sign(risk[:, None] - risk) + 1) / 2
    estimate = right.sum() / pairs.sum()
    excess = (right - estimate * pairs) / pairs.sum()
    found = validation.concordance(rows, "time", "cause", "b", method="uno", tau=30, of=1, sampling_weights="sw")
    assert_close([found.estimate, found.std_err], [estimate, np.linalg.norm(excess.sum(0) + excess.sum(1))], SAME)


@pytest.mark.thorough
def test_splitting_follow_up_changes_nothing(rows, any_blocks):
    whole = rows.with_row_index("subject").with_columns(entry=0.0, cut=(pl.col("time") / 2).floor())
    halves = [whole.filter(pl.col("cut") > 0).with_columns(time="cut", event=0), whole.with_columns(entry="cut")]
    split, options = pl.concat(halves, how="vertical_relaxed"), {"times": 12, "cluster": "subject"}
    for measure in (validation.auc, validation.brier_score):
        expected = measure(whole, "time", "event", "a", **options).table
        assert_columns(measure(split, "time", "event", "a", entry="entry", **options).table, expected, SAME)


def test_those_censored_when_the_study_closes_are_event_free(rows):
    closed = validation.auc(rows, "least(time, 12)", "event = 1 AND time <= 12", "a", times=12).table
    later = validation.auc(rows, "time + 0.5 * (event = 0 AND time = 12)::INTEGER", "event", "a", times=12).table
    assert_columns(closed, later, SAME)


def test_risk_groups_agree_with_survfit(rows, any_blocks):
    found = validation.calibration(rows, "time", "event", "a", times=12, bins=4).grouped().table
    assert_columns(found, {**answers()["groups"], "n": [100] * 4})


def test_net_benefit_with_competing_risks_agrees_with_survfit(rows, any_blocks):
    found = validation.net_benefit(rows, "time", "cause", "a", of=1, times=12, thresholds=[0.1, 0.3, 0.6, 0.999])
    assert_close(found.table["net_benefit"], [*answers()["competing_benefit"], 0])


@pytest.mark.thorough
def test_the_slope_with_competing_risks_is_fine_and_grays(rows):
    found = validation.calibration(rows, "time", "cause", "a", of=1, times=12, bins=1, weights="w").table
    cut = rows.with_columns(pl.col("cause") * (pl.col("time") <= 12), u=(-(1 - pl.col("a")).log()).log())
    expected = ss.fine_gray(cut, "least(time, 12)", "cause", "u", of=1, weights="w").table
    assert_columns(found, {"slope": expected["coef"], "slope_std_err": expected["std_err"]})


@pytest.mark.parametrize("method", ["auc", "calibration", "net_benefit"])
@pytest.mark.parametrize("strata", [None, pytest.param("site", marks=pytest.mark.thorough)])
def test_a_fit_gives_what_its_predictions_give(rows, method, strata):
    fit = ss.cox(rows, "time", "event", "x + arm", strata=strata)
    expected = getattr(validation, method)(rows, "time", "event", f"1 - {fit.to_sql('survival', 12)}", times=12)
    assert_columns(getattr(fit, method)(times=12).table, expected.table)


def test_a_fits_brier_score_takes_either_convention(rows):
    fit = ss.cox(rows, "time", "event", "x")
    for at_horizon in ("unknown", "event-free"):
        risk, options = f"1 - {fit.to_sql('survival', 12)}", {"times": 12, "at_horizon": at_horizon}
        expected = validation.brier_score(rows, "time", "event", risk, **options).table
        assert_columns(fit.brier_score(limits=True, **options).table, expected)


def test_columns_follow_their_times_in_any_order(rows):
    found = validation.brier_score(rows, "time", "event", A[::-1], times=TIMES[::-1]).table
    assert_close(found["brier"], answers()["score"]["tied"]["brier"]["brier"])


def test_groups_are_scored_apart(rows):
    found = validation.auc(rows, "time", "event", "a", times=12, group_by="z").table
    alone = validation.auc(rows.filter(z=1), "time", "event", "a", times=12).table
    assert_columns(found.filter(z=1), alone, SAME)


def test_what_is_undefined_is_null():
    assert validation.auc(B, "t", "e", "x", times=[0.5, 8]).table["auc"].to_list() == [None, None]
    flat = validation.calibration(B, "t", "e", "0.5", times=4)
    assert flat.table.select("expected", "slope", "ici").row(0) == (0.5, None, None)
    assert validation.auc(B, "t", "e", "x", against="x", times=4).table["p_value"][0] is None
    with pytest.warns(ss.DataWarning, match="exactly 0 or 1"):
        validation.calibration(B, "t", "e", "x", times=4)


@pytest.mark.parametrize("measure", [validation.brier_score, validation.calibration, validation.net_benefit])
def test_bad_input_is_refused(rows, measure):
    for risk, options, message in [
        ("100 * a", {"times": 12}, r"risk '100 \* a' is outside 0 to 1"),
        ("a", {"times": 365}, "beyond the last follow-up"),
        ("a", {"times": [5, 12]}, "one column for each time"),
        ("a", {"times": 12, "of": 3}, "No row has the cause 3"),
    ]:
        with pytest.raises(ss.DataError, match=message):
            measure(rows, "time", "event", risk, **options)


@pytest.mark.parametrize("door", ["sql", "cli"])
@pytest.mark.thorough
def test_every_door_gives_rs_answers(rows, door):
    outcome = {"time": "time", "event": "event"}
    found = through(door, "validate-concordance", rows, **outcome, score="a", against="b", method="uno")
    assert_columns(found, answers()["paired"]["uno"])
    found = through(door, "validate-auc", rows, **outcome, score="a", times=TIMES)
    assert_close(found["auc"], answers()["score"]["tied"]["auc"]["auc"])
    three = rows.with_columns(a5=0.5 * pl.col("a"), a12=0.8 * pl.col("a"))
    found = through(door, "validate-brier-score", three, **outcome, risk=["a5", "a12", "a"], times=TIMES)
    assert_close(found["brier"], answers()["score"]["tied"]["brier"]["brier"])
    found = through(door, "validate-calibration-groups", rows, **outcome, risk="a", times=[12], bins=4)
    assert_columns(found, answers()["groups"])
    options = {"time": "time", "event": "cause", "of": 1, "times": [12], "thresholds": [0.1, 0.3, 0.6]}
    found = through(door, "validate-net-benefit", rows, risk="a", **options)
    assert_close(found["net_benefit"], answers()["competing_benefit"])


def test_the_slope_with_competing_risks_allows_for_late_entry(rows):
    found = validation.calibration(rows, "time", "cause", "a", of=1, times=12, bins=1, entry="entry").table
    cut = rows.with_columns(pl.col("cause") * (pl.col("time") <= 12), u=(-(1 - pl.col("a")).log()).log())
    expected = ss.fine_gray(cut, "least(time, 12)", "cause", "u", of=1, entry="entry", where="entry < 12").table
    assert_columns(found, {"slope": expected["coef"]})


def test_a_concordance_beyond_follow_up_is_refused(rows):
    with pytest.raises(ss.DataError, match="tau is 365, which is beyond the last follow-up"):
        validation.concordance(rows, "time", "event", "a", method="uno", tau=365)
