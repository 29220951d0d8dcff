"""How well an index does on some rows: its risk groups' curves, their separation, and calibration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.curves.sample import Sample
from survsql.curves.survival.curve import parts_of
from survsql.curves.survival.product_limit import curves_of
from survsql.curves.survival.survival_curve import KaplanMeier
from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.study import Study
from survsql.errors import DataError
from survsql.fitting.fit import finished
from survsql.fitting.model import Model
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState, read_rows
from survsql.models.cox.model import Cox
from survsql.models.logistic.model import Logistic
from survsql.models.penalised.model import PenalisedCox
from survsql.numerics.inference import critical_value, normal_p_value
from survsql.results import Table, format_value, result
from survsql.selection.scores import Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class Separation(Table):
    """Each risk group's size, median and survival at one time.

    Attributes
    ----------
    psep, osep
        The chance of an event by then in the highest group less that in the lowest: in the fit's rows, and in the new
        ones. None without such rows, or if either group is empty or is not followed so long.
    """

    psep: float | None
    osep: float | None

    def _notes(self) -> list[str]:
        return [f"PSEP = {format_value(self.psep)}, OSEP = {format_value(self.osep)}"]


@result
class Calibration(Table):
    """Each risk group's mean predicted survival at one time, beside its Kaplan-Meier estimate.

    Attributes
    ----------
    slope, std_err, lower, upper
        The coefficient of the linear predictor as the only covariate. Below 1, the predictions are too extreme.
    p_value
        Of Wald's test that the slope is 1.
    """

    slope: float | None
    std_err: float | None
    lower: float | None
    upper: float | None
    p_value: float | None
    _time: float

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw observed against predicted survival.

        Examples
        --------
        >>> index = ss.selection.prognostic_index(ss.cox(trial, "weeks", "relapsed", "arm"), breaks=[1])
        >>> index.calibration(at=10).plot().get_xlabel()
        'Predicted survival at 10'
        """
        from survsql.plots.selection import plot_calibration

        return plot_calibration(self._table, self._time, ax)

    def _notes(self) -> list[str]:
        slope, lower, upper, p = map(format_value, (self.slope, self.lower, self.upper, self.p_value))
        return [f"Calibration slope = {slope} ({lower} to {upper}); against 1, p = {p}"]


def group_curves(
    study: Study, score: Score, breaks: Sequence[float], conf_level: float, by: Sequence[Field] = ()
) -> KaplanMeier:
    """A curve for each risk group, within any other groups."""
    if any(item.name == "lower" for item in study.fields):
        raise DataError("Kaplan-Meier curves need exact or right-censored times. Group by to_sql('group') in turnbull.")
    groups = [Field("group", "risk_group", "label", score.group_sql(breaks)), *by]
    named = (replace(item, name=f"group_{i}") for i, item in enumerate(groups))
    return curves_of(Sample(score.read_by(study, *named)), "log-log", conf_level)


def group_summary(curves: KaplanMeier, time: float) -> pl.DataFrame:
    """`risk_group, n, n_events, median, survival, std_err, lower, upper`."""
    counts = parts_of(curves).steps.counts_between(np.array([np.inf]), ["n_event", "n_censor"])
    sizes = {"n": (counts["n_event"] + counts["n_censor"])[:, 0], "n_events": counts["n_event"][:, 0]}
    return curves.at([time]).select(
        pl.col("risk_group").cast(pl.Int64),
        *(pl.Series(name, values, pl.Float64) for name, values in sizes.items()),
        curves.quantiles([0.5])["time"].alias("median"),
        pl.col("survival", "std_err", "lower", "upper"),
    )


def separation(summary: pl.DataFrame, n_groups: int) -> float | None:
    """Survival in the lowest group less that in the highest."""
    survival = dict(summary.select("risk_group", "survival").iter_rows())
    best, worst = survival.get(1), survival.get(n_groups)
    return None if best is None or worst is None else float(best - worst)


def mean_predictions(study: Study, score: Score, breaks: Sequence[float], survival: str) -> pl.DataFrame:
    """`risk_group, predicted`. A group's mean is NULL if any of its rows has no prediction."""
    group = Field("group_0", "risk_group", "label", score.group_sql(breaks))
    with score.read_by(study, group, Field("predicted", "prediction", "carried", survival)).open() as cohort:
        weight = "weight * sampling_weight" if cohort.has("sampling_weight") else "weight"
        sums = f"fsum({weight}) AS n, fsum({weight} * predicted) AS s, count(*) - count(predicted) AS unknown"
        table = cohort.summarise("predictions", f"SELECT grp, {sums} FROM cohort GROUP BY grp", ["grp"])
        mean = "CASE WHEN unknown = 0 THEN s / n END AS predicted"
        return cohort.session.frame(f"SELECT grp::BIGINT AS risk_group, {mean} FROM {table}")


def slope_of(study: Study, linear: Score, fit: FitState | None, conf_level: float) -> dict[str, float | None]:
    """The fields of a `Calibration` from refitting the linear predictor: in the fit's kind of model, or else Cox's."""
    with linear.read_by(study, Field("covariate_0", "index", "number", linear.sql)).open() as cohort:
        return refitted_slope(cohort, "covariate_0", Cox() if fit is None else fit.model, conf_level)


def refitted_slope(cohort: Cohort, sql: str, model: Model, conf_level: float) -> dict[str, float | None]:
    """The coefficient of an expression as the only covariate of a model, which is fitted without any penalty."""
    model = _unpenalised(model)
    cohort.collapse()
    rows = read_rows(model, cohort, [sql])
    model.check(rows)
    problem = Problem.of(model, rows, (1,), sampled=True)
    found = finished(problem, problem.search(None, np.ones(problem.layout.size, bool)), (), conf_level)
    j = problem.layout.parts[0].slopes.start
    if not found.maximum.is_settled or found.status[j] != "ok":
        return dict.fromkeys(["slope", "std_err", "lower", "upper", "p_value"])
    slope, std_err = float(found.maximum.estimate[j]), float(np.sqrt(found.variance[j, j]))
    width = critical_value(conf_level) * std_err
    p_value = float(normal_p_value(np.array([(slope - 1) / std_err]))[0]) if std_err else None
    return {"slope": slope, "std_err": std_err, "lower": slope - width, "upper": slope + width, "p_value": p_value}


def _unpenalised(model: Model) -> Model:
    if isinstance(model, PenalisedCox):
        return Cox(model.ties)
    if isinstance(model, Logistic):
        return Logistic()
    return replace(model, firth=False) if isinstance(model, Cox) else model
