"""The p-values and hazard ratios that are written beside curves. They come from the curves' own rows."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import polars as pl

from survsql.curves.comparing.rank_labels import find_group
from survsql.curves.comparing.rank_tests import logrank
from survsql.curves.competing.gray import gray_test
from survsql.curves.competing.incidence import IncidenceParts
from survsql.curves.survival.curve import CurveParts
from survsql.data.rules import Tally
from survsql.data.study import Study
from survsql.errors import DataError, quiet
from survsql.models.cox.estimator import cox
from survsql.models.fine_gray.fit import fine_gray
from survsql.numerics.inference import critical_value
from survsql.plots.parts.curve_panels import Panel
from survsql.postfit.fit import Fit

_SINGLE = ("time", "event", "entry", "weights", "sampling_weights")
_TEST_NAMES = {"logrank": "Log-rank", "maxcombo": "MaxCombo"}


def survival_statistics(curve: CurveParts, panel: Panel) -> list[str]:
    """Lines of text for the test and the hazard ratios that the options ask for."""
    options, sample = panel.options, curve.sample
    if sample.reverse and (options.p_value or options.hazard_ratio):
        raise DataError("Reversed curves describe follow-up, so they take no p_value or hazard_ratio.")
    if not _is_asked(panel, curve.tally):
        return []
    shared = {"strata": options.strata, "survived_to": sample.survived_to}
    method, lines = "logrank" if options.p_value is True else options.p_value, []
    if options.hazard_ratio or (method and sample.robust):
        fit = _run(cox, curve.study, curve.tally, formula=_factor(curve.study), **shared)
    if options.hazard_ratio:
        lines += _ratios(fit, "hazard ratio", panel, curve.conf_level)
    if method and sample.robust:
        if method != "logrank":
            raise DataError(f"The test {method!r} has no robust form. Use p_value=True.")
        lines.append(_p_value("Robust score test", fit.tests(method="score").table["p_value"][0], panel))
    elif method:
        test = _run(logrank, curve.study, curve.tally, group_by=_grouping(curve.study), method=method, **shared)
        lines.append(_p_value(_TEST_NAMES.get(method, method.title()), test.p_value, panel))
    return lines


def incidence_statistics(curves: IncidenceParts, panel: Panel, causes: dict[Any, str]) -> list[str]:
    """The same for cumulative incidence. `causes` has the name of each cause that is drawn."""
    options, study, lines = panel.options, curves.study, []
    if isinstance(options.p_value, str):
        raise DataError("Cumulative incidence has one test, which is Gray's. Use p_value=True.")
    if not _is_asked(panel, curves.tally):
        return []
    column, censored = curves.estimator.cause, curves.estimator.censored
    shared = {"cause": column, "censored": "" if censored is None else censored, "strata": options.strata}
    if options.p_value:
        tests = _run(gray_test, study, curves.tally, group_by=_grouping(study), **shared).table
    for cause in (cause for cause in causes if cause in curves.causes):
        suffix = f", {causes[cause]}" * (len(causes) > 1)
        if options.hazard_ratio:
            fit = _run(fine_gray, study, None, formula=_factor(study), of=cause, **shared)
            lines += _ratios(fit, "subdistribution HR", panel, curves.estimator.conf_level, suffix)
        if options.p_value:
            lines.append(_p_value("Gray's test", tests.filter(pl.col("cause") == cause)["p_value"][0], panel, suffix))
    return lines


def format_p(p_value: float | None) -> str:
    """A p-value as a journal prints it."""
    return "p undefined" if p_value is None else "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _is_asked(panel: Panel, tally: Tally | None) -> bool:
    """A panel with one group, or with no events, has nothing to compare."""
    is_wanted = panel.options.p_value or panel.options.hazard_ratio
    return bool(is_wanted and len(panel.places) > 1 and tally and tally.n_events)


def _run(estimator: Callable[..., Any], study: Study, tally: Tally | None, **more: Any) -> Any:
    """Call an estimator on a study's rows, with its weights and clusters. They must still give the same `tally`."""
    given: dict[str, Any] = {item.role: item.text for item in study.fields if item.role in _SINGLE}
    given["cluster"] = [item.text for item in study.fields if item.role == "cluster"] or None
    given = {name: value for name, value in (given | more).items() if value is not None}
    for name in given.keys() - inspect.signature(estimator).parameters.keys():
        raise DataError(f"{estimator.__name__} takes no {name}, so its result cannot be written on this plot.")
    with nullcontext() if "strata" in given else quiet():  # only strata can drop rows that the curves kept
        found = estimator(study.source, **given, time_decimals=study.time_decimals)
    if tally and "strata" not in given and not np.allclose([found.n, found.n_events], [tally.n, tally.n_events]):
        raise DataError("The source has changed since the curves were estimated. Estimate them again.")
    return found


def _grouping(study: Study) -> list[str]:
    return [item.text for item in study.fields if item.role == "group_by"]


def _factor(study: Study) -> str:
    """A formula whose levels are the groups."""
    text, *others = _grouping(study)
    if others:
        raise DataError("A plot's hazard ratios or robust test need one group column. Put the other in panels.")
    with study.open() as cohort:
        column = cohort.columns.find(text)
    return f"C({text})" if column is None else f"C(`{column.replace('`', '``')}`)"


def _ratios(fit: Fit, name: str, panel: Panel, conf_level: float, suffix: str = "") -> list[str]:
    """Each group against the reference. The fit has a coefficient for each group but the first."""
    labels, reference = panel.labels, panel.options.reference
    place = 0 if reference is None else find_group(panel.every_group, reference)
    if place not in panel.places:
        return []
    if fit.table.height != len(labels) - 1:
        raise DataError("A whole group has no value for the strata, so the hazard ratios cannot be estimated.")
    base, width = panel.places.index(place), critical_value(conf_level)
    coef, covariance = np.append(0, fit.table["coef"].to_numpy()), np.pad(fit.covariance, (1, 0))
    title = f"{name[0].upper()}{name[1:]}" if panel.options.strata is None else f"Stratified {name}"
    lines = [f"{title} ({100 * conf_level:g}% CI){suffix}"]
    for group in (group for group in range(len(labels)) if group != base):
        std_err = np.sqrt(covariance[group, group] + covariance[base, base] - 2 * covariance[group, base])
        ratios = np.exp(coef[group] - coef[base] + width * std_err * np.array([0, -1, 1]))
        shown = "{} ({} to {})".format(*(f"{x:.2f}" if x >= 0.1 else f"{x:.2g}" for x in ratios))
        lines.append(f"{labels[group]} vs {labels[base]}: {shown if np.isfinite(std_err) else 'not estimable'}")
    return lines


def _p_value(name: str, p_value: float | None, panel: Panel, suffix: str = "") -> str:
    return f"{name}{' (stratified)' * (panel.options.strata is not None)}{suffix}: {format_p(p_value)}"
