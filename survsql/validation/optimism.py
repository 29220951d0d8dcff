"""Internal validation: how much better a model does on the rows that it was built from than it will on others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from survsql import progress
from survsql.arrays import Floats
from survsql.data.fields import Times
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice, count_of, quiet, warn
from survsql.fitting.fit import fit_rows
from survsql.fitting.predictor import Request
from survsql.fitting.state import FitState, read_rows, state_of
from survsql.models.additive.hazards import Additive
from survsql.models.additive.model import fit_additive
from survsql.models.catalogue import result_of
from survsql.models.penalised.fitting import fit_penalised
from survsql.models.penalised.model import PenalisedCox
from survsql.postfit.fit import Fit
from survsql.postfit.measures.auc import auc_of
from survsql.postfit.measures.brier import brier_of
from survsql.postfit.measures.calibration import at_each_time
from survsql.postfit.measures.concordance import concordance_of
from survsql.postfit.measures.methods import Outcomes, ranked, risks_of, with_outcomes
from survsql.postfit.prediction.curves import curves_of
from survsql.postfit.prediction.new_rows import prediction_times
from survsql.results import Table, nan_to_null
from survsql.selection.validation import refitted_slope
from survsql.validation.resampling import Resampler

Measures = dict[tuple[str, float | None], Any]  # by name and time; None where one is undefined


def internal(
    fit: Fit,
    *,
    method: str = "bootstrap",
    times: Times | None = None,
    repeats: int | None = None,
    folds: int = 10,
    seed: int = 0,
) -> Table:
    """Measures of prediction that allow for the model having been built from the same rows.

    The table has `measure, time, apparent, optimism, corrected, n_resamples`. A search of `survsql.selection` that
    chose the model, and the cross-validation of a penalty, are repeated in every resample. A cluster is never split.

    Parameters
    ----------
    fit
        A fitted model, or the result of a search of `survsql.selection`.
    method
        "bootstrap" subtracts the mean by which a resample's model does better on that resample than on all the rows.
        "folds" gives the mean over folds of how the model of the other rows does on each.
    times
        Times at which to add the AUC and the Brier score to the concordance and the calibration slope.
    repeats
        The number of bootstrap samples, by default 200, or of divisions into folds, by default 1.
    folds
        The number of folds.
    seed
        The same seed gives the same resamples, whatever the order of the rows.

    Examples
    --------
    >>> found = ss.validation.internal(ss.cox(trial, "weeks", "relapsed", "arm"), repeats=5)
    >>> found.table["measure"].to_list(), round(found.table["apparent"][0], 2)
    (['concordance', 'slope'], 0.69)
    """
    state = state_of(getattr(fit, "fit", fit))
    check_choice("method", method, ("bootstrap", "folds"))
    repeats = (200 if method == "bootstrap" else 1) if repeats is None else repeats
    for name, value, least in (("repeats", repeats, 1), ("folds", folds, 2), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise DataError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    state.require("own_outcomes", "Internal validation")
    unsupported = state.model.unsupported(state)
    if times is None and "concordance" in unsupported and "brier_score" not in unsupported:
        raise DataError(
            "Internal validation of this fit needs times, at which to find the AUC and the Brier score. "
            "It has no concordance, because no one score orders its curves."
        )
    state.require("concordance" if times is None else "brier_score", "Internal validation")
    if state.study is None:
        raise DataError("Internal validation needs the rows that the model was fitted to, and a saved model has none.")
    if not state.has("time") or not state.has("event"):
        raise DataError("Internal validation needs the times and events that a model was fitted to. This has none.")
    if state.has("entry") and not (state.has("cluster") or state.has("frailty")):
        warn(
            "The rows have late entry and no cluster. If a subject has several, fit with cluster to keep them together."
        )
    asked = np.empty(0) if times is None else prediction_times(state, times)
    apparent = _measures(state, None, asked)
    first = _first_model(state)
    resampler = Resampler(first, "together" if isinstance(state.model, PenalisedCox) else "apart")
    if method == "folds" and folds > resampler.n_subjects:
        raise DataError(
            f"folds is {folds}, and there are only {resampler.n_subjects:,} subjects or clusters to divide."
        )
    found, failures, everyone = [], [], resampler.everyone()
    for training, test in _resamples(resampler, method, repeats, folds, seed):
        progress.checkpoint()
        try:
            with quiet():
                rebuilt = _rebuilt(state, training)
                if not rebuilt.model.is_usable(rebuilt):
                    raise DataError(rebuilt.problems()[-1])
                before = _measures(rebuilt, None, asked) if test is None else apparent
                after = _measures(rebuilt, test or everyone, asked)
        except DataError as error:
            failures.append(str(error))
        else:
            found.append(np.array([[part.get(key) for key in apparent] for part in (before, after)], float))
    if not found:
        raise DataError(f"The model could not be built and judged in any resample. {failures[0]}")
    if failures:
        total = count_of(len(found) + len(failures), "resample")
        warn(f"{len(failures):,} of {total} were left out. In the first of them: {failures[0]}")
    what = count_of(repeats, "bootstrap sample") if method == "bootstrap" else f"{repeats} × {folds} folds"
    return Table(
        sql=state.sql,
        _tally=state.tally,
        _table=_table(apparent, np.array([before - after for before, after in found])),
        _name=f"Internal validation by {what}, seed {seed}",
        _footer=["The selection of terms was repeated in each resample."] * (state.chosen_by is not None),
    )


def _resamples(
    resampler: Resampler, method: str, repeats: int, folds: int, seed: int
) -> Iterator[tuple[Study, Study | None]]:
    """The rows to build a model from, and those to judge it on if they are not all the rows."""
    for repeat in range(repeats):
        if method == "folds":
            yield from resampler.folds(folds, [seed, repeat])
        else:
            yield resampler.bootstrap(np.random.default_rng([seed, repeat])), None


def _first_model(state: FitState) -> FitState:
    """The model that any searches began with."""
    return state if state.chosen_by is None else _first_model(state.chosen_by.start)


def _rebuilt(state: FitState, study: Study) -> FitState:
    """The model that the same steps give on other rows. Its columns keep their knots and levels."""
    if state.chosen_by is not None:
        return state_of(state.chosen_by.search(result_of(_rebuilt(state.chosen_by.start, study))).fit)
    with replace(state, study=study).reopened() as cohort:
        cohort.collapse()
        if isinstance(state.model, PenalisedCox):
            return fit_penalised(state.model, cohort, state.design)
        rows = read_rows(state.model, cohort, state.columns)
        if isinstance(state.model, Additive):
            return fit_additive(state.design, rows, state.model.min_at_risk, state.conf_level)
        return fit_rows(state.model, state.designs, rows, state.conf_level)


def _measures(state: FitState, study: Study | None, times: Floats) -> Measures:
    """The measures on a study's rows, or on the fit's own."""
    found: Measures = {}
    has_score = "concordance" not in state.model.unsupported(state)
    has_slope = has_score and len(state.designs) == 1
    predictor = curves_of(state, Request(times, limits=False)) if len(times) else None
    with with_outcomes(state, "Internal validation", Outcomes(), study=study) as rows:
        if has_score:
            found["concordance", None] = concordance_of(rows, state.model.risk_score(state).ordering).estimate
        if has_slope:
            found["slope", None] = _slope(replace(state, study=study or state.study))
        if predictor is None:
            return found
        risks = risks_of(state, rows, times, predictor).checked()
        tables = auc_of(ranked(state, risks.copy())).table, brier_of(risks.copy(), limits=False).table
        for name, table in zip(("auc", "brier", "explained"), (*tables, tables[1]), strict=True):
            found |= {(name, time): value for time, value in table.select("time", name).iter_rows()}
        if not has_slope:
            found |= {("slope", time): fitted.slope().get("slope") for time, _, fitted in at_each_time(risks)}
    return found


def _slope(state: FitState) -> float | None:
    """The factor by which the coefficients should be multiplied to suit the rows of the state's study."""
    terms = zip(state.maximum.estimate[state.slopes].tolist(), state.columns, strict=True)
    if not (products := [f"{literal(coef)} * ({sql})" for coef, sql in terms if coef]):
        return None
    linear = f"list_sum([{', '.join(products)}])"  # a list, because DuckDB limits the depth of a long sum
    with state.reopened() as cohort:
        try:
            return refitted_slope(cohort, linear, state.model, state.conf_level)["slope"]
        except DataError:  # a fold may not suit the model, as when it has no events or only one frailty's group
            return None


def _table(apparent: Measures, optimism: Floats) -> pl.DataFrame:
    """`optimism` has a row for each resample, with NaN where a measure was undefined."""
    own, counts = np.array(list(apparent.values()), float), np.isfinite(optimism).sum(axis=0)
    mean = np.nansum(optimism, axis=0) / np.where(counts, counts, np.nan)
    keys = pl.DataFrame(list(apparent), {"measure": pl.String, "time": pl.Float64}, orient="row")
    return nan_to_null(keys.with_columns(apparent=own, optimism=mean, corrected=own - mean, n_resamples=counts))
