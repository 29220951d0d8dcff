"""How long a cohort was followed."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Bools, Floats
from survsql.curves.sample import Sample
from survsql.curves.steps import Piece, Previous, Steps
from survsql.curves.survival.curve import parts_of
from survsql.curves.survival.product_limit import curves_of
from survsql.curves.survival.summaries import FLAT
from survsql.curves.survival.survival_curve import KaplanMeier
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import check_fraction
from survsql.numerics.sums import RunningTotal
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTILES = ("median", "lower", "upper", "lower_quartile", "upper_quartile")
_CENSORED = ("censored_min", "censored_median", "censored_max")
_COLUMNS = ("n", "n_all", "n_event", "n_censor", "person_time", *_QUANTILES, *_CENSORED, "prob", "time")


@takes_where
def follow_up_summary(
    source: Any,
    time: Column,
    event: Column,
    *,
    group_by: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "FollowUpSummary":
    """Describe follow-up: its total, its quartiles by reverse Kaplan-Meier, and the times of the censored.

    The arguments are as for `kaplan_meier`. Each row is taken to be one subject's whole follow-up.

    Examples
    --------
    >>> ss.follow_up_summary(trial, "weeks", "relapsed").table.select("person_time", "median", "censored_median").row(0)
    (541.0, 32.0, 19.5)
    """
    check_fraction("conf_level", conf_level)
    fields = survival_fields(time, event, entry=entry, weights=weights, group_by=group_by)
    sample = Sample(Study.of(source, fields, connection=connection, time_decimals=time_decimals), reverse=True)
    curve = curves_of(sample, "log-log", conf_level, taken=_COLUMNS)
    steps, swapped = parts_of(curve).steps, parts_of(curve).tally
    assert swapped is not None
    previous = Previous(0.0)
    censored, failed, person_time = steps.totals(
        lambda p: (p["n_event"], p["n_censor"], p["n_risk"] * (p["time"] - previous(p["time"], p["group"])))
    ).T
    quartiles = curve.quantiles([0.25, 0.5, 0.75])
    times, lower, upper = (quartiles[name].to_numpy().reshape(-1, 3).T for name in ("time", "lower", "upper"))
    columns = {
        "n_all": censored + failed,
        "n_event": failed,
        "n_censor": censored,
        "person_time": person_time,
        **dict(zip(_QUANTILES, (times[1], lower[1], upper[1], times[0], times[2]), strict=True)),
        **dict(zip(_CENSORED, _censored_times(steps, censored), strict=True)),
    }
    return FollowUpSummary(
        sql=curve.sql,
        _tally=replace(swapped, n_events=swapped.n - swapped.n_events),
        _table=steps.frame(np.arange(steps.n_groups), columns).rename({"n_all": "n"}),
        _name=f"Follow-up, with quartiles by reverse Kaplan-Meier and {100 * conf_level:g}% limits for the median",
        _curve=curve,
    )


@result
class FollowUpSummary(Table):
    """A row for each group.

    The table has the groups, then `n, n_event, n_censor, person_time`; from the reverse Kaplan-Meier curve, `median`
    with its `lower` and `upper` limits, `lower_quartile` and `upper_quartile`; and `censored_min, censored_median,
    censored_max`.
    """

    _curve: KaplanMeier

    def plot(self, ax: "Axes | None" = None, *, limits: bool = True, at_risk: bool | Iterable[float] = True) -> "Axes":
        """Draw the reverse Kaplan-Meier curves.

        Examples
        --------
        >>> ss.follow_up_summary(trial, "weeks", "relapsed").plot().get_ylabel()
        'Probability of being followed'
        """
        return cast("Axes", self._curve.plot(ax, limits=limits, censor_marks=False, at_risk=at_risk))


def _censored_times(steps: Steps, total: Floats) -> tuple[Floats, Floats, Floats]:
    """The least, median and greatest time of the censored, who are the events of a reversed curve."""
    so_far = RunningTotal()

    def marks(piece: Piece) -> Iterator[Bools]:
        count, half = so_far(piece["n_event"], piece["group"]), total[piece["group"]] / 2
        for enough in (True, count >= half * (1 - FLAT), count > half * (1 + FLAT)):
            yield (piece["n_event"] > 0) & enough

    least, below, above = steps.first_times(marks).T
    greatest = steps.find(lambda piece: [piece["n_event"] > 0], ["time"], last=True)["time"][:, 0]
    return least, (below + above) / 2, greatest
