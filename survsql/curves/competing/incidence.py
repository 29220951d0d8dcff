"""Cumulative incidence under competing risks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.competing.aalen_johansen import VARIANCES, AalenJohansen
from survsql.curves.competing.incidence_counts import NumberedRows
from survsql.curves.competing.incidence_influence import covariances, incidence_jackknife, with_robust_variance
from survsql.curves.contrasts import contrast_table, reference_number
from survsql.curves.figure_options import FigureOptions, takes_figure_options
from survsql.curves.steps import Piece, Steps
from survsql.curves.survival.curve import sized
from survsql.curves.survival.differences import MOST_CLUSTERED_TIMES
from survsql.curves.weighting import is_robust
from survsql.data.causes import Code
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.landmark import takes_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Tally
from survsql.data.study import Study
from survsql.engine.blocks import take
from survsql.errors import DataError, check_choice, check_fraction, quiet
from survsql.numerics.inference import CONF_TYPES, survival_limits
from survsql.results import Result, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("cause", "time", "incidence", "std_err", "lower", "upper", "net", "crude", "event_free", "n_event")


@takes_where
@takes_survived_to
def cumulative_incidence(
    source: Any,
    time: Column,
    cause: Column,
    *,
    censored: Code | None = 0,
    group_by: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    variance: str = "delta",
    conf_type: str = "log-log",
    conf_level: float = 0.95,
    sampling_weights: Column | None = None,
    cluster: Labels = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "CumulativeIncidence":
    """Estimate the probability of having failed of each cause, by the method of Aalen and Johansen.

    If there are no events, each group has one curve, at 0, whose cause is NULL.

    Parameters
    ----------
    source, time, group_by, entry, weights, conf_type, conf_level, time_decimals, connection
        As for `kaplan_meier`.
    cause
        A column or expression of numbers or text: why follow-up ended. A row where it is NULL is dropped.
    censored
        The code of `cause` that means censored; None or "" if nobody is.
    variance
        "delta", as R's `survfit` and Stata give, or "aalen", as `cmprsk` gives.
    sampling_weights, cluster
        Sampling weights, and labels of rows that are not independent. Either makes the standard errors robust.

    Examples
    --------
    >>> rows = pl.DataFrame({"t": [1, 1, 2, 3], "why": [1, 2, 1, 0]})
    >>> ss.cumulative_incidence(rows, "t", "why").at([3])["incidence"].to_list()
    [0.5, 0.25]
    """
    check_choice("variance", variance, VARIANCES)
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_fraction("conf_level", conf_level)
    if variance != "delta" and (sampling_weights is not None or cluster is not None):
        raise DataError(f"variance={variance!r} does not hold with sampling_weights or cluster. Leave it out.")
    fields = survival_fields(
        time, None, entry=entry, weights=weights, sampling_weights=sampling_weights, group_by=group_by, cluster=cluster
    )
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    return _Estimator(cause, censored, variance, conf_type, conf_level)(study)


class _Estimator(NamedTuple):
    """The options of `cumulative_incidence` that do not name the rows."""

    cause: Column
    censored: Code | None
    variance: str
    conf_type: str
    conf_level: float

    def __call__(self, study: Study) -> "CumulativeIncidence":
        with study.open() as cohort:
            rows = NumberedRows.read(cohort, self.cause, self.censored)
            steps = rows.curves(AalenJohansen(self.variance), _COLUMNS)
            if is_robust(cohort):
                steps = with_robust_variance(steps, incidence_jackknife(cohort, rows.sql, len(rows.causes)))
        return CumulativeIncidence(
            sql=cohort.session.sql,
            conf_type=self.conf_type,
            conf_level=self.conf_level,
            _tally=cohort.tally,
            _steps=steps,
            _causes=rows.causes,
            _study=study,
            _estimator=self,
        )


class IncidenceParts(NamedTuple):
    """What cumulative incidence curves hand to the functions that draw them."""

    steps: Steps  # a curve for each group and cause
    causes: pl.Series
    study: Study
    tally: Tally | None
    estimator: _Estimator
    exits: Callable[[], Iterator[Piece]]
    estimates: Callable[[Piece], dict[str, Floats]]

    @property
    def groups(self) -> pl.DataFrame:
        """A row of labels for each group."""
        return pl.DataFrame(self.steps.groups.gather_every(len(self.causes)).get_columns()[:-1])

    def again(self, study: Study) -> "IncidenceParts":
        """The same kind of curves for other rows."""
        return self.estimator(study)._parts()


@result
class CumulativeIncidence(Result):
    """Cumulative incidence curves, one for each group and cause."""

    conf_type: str
    conf_level: float
    _steps: Steps
    _causes: pl.Series
    _study: Study
    _estimator: _Estimator

    @cached_property
    def table(self) -> pl.DataFrame:
        """The groups, then `cause, time, incidence, std_err, lower, upper` for each cause at each time of exit."""
        return pl.concat(self._frames(), rechunk=False)

    def at(self, times: float | Iterable[float]) -> pl.DataFrame:
        """The curves at these times. After a group's last follow-up they are NULL, unless everyone had failed.

        Parameters
        ----------
        times
            The times to report.

        Examples
        --------
        >>> round(ss.cumulative_incidence(trial, "weeks", "relapsed").at([10])["incidence"][0], 3)
        0.435
        """
        asked = self._steps.times(times)
        return self._steps.grid({"time": asked, **self._estimates(self._latest(asked))})

    def compare(self, times: float | Iterable[float], *, reference: Any = None) -> pl.DataFrame:
        """Each group's incidence of each cause against the reference group's, as a `difference` and as a `ratio`.

        The columns are the groups, then `cause, time, contrast, estimate, std_err, lower, upper, z, p_value`. A
        ratio's standard error is that of its logarithm.

        Parameters
        ----------
        times
            The times at which the curves are compared.
        reference
            A group's label, or a list of its labels if there are several group columns. By default the first group.

        Examples
        --------
        >>> curves = ss.cumulative_incidence(trial, "weeks", "relapsed", group_by="arm")
        >>> curves.compare(10, reference="placebo")["estimate"].round(2).to_list()
        [-0.37, 0.4]
        """
        steps, k = self._steps, len(self._causes)
        bases = reference_number(self._parts().groups, reference) * k + np.arange(steps.n_groups) % k
        found = self._latest(asked := steps.times(times))
        incidence, variance = found["incidence"], found["variance"]
        is_clustered = any(item.role == "cluster" for item in self._study.fields)
        shared = self._covariances(asked, int(bases[0]) // k) if is_clustered else 0.0
        return contrast_table(steps.groups, bases, "time", asked, incidence, variance, shared, self.conf_level)

    def net_and_crude(self, times: float | Iterable[float]) -> pl.DataFrame:
        """The groups, then `cause, time, net, crude, event_free`.

        `crude` is the cumulative incidence; over the causes it adds to 1 - `event_free`. `net` is one less the
        Kaplan-Meier estimate with the other causes censored. It is larger, and is a probability only in a world where
        those causes are independent of this one and have been removed.

        Parameters
        ----------
        times
            The times to report.

        Examples
        --------
        >>> rows = pl.DataFrame({"t": [1, 2, 3, 4], "why": [2, 2, 1, 0]})
        >>> ss.cumulative_incidence(rows, "t", "why").net_and_crude([3]).row(0)
        (1, 3.0, 0.5, 0.25, 0.25)
        """
        asked = self._steps.times(times)
        found = self._latest(asked)
        net = np.where((asked > self._steps.last_time()) & (found["net"] < 1), np.nan, found["net"])
        return self._steps.grid(
            {"time": asked, "net": net, "crude": found["incidence"], "event_free": found["event_free"]}
        )

    @takes_figure_options
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        cause: Code | None = None,
        limits: bool = True,
        net: bool = False,
        at_risk: bool | Iterable[float] = True,
        cause_labels: Sequence[str] | Mapping[Any, str] | None = None,
        options: FigureOptions,
    ) -> "Axes | list[Axes]":
        """Draw the curves, with their limits and numbers at risk.

        Parameters
        ----------
        cause
            The one cause to draw. By default, all.
        limits
            Whether to shade the limits.
        net
            Add the net rates, as `net_and_crude` gives them.
        at_risk
            Whether to show the numbers at risk under the axis's ticks, or the times at which to show them.
        cause_labels
            A name for each cause, in the order of the table or as a dict by code.

        Examples
        --------
        >>> ss.cumulative_incidence(trial, "weeks", "relapsed", group_by="arm").plot().get_ylabel()
        'Cumulative incidence'
        """
        from survsql.plots.incidence import plot_incidence

        return plot_incidence(
            self._parts(),
            ax,
            options,
            start=self._landmark or 0.0,
            cause=cause,
            limits=limits,
            net=net,
            at_risk=at_risk,
            cause_labels=cause_labels,
        )

    def plot_stacked(self, ax: "Axes | None" = None, *, group: object = None) -> "Axes | list[Axes]":
        """Draw the causes on top of each other; what is left above them is free of any event.

        With several groups, each gets a panel and a list of axes is returned, unless `group` chooses one.

        Examples
        --------
        >>> curves = ss.cumulative_incidence(trial, "weeks", "relapsed", group_by="arm")
        >>> curves.plot_stacked(group="placebo").get_title()
        'arm: placebo'
        """
        from survsql.plots.incidence import plot_stacked

        return plot_stacked(self._parts(), ax, group=group)

    def _covariances(self, times: Floats, reference: int) -> Floats:
        """Those with the reference group's curves, through the clusters that they share. The source is read again."""
        if len(times) > MOST_CLUSTERED_TIMES:
            raise DataError(f"There are {len(times):,} times; the limit with cluster is {MOST_CLUSTERED_TIMES:,}.")
        with quiet(), self._study.open() as cohort:
            rows = NumberedRows.read(cohort, self._estimator.cause, self._estimator.censored)
            if not np.allclose([cohort.tally.n, cohort.tally.n_events], [self.n or 0, self.n_events or 0], rtol=1e-12):
                raise DataError("The source has changed since the curves were estimated. Estimate them again.")
            return covariances(self._steps, incidence_jackknife(cohort, rows.sql, len(rows.causes)), times, reference)

    def _latest(self, times: Floats) -> Piece:
        found = self._steps.latest(times, {"incidence": 0, "variance": 0, "event_free": 1, "net": 0})
        unknown = (times > self._steps.last_time()) & (found["event_free"] > 0)
        return {name: np.where(unknown, np.nan, values) for name, values in found.items()}

    def _parts(self) -> IncidenceParts:
        origin = (self._study, self._tally, self._estimator)
        return IncidenceParts(self._steps, self._causes, *origin, self._exits, self._estimates)

    def _estimates(self, piece: Piece) -> dict[str, Floats]:
        incidence, std_err = piece["incidence"], np.sqrt(piece["variance"])
        with np.errstate(all="ignore"):
            lower, upper = survival_limits(incidence, std_err / incidence, self.conf_type, self.conf_level)
        if self.conf_type == "plain":
            lower, upper = (np.where(incidence == 0, 0.0, limit) for limit in (lower, upper))
        return {"incidence": incidence, "std_err": std_err, "lower": lower, "upper": upper}

    def _exits(self) -> Iterator[Piece]:
        for piece in self._steps.pieces():
            if (leaving := piece["n_event"] + piece["n_censor"] > 0).any():
                yield piece if leaving.all() else take(piece, leaving)

    def _frames(self) -> Iterator[pl.DataFrame]:
        for piece in self._exits():
            yield self._steps.frame(piece["group"], {"time": piece["time"], **self._estimates(piece)})

    def _title(self) -> str:
        return f"Cumulative incidence at the end of follow-up, {100 * self.conf_level:g}% {self.conf_type} limits"

    def _notes(self) -> list[str]:
        return ["There are no events, so no cause is known: the incidence of any cause is 0."] * (not self.n_events)

    def _shown(self) -> pl.DataFrame:
        end = np.array([np.inf])
        last = self._steps.latest(end, {"time": np.nan, "incidence": 0, "variance": 0})
        counts = self._steps.counts_between(end, ["n_event", "n_censor", "n_cause"])
        columns = {"n_event": counts["n_cause"], "time": last["time"], **self._estimates(last)}
        return sized(self._steps, counts["n_event"] + counts["n_censor"], columns)
