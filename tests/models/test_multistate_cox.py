"""Cox models of transitions: against R, against the definitions of their predictions, and with bad input."""

import functools
import itertools

import numpy as np
import polars as pl
import pytest
from scipy.linalg import expm

import survsql as ss
from survsql.models.multistate.forward import Forward
from survsql.models.multistate.jumps import Jumps
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import ANSWERS, r_answers, simulated
from tests.support.doors import through

PATHS = pl.read_csv(ANSWERS / "paths.csv").with_columns(z=(pl.col("arm") == "b").cast(pl.Int64))
OPTIONS = {"id": "id", "entry": "start", "censored": "none", "initial": "first"}
STATES, MOVES = ["dead", "ill", "well"], [(1, 0), (1, 2), (2, 0), (2, 1)]
NEW = pl.DataFrame({"x": [0.5, -1], "z": [1, 0], "site": ["south", "north"]})
TIMES = [3, 10, 25]
FITS = {
    "separate": {},
    "breslow": {"ties": "breslow"},
    "robust": {"cluster": "id"},
    "weighted": {"sampling_weights": "sw", "ties": "breslow"},
    "reset": {"clock": "reset"},
}


def fit(rows=PATHS, formula="x + z", **options):
    return ss.multistate_cox(rows, "stop", "to", formula, **OPTIONS | options)


@functools.cache
def fitted(case):
    return fit(**FITS[case])


@functools.cache
def causes():
    return ss.multistate_cox(simulated(), "exact", "cause", "x + z", of=1)


def from_well(model, **options):
    return model.probabilities(NEW, TIMES, from_state="well", **options).pl()


@pytest.mark.parametrize("case", FITS)
def test_coefficients_agree_with_r(case):
    found, expected = fitted(case), r_answers("multistate_cox")[case]
    assert_columns(found.table, {name: expected[name] for name in ("coef", "std_err")})
    assert_close(found.loglik, expected["loglik"])
    assert found.table.select("from_state", "to_state").rows()[::2] == [(STATES[a], STATES[b]) for a, b in MOVES]


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["robust", "reset"])
def test_blocks_and_the_order_of_rows_change_nothing(case, any_blocks):
    found = fit(PATHS.reverse(), **FITS[case])
    assert_columns(found.table, fitted(case).table)
    assert_columns(from_well(found), from_well(fitted(case)))


def test_probabilities_agree_with_r():
    r = r_answers("multistate_cox")
    assert_close(from_well(fitted("breslow"))["probability"], r["breslow"]["probability"])
    later = fitted("breslow").probabilities(NEW, TIMES, from_state="ill", after=5).pl()
    assert_close(later["probability"], r["breslow"]["from_ill_after_5"])
    product = from_well(fitted("breslow"), form="product")
    assert_close(product["probability"], r["breslow"]["product"])
    assert_close(product["probability"][:9], r["mstate"]["probability"])
    assert_close(product["std_err"][:9], r["mstate"]["std_err"], 0.15)  # their recursion is for small steps
    assert product.select("state", "time").rows()[:9] == list(itertools.product(STATES, TIMES))


def test_shared_terms_strata_and_the_test_of_proportional_hazards_agree_with_r():
    r, shared = r_answers("multistate_cox"), fit(shared=["x on * -> dead", "z"], ties="breslow")
    assert shared.table.select("from_state", "to_state", "term").rows()[2:] == [(None, "dead", "x"), (None, None, "z")]
    assert_columns(shared.table[[2, 3, 0, 1]], {name: r["shared"][name] for name in ("coef", "std_err")})
    assert_close(from_well(shared)["probability"], r["shared"]["probability"])
    assert_close(fit(formula="x", strata="arm").table["coef"], r["stratified"]["coef"])
    assert_close(fitted("separate").ph_test("identity").table["statistic"], r["separate"]["ph_test"])


def test_a_term_left_out_of_a_transition_gives_that_transitions_own_smaller_model():
    found = fit(without=["z on well -> ill", "* on ill -> *"])
    alone = ss.cox(PATHS, "stop", "\"to\" = 'ill'", "x", entry="start", where="now = 'well'")
    assert_columns(found.table.filter(to_state="ill"), alone.table, 1e-7)
    assert found.table["from_state"].unique().to_list() == ["well"]
    assert_close(found.contrast({"x on well -> ill": 2}).table["coef"], 2 * alone.table["coef"], 1e-7)


def breslow(beta, clock):
    """Each transition's jumps (4, 25) at the days 1 to 25 for x = 0.5 and z = 1, and their variances given beta."""
    start, stop = PATHS["start"].to_numpy(), PATHS["stop"].to_numpy()
    arrived = np.where(PATHS["id"].is_first_distinct(), 0, start) * (clock == "reset")
    days, x = np.arange(1, 26)[:, None], PATHS.select("x", "z").to_numpy() - [0.5, 1]
    found = []
    for (source, target), own in zip(MOVES, beta.reshape(4, 2), strict=True):
        there, moves = (PATHS["now"] == STATES[source]).to_numpy(), (PATHS["to"] == STATES[target]).to_numpy()
        risk = (there & (start - arrived < days) & (days <= stop - arrived)) @ np.exp(x @ own) + 1e-100
        events = (there & moves & (stop - arrived == days)).sum(axis=1)
        found.append((events / risk, events / risk**2))
    return np.array(found).swapaxes(0, 1)


def by_definition(jumps, clock, form):
    """From well, each state's probability on day 25 and its area by then, by following where everyone is each day."""
    hazards = np.zeros((25, 3, 3))
    for move, own in zip(MOVES, jumps, strict=True):
        hazards[:, *move] = own
    total = hazards.sum(axis=2)
    steps = np.eye(3) + hazards - total[:, :, None] * np.eye(3)
    if form == "exponential" and clock == "forward":
        steps = expm(steps - np.eye(3))
    elif form == "exponential":
        steps = hazards * (-np.expm1(-total) / (total + 1e-100))[:, :, None] + np.exp(-total)[:, :, None] * np.eye(3)
    people, area = np.zeros((26, 3)), 0  # by the day of arrival, and by state
    people[0, 2] = 1
    for day in range(1, 26):
        area = area + people.sum(axis=0)
        own = steps[day - 1 - np.arange(day) * (clock == "reset")]
        people[day] = np.einsum("ai,aij->j", people[:day], own * (1 - np.eye(3)))
        people[:day] *= np.diagonal(own, axis1=1, axis2=2)
    return np.concatenate([people.sum(axis=0), area])


@pytest.mark.parametrize("form", [pytest.param("exponential", marks=pytest.mark.thorough), "product"])
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_probabilities_times_and_their_errors_follow_their_definitions(clock, form):
    model = fitted("breslow") if clock == "forward" else fit(clock=clock, ties="breslow")
    beta, step = model.table["coef"].to_numpy(), 1e-5
    jumps, noise = breslow(beta, clock)

    def slope(higher, lower):
        return (by_definition(higher, clock, form) - by_definition(lower, clock, form)) / (2 * step)

    by_beta = np.array([slope(*(breslow(beta + s * unit, clock)[0] for s in (step, -step))) for unit in np.eye(8)])
    units = np.eye(100).reshape(100, 4, 25)[jumps.ravel() > 0]
    by_jump = np.array([slope(jumps + step * unit, jumps - step * unit) for unit in units])
    std_err = np.sqrt(noise[jumps > 0] @ by_jump**2 + np.diag(by_beta.T @ model.covariance @ by_beta))
    values, asked = by_definition(jumps, clock, form), {"from_state": "well", "form": form}
    found = model.probabilities(NEW[:1], TIMES, **asked).pl().filter(time=25)
    assert_columns(found, {"probability": values[:3], "std_err": std_err[:3]})
    found = model.time_in_state(NEW[:1], TIMES, **asked).pl().filter(tau=25)
    assert_columns(found, {"mean": values[3:], "std_err": std_err[3:]})


def test_durations_that_share_no_unit_are_rounded_with_little_loss():
    years = PATHS.with_columns(pl.col("start", "stop") / 365.25)
    found = fit(years, clock="reset", time_decimals=None).probabilities(NEW[:1], 10.5 / 365.25, from_state="well")
    assert_columns(found.pl(), from_well(fitted("reset")).filter(time=10)[:3].drop("time"), 0.05)


def test_absolute_risks_and_their_measures_agree_with_riskregression():
    r, model, times = r_answers("cause_specific"), causes(), [5, 15, 30]
    risks = model.probabilities(NEW, times, form="product").pl().filter(state="1")
    assert_close(model.table["coef"], r["coef"])
    assert_close(risks["probability"], r["risk"])
    assert_close(risks["std_err"], r["std_err"], 0.15)  # theirs is the sandwich, which agrees only in large samples
    curves = model.adjusted_curves(group_by="z", times=times, form="product")
    assert_close(1 - curves.table["survival"], r["standardised"])
    brier = model.brier_score(times=times, form="product").table
    assert_columns(brier, {name: r[name] for name in ("brier", "null_brier")})
    assert_close(model.auc(times=times).table["auc"], r["auc"], 1e-3)  # here the risks have the exponential form
    tied = ss.multistate_cox(simulated(), "time", "cause", "x + z", strata="site")
    assert_close(
        tied.probabilities(NEW, times, form="product").pl().filter(state="2")["probability"], r["tied_in_strata"]
    )


@pytest.mark.parametrize("product", [False, True])
@pytest.mark.parametrize("large", [0.3, 1, 2.5])
def test_the_slopes_of_competing_risks_are_those_of_the_product_of_matrices(product, large):
    time, target = np.array([1, 1, 1, 2, 3, 4, 4.0]), np.array([1, 2, 3, 2, 1, 1, 3])
    hazard = np.array([0.1, 0.2, 0.05, large, 0.4, 0.15, 0.25])

    def probabilities(hazard, end):
        found = np.eye(4)
        for moment in np.unique(time[time <= end]):
            step = np.zeros((4, 4), complex)
            step[0, target[time == moment]] = hazard[time == moment]
            step[0, 0] = -step[0].sum()
            found = found @ (np.eye(4) + step / max(1, -step[0, 0], key=np.real) if product else expm(step))
        return found[0]

    jumps, ends = Jumps(time, 0 * target, target, hazard[:, None]), np.array([0.5, 1, 3.5, 9])
    for end, found in zip(ends, Forward(4, 0, product).reached(jumps, ends, areas=False, slopes=True), strict=True):
        slopes = [probabilities(hazard + 1e-20j * unit, end).imag * 1e20 for unit in np.eye(7)[time <= end]]
        assert_close(found.values[0], probabilities(hazard, end).real, atol=1e-14)
        assert_close(found.slopes.ravel(), np.ravel(slopes), atol=1e-14)


def test_two_states_are_coxs_model():
    options = {"entry": "entry", "strata": "site", "offset": "off", "weights": "w"}
    both = [model(simulated(), "time", "event", "x + z", **options) for model in (ss.multistate_cox, ss.cox)]
    new = NEW.with_columns(off=0.2, since=pl.Series([2, 7]))
    for ask in (
        lambda model: model.survival(new, [0, 3, 20, 99]).pl(),
        lambda model: model.survival(new, [3, 20], after="since").pl(),
        lambda model: model.restricted_mean(new, tau=[3.5, 20]).pl(),
        lambda model: model.quantiles(new, [0.2, 0.5]).pl(),
        lambda model: model.adjusted_curves(group_by="z", times=[3, 20]).table,
        lambda model: model.adjusted_curves(group_by="z", times=3).compare_restricted_means(20),
        lambda model: model.tests().table,
    ):
        assert_columns(*map(ask, both))


def test_a_rows_sampling_weight_counts_once_for_all_its_transitions():
    rows = simulated().with_row_index("row")
    found = [ss.multistate_cox(rows, "time", "cause", "x", sampling_weights="sw", cluster=c) for c in (None, "row")]
    assert_close(found[0].covariance, found[1].covariance, SAME)


def test_a_row_that_lacks_a_covariate_still_moves_its_subject_on():
    rows = PATHS.with_columns(x=pl.when(~pl.col("id").is_first_distinct() | (pl.col("id") % 3 > 0)).then("x"))
    with pytest.warns(ss.DataWarning, match="missing x") as caught:
        found = fit(rows, "x")
    alone = ss.cox(rows.drop_nulls("x"), "stop", "\"to\" = 'dead'", "x", entry="start", where="now = 'ill'")
    assert len(caught) == 1
    assert_columns(found.table[:1], alone.table, 1e-7)


def test_predicting_from_a_later_state_does_not_change_how_the_rows_are_read():
    rows = PATHS.filter(first="well")
    found = fit(rows).for_state("dead", from_state="ill").survival(NEW, TIMES).pl()
    expected = fit(rows).probabilities(NEW, TIMES, from_state="ill").pl().filter(state="dead")
    assert_columns(found, {"survival": (1 - expected["probability"]).to_list(), "std_err": expected["std_err"]})


@pytest.mark.thorough
def test_a_stored_model_is_judged_on_its_rows_and_validated():
    model = {"time": "exact", "event": "cause", "formula": "x + z", "model": "multistate_cox", "of": "1"}
    models = through("sql", "fit", simulated(), **model).select("model")
    found = through("cli", "model-brier-score", simulated(), models=models, times=[5, 15, 30], form="product")
    assert_close(found["brier"], r_answers("cause_specific")["brier"])
    checked = ss.validation.internal(causes(), method="folds", folds=3, times=15).table.filter(measure="auc")
    assert_close(checked["apparent"], r_answers("cause_specific")["auc"][1], 1e-3)
    assert abs(checked["optimism"].item()) < 0.05


def test_rows_without_entry_follow_on_and_groups_may_repeat_ids():
    rows = PATHS.filter(pl.col("start").min().over("id") == 0)
    copies = pl.concat([rows.with_columns(copy=copy) for copy in range(4)])
    expected = fit(rows).table
    for each in fit(copies, entry=None, group_by="copy").fits.values():
        assert_columns(each.table, expected)


@pytest.mark.parametrize("case", ["separate", "reset"])
def test_a_saved_model_predicts(case, tmp_path):
    fitted(case).save(tmp_path / "model.json")
    loaded = ss.load(tmp_path / "model.json")
    assert_columns(from_well(loaded), from_well(fitted(case)), SAME)
    assert repr(loaded).splitlines()[2:] == repr(fitted(case)).splitlines()[2:]


@pytest.mark.parametrize("door", [pytest.param("sql", marks=pytest.mark.thorough), "cli"])
def test_through_the_doors(door):
    r, model = r_answers("multistate_cox"), {"time": "stop", "state": "to", "formula": "x + z", **OPTIONS}
    model |= {"ties": "breslow"}
    found = through(door, "multistate-cox", PATHS, **model, shared=["x on * -> dead", "z"])
    assert_close(found["coef"].gather([2, 3, 0, 1]), r["shared"]["coef"])
    found = through(door, "multistate-cox-probabilities", PATHS, **model, newdata=NEW, times=TIMES, from_state="well")
    assert_close(found["probability"], r["breslow"]["probability"])


def test_the_forest_plot_has_a_heading_for_each_transition():
    shown = [text.get_text() for text in fit(shared="z").plot().figure.findobj(lambda each: hasattr(each, "get_text"))]
    assert {"well to ill", "Every transition", "98"} <= {text.strip() for text in shown}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(shared="age"), "no term 'age'. The terms are x, z"),
        (lambda: fit(without="x on dead -> ill"), "no transition 'dead -> ill'. The transitions are ill -> dead"),
        (lambda: fit(shared=["x", "x on * -> dead"]), "an earlier entry covers"),
        (lambda: fit(of="cured"), "no state 'cured'"),
        (lambda: fit(of="ill"), "subjects leave the state 'ill'.*use probabilities"),
        (lambda: fitted("separate").for_state("well"), "subjects leave the state 'well'"),
        (lambda: causes().for_state("initial"), "subjects leave the state 'initial'"),
        (lambda: ss.validation.internal(fitted("separate")), "need a fit without id"),
        (lambda: fitted("separate").concordance(), "need a fit without id"),
        (lambda: ss.validation.internal(causes()), "needs times"),
        (lambda: fit(PATHS.filter(to="none")), "There are no"),
        (lambda: fit(pl.concat([PATHS, PATHS[:1]])), "overlap"),
        (lambda: fitted("separate").probabilities(NEW, 3), "start in several states"),
        (lambda: fitted("reset").probabilities(NEW, 3, from_state="ill", after=2), "time since arrival"),
        (lambda: fitted("separate").for_state(from_state="ill").survival(NEW, 3, after=2), "state at that time"),
        (lambda: fitted("separate").for_state(from_state="ill").adjusted_curves(times=3), "a row for each subject"),
        (lambda: fitted("separate").auc(times=3), "spread over several rows"),
        (lambda: causes().predict(NEW), "linear predictor of its own"),
        (lambda: ss.report.model(causes()), "linear predictor of its own"),
        (lambda: causes().ph_test().plot(), "a residual for each transition"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ss.DataError, match=message):
        call()
