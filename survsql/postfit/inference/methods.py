"""Tests, contrasts and limits that any likelihood allows."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from itertools import compress

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.data.fields import Names
from survsql.errors import DataError, check_choice
from survsql.fitting.model import TESTS
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState, state_of
from survsql.numerics.inference import chi_square_p_value, critical_value
from survsql.numerics.linear import inverse
from survsql.numerics.newton import Maximum
from survsql.postfit.inference import hypotheses
from survsql.postfit.inference.collinearity import NOT_NESTED, inflation_factors, nested_hypothesis
from survsql.postfit.inference.hypotheses import Hypothesis
from survsql.postfit.inference.profiles import Profile, check_same_stratum, profile_difference, profile_label
from survsql.postfit.inference.tables import coefficient_table, fit_report, wald_table
from survsql.results import Result, Table


def tests(state: FitState, terms: Names = None, *, against: Result | None = None, method: str | None = None) -> Table:
    """Test that every covariate, or some terms jointly, or what a smaller fit leaves out, has no effect.

    Parameters
    ----------
    terms
        Names from `terms`, or of single rows of `table`. By default, all.
    against
        A fit to the same rows that is a special case of this one, such as a straight line within a spline.
    method
        "likelihood-ratio", "wald" or "score". By default all three, with NULL for one that is not valid.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").tests().table["statistic"].round(2).to_list()
    [16.35, 14.53, 17.25]
    """
    if terms is not None and against is not None:
        raise DataError("Give terms or against, not both.")
    methods = TESTS if method is None else (valid_test(state, method),)
    smaller = None if against is None else state_of(against, "against")
    hypothesis = _all_zero(state, terms) if smaller is None else nested_hypothesis(state, smaller)
    if smaller is not None and not hypothesis.df:
        raise DataError("The two fits are the same model, so there is nothing to test.")
    rows = _test(state, [hypothesis], methods, smaller)
    title = "Tests of no effect" if smaller is None else "Tests against the smaller model"
    return fit_report(state, title, _test_table("test", methods, rows))


def term_tests(state: FitState, method: str | None = None) -> Table:
    """Test each term, with all the others kept in the model.

    Parameters
    ----------
    method
        "likelihood-ratio", "wald" or "score". The default is the first or, with a robust variance, Wald's.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").term_tests().table.select("term", "df").row(0)
    ('arm', 1)
    """
    method, terms, design = valid_test(state, method), list(state.terms), state.design
    rows = _test(state, [_all_zero(state, term) for term in terms], [method])
    within = [design.term_label(a) for a in design.terms if any(set(a) < set(b) for b in design.terms)]
    note = f"In an interaction, so tested where the other variable's columns are zero: {', '.join(within)}."
    return fit_report(state, f"Tests by term ({method})", _test_table("term", terms, rows), *[note] * bool(within))


def contrast(state: FitState, contrasts: Mapping[str, float]) -> Table:
    """A weighted sum of coefficients, named as in `table`, with its Wald test and its ratio.

    Parameters
    ----------
    contrasts
        Each coefficient's weight, by its name, such as {'age': 10}.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> round(fit.contrast({"arm=placebo": -1}).table["hazard_ratio"][0], 4)
    0.2076
    """
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise DataError(
            f"contrasts must be a dict from coefficient to number, such as {{'age': 10}}; got {contrasts!r}."
        )
    vector = np.zeros(len(state.names))
    for name, weight in contrasts.items():
        check_choice("A coefficient", name, list(compress(state.names, state.in_model)))
        if not isinstance(weight, int | float | np.number) or not math.isfinite(weight):
            raise DataError(f"The weight of {name!r} must be a finite number; got {weight!r}.")
        vector[state.names.index(name)] = weight
    return _contrast(state, " ".join(f"{weight:+g} {name}" for name, weight in contrasts.items()), vector)


def ratio(state: FitState, profile: Profile, reference: Profile) -> Table:
    """The ratio between two profiles, each a dict from the source's columns to values.

    A column that only one names has that value in both. One that neither names may be left out unless it
    interacts with one that differs. The two must be in one stratum.

    Parameters
    ----------
    profile, reference
        The values of the covariates to compare, and those to compare them with, such as {'age': 70, 'sex': 'F'}.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> round(fit.ratio({"arm": "6-MP"}, {"arm": "placebo"}).table["hazard_ratio"][0], 4)
    0.2076
    """
    check_same_stratum(state.inputs.strata, profile, reference, may_run=state.study is not None)
    vector = np.zeros(len(state.names))
    vector[state.slopes] = profile_difference(state.design, profile, reference)
    return _contrast(state, profile_label(profile, reference), vector)


def profile_limits(state: FitState, terms: Names = None) -> Table:
    """Profile-likelihood limits for the ratios of all or some terms.

    They stay valid where Wald's fail: an infinite coefficient has one finite limit.

    Parameters
    ----------
    terms
        The terms to give limits for. By default, all.

    Examples
    --------
    >>> limits = ss.cox(trial, "weeks", "relapsed", "arm").profile_limits().table
    >>> round(limits["lower"][0], 2), round(limits["upper"][0], 2)
    (2.21, 11.37)
    """
    valid_test(state, "likelihood-ratio")
    places, z, maximum = places_of(state, terms), critical_value(state.conf_level), state.maximum
    limits = np.full((len(places), 2), np.nan)
    with state.problem() as problem:
        for row, j in enumerate(places):
            if maximum.free[j] and maximum.is_settled:
                limits[row] = [hypotheses.profile_limit(problem, maximum, j, side) for side in (-z, z)]
    with np.errstate(over="ignore"):
        lower, upper = np.exp(limits.T)
    table = coefficient_table(state)[places].with_columns(lower=lower, upper=upper).drop("std_err", "z", "p_value")
    return fit_report(state, f"Profile-likelihood {100 * state.conf_level:g}% limits", table)


def variance_inflation(state: FitState) -> Table:
    """For each column of the design, 1 / (1 - R²) of its weighted linear regression on the others.

    Examples
    --------
    >>> round(ss.cox(trial, "weeks", "relapsed", "arm").variance_inflation().table["vif"][0], 6)
    1.0
    """
    names = pl.Series(state.names[state.slopes], dtype=pl.String)
    return fit_report(state, "Variance inflation", pl.DataFrame({"term": names, "vif": inflation_factors(state)}))


def r_squared(state: FitState, per: str = "rows") -> float | None:
    """1 - exp(-G / n), where G is the likelihood ratio against no covariates.

    With `per="rows"` (Cox and Snell) it falls as censoring grows, or as follow-up is split into more rows.
    With `per="events"` (O'Quigley, Xu and Stare), n is the number of events. None with a robust variance.

    Examples
    --------
    >>> round(ss.cox(trial, "weeks", "relapsed", "arm").r_squared(), 3)
    0.322
    """
    check_choice("per", per, ("rows", "events"))
    if "likelihood-ratio" not in state.model.valid_tests(state):
        return None
    ((statistic, df),) = _test(state, [_all_zero(state, None)], ["likelihood-ratio"])
    n = state.tally.n if per == "rows" else state.tally.n_events
    return 0.0 if not df else None if math.isnan(statistic) or not n else -math.expm1(-statistic / n)


def valid_test(state: FitState, method: str | None) -> str:
    """The test that was asked for, if it holds for this fit; by default, the preferred one."""
    valid = state.model.valid_tests(state)
    check_choice("method", method := valid[0] if method is None else method, TESTS)
    if method not in valid:
        reason = "with a robust variance" if state.robust is not None else "for this fit"
        raise DataError(f"Inference by {method} is not valid {reason}. Use {' or '.join(valid)}.")
    return method


def places_of(state: FitState, terms: Names) -> list[int]:
    """Where some terms, or single rows of the table, are among the parameters. By default, every term."""
    names = list(state.terms) if terms is None else [terms] if isinstance(terms, str) else terms
    known = {name: [j] for j, name in enumerate(state.names) if state.in_model[j]} | state.terms
    for name in names:
        check_choice("A term", name, known)
    return sorted({j for name in names for j in known[name]})


def _all_zero(state: FitState, terms: Names) -> Hypothesis:
    return hypotheses.all_zero(np.isin(np.arange(len(state.names)), places_of(state, terms)), state.maximum.free)


def _test(
    state: FitState, tested: Sequence[Hypothesis], methods: Sequence[str], smaller: FitState | None = None
) -> list[tuple[float, int]]:
    """The statistic and df of each hypothesis by each method. Wald's alone needs no rows."""
    valid, rows = set(methods) & set(state.model.valid_tests(state)), []
    with ExitStack() as stack:
        problem = stack.enter_context(state.problem()) if valid - {"wald"} or smaller is not None else None
        for hypothesis in tested:
            found = {"wald": hypotheses.wald_statistic(hypothesis, state.maximum, state.variance)}
            if problem is not None and hypothesis.df:
                found |= _refitted(state.maximum, problem, hypothesis, "score" in valid, smaller)
            usable = valid & found.keys() if hypothesis.df else set()
            rows += [(found[method] if method in usable else math.nan, hypothesis.df) for method in methods]
    return rows


def _refitted(
    maximum: Maximum, problem: Problem, hypothesis: Hypothesis, with_score: bool, smaller: FitState | None
) -> dict[str, float]:
    null, loglik = hypotheses.restricted(problem, maximum, hypothesis)
    if smaller is not None and not math.isclose(loglik, smaller.maximum.loglik, rel_tol=1e-9, abs_tol=1e-5):
        raise DataError(f"{NOT_NESTED}: restricting this one gives another likelihood. Use the same options for both.")
    found = {}
    if not math.isnan(loglik) and maximum.is_settled:
        found["likelihood-ratio"] = max(2 * (maximum.loglik - loglik), 0.0)
    if not math.isnan(loglik) and with_score:
        # A test that leaves the intercepts free is the same on the centred scale, where its sums do not cancel.
        free = np.zeros(len(null), bool) if hypothesis.kept is None else hypothesis.kept
        variance = problem.score_squares(problem.to_working(free) @ null, free) if problem.is_robust else None
        found["score"] = hypotheses.score_statistic(hypothesis, problem.evaluate(null, free), variance)
    return found


def _contrast(state: FitState, label: str, vector: Floats) -> Table:
    estimable = is_estimable(state, vector[None])[0]
    coef = np.array([vector @ state.maximum.estimate if estimable else np.nan])
    std_err = np.sqrt(np.array([max(vector @ state.variance @ vector, 0) if estimable else np.nan]))
    note = [] if estimable else ["It depends on a coefficient that is aliased or infinite."]
    title = f"Contrast, {100 * state.conf_level:g}% limits"
    return fit_report(state, title, wald_table(state, [label], coef, std_err), *note)


def is_estimable(state: FitState, vectors: Floats) -> Bools:
    """Whether each contrast (m, p) is finite, and the same whichever of some collinear columns were left out."""
    maximum, aliased = state.maximum, ~state.maximum.free & state.in_model
    is_finite, is_doubtful = ~vectors[:, maximum.infinite].any(axis=1), vectors[:, aliased].any(axis=1)
    if not is_doubtful.any() or state.study is None or not maximum.converged:
        return np.asarray(is_finite & ~is_doubtful)
    with state.problem() as problem:
        information = problem.evaluate(maximum.estimate).information
    # Each aliased column is a combination of the others, and the contrast must weigh it as that combination.
    kept = maximum.free
    combinations = inverse(information[np.ix_(kept, kept)]) @ information[np.ix_(kept, aliased)]
    size = np.abs(vectors[:, kept]) @ np.abs(combinations) + np.abs(vectors[:, aliased])
    variances = (vectors @ maximum.covariance * vectors).sum(axis=1)
    errors = np.sqrt(np.outer(variances, np.abs(np.diag(information)[aliased])))
    agrees = np.abs(vectors[:, aliased] - vectors[:, kept] @ combinations) <= 1e-6 * size + 1e-9 * errors
    return np.asarray(is_finite & (~is_doubtful | agrees.all(axis=1)))


def _test_table(key: str, labels: Sequence[str], rows: list[tuple[float, int]]) -> pl.DataFrame:
    listed = [(label, *row, chi_square_p_value(*row)) for label, row in zip(labels, rows, strict=True)]
    schema = {key: pl.String, "statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
    return pl.DataFrame(listed, schema=schema, orient="row")
