"""The result of `net_survival`."""

import datetime
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.contrasts import contrast_table, reference_number
from survsql.curves.life_tables.intervals import check_size
from survsql.data.breaks import as_numbers
from survsql.errors import DataError, count_of
from survsql.numerics.inference import critical_value, survival_limits
from survsql.registry.margins import TOTAL, Groups
from survsql.registry.net.curves import curves_at, interval_of, standardised
from survsql.registry.net.paths import NOISE
from survsql.registry.net.rank_test import NetTest, rank_test
from survsql.registry.net.sums import Sums
from survsql.registry.population import beyond_table_notes
from survsql.registry.standards import Standard
from survsql.registry.suppression import Suppressed, blanked, hidden_cells
from survsql.results import Result, Table, nan_to_null, result, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = {"pohar-perme": "Pohar-Perme", "ederer2": "Ederer II"}
_BESIDE = ("observed", "expected", "crude_disease", "crude_other")
_ESTIMATES = ("survival", "std_err", "lower", "upper", *_BESIDE)
COLUMNS = ("time", *_ESTIMATES, "n_risk", "n_event", "reason", "suppressed")
_CAUSES = ["disease", "other"]
_Years = float | Iterable[float]


@result
class NetSurvival(Result):
    """Net survival curves, one for each group and margin.

    Attributes
    ----------
    n_beyond_table
        The number of patients for whom the population's last age or year stood in for a later one.
    """

    method: str
    conf_type: str
    conf_level: float
    n_beyond_table: float
    _groups: Groups
    _sums: Sums
    _breaks: Floats
    _times: Floats  # of `table`
    _standard: Standard | None
    _window: tuple[datetime.date, datetime.date] | None
    _after: float = 0.0

    @property
    def table(self) -> pl.DataFrame:
        """The curves at the end of each interval, with the columns of `at`."""
        return self.at(self._times)

    def at(self, years: _Years) -> pl.DataFrame:
        """The groups, then `time, survival, std_err, lower, upper` at these times, and beside them:

        - `observed` and `expected` survival;
        - `crude_disease` and `crude_other`, the probabilities of having died of the disease and of other causes;
        - `n_risk`, the patients followed in the interval that holds the time;
        - `n_event`, the deaths since the previous time, where both times are ends of intervals;
        - `reason`, where the estimates are NULL.

        Parameters
        ----------
        years
            The years since the start to report.

        Examples
        --------
        >>> from survsql.simulation import write_population, write_registry
        >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
        >>> dates = dict(birth="birth", start="diagnosis", end="exit", event="died", match="sex")
        >>> net = ss.registry.net_survival("patients.parquet", "rates.csv", **dates)
        >>> net.at([1, 5])["time"].to_list()
        [1.0, 5.0]
        """
        times, n_rows = _checked(years, self._groups.n_rows * len(self._weights)), self._groups.n_rows
        curves = standardised(curves_at(self._sums, self._breaks, times), self._weights)
        survival, std_err = curves["survival"], np.sqrt(curves["variance"])
        lower, upper = _limits(survival, std_err, self.conf_type, self.conf_level)
        estimates = {"time": np.tile(times, n_rows), "survival": survival, "std_err": std_err}
        columns = estimates | {"lower": lower, "upper": upper} | {name: curves[name] for name in _BESIDE}
        frame = pl.DataFrame({name: values.ravel() for name, values in (columns | self._counts(times)).items()})
        frame = nan_to_null(frame).with_columns(reason=self._reasons(times))
        return self._groups.labelled(np.repeat(np.arange(n_rows), len(times)), frame)

    def crude(self, years: _Years | None = None) -> Table:
        """The crude probabilities of death, with their errors: `time, cause, probability, std_err, lower, upper`.

        `cause` is "disease" or "other". The limits are on the plain scale, since the first may be negative.

        Parameters
        ----------
        years
            The years since the start to report. By default, the ends of the intervals.

        Examples
        --------
        >>> from survsql.simulation import write_population, write_registry
        >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
        >>> dates = dict(birth="birth", start="diagnosis", end="exit", event="died", match="sex")
        >>> ss.registry.net_survival("patients.parquet", "rates.csv", **dates).crude(5).table["cause"].to_list()
        ['disease', 'other']
        """
        times = self._times if years is None else _checked(years, self._groups.n_rows * len(self._weights))
        curves = standardised(curves_at(self._sums, self._breaks, times), self._weights)
        probability, variance = (
            np.stack([curves[f"crude_{cause}{part}"] for cause in _CAUSES], axis=-1).ravel()
            for part in ("", "_variance")
        )
        std_err, n_rows = np.sqrt(variance), self._groups.n_rows
        width = critical_value(self.conf_level) * np.where(std_err > 0, std_err, np.nan)
        keys = {"time": np.tile(times.repeat(2), n_rows), "cause": _CAUSES * (n_rows * len(times))}
        limits = {"std_err": std_err, "lower": probability - width, "upper": probability + width}
        frame = nan_to_null(pl.DataFrame({**keys, "probability": probability, **limits}))
        table = self._groups.labelled(np.arange(n_rows).repeat(2 * len(times)), frame)
        return titled(self, f"Crude probabilities of death{self._design()}, {100 * self.conf_level:g}% limits", table)

    def test(self) -> NetTest:
        """A log-rank type test that the groups have the same net survival up to the horizon, as relsurv's `rs.diff`.

        With a `standard`, it is stratified by that standard's age groups. Margins are left out.

        Examples
        --------
        >>> from survsql.simulation import write_population, write_registry
        >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
        >>> dates = dict(birth="birth", start="diagnosis", end="exit", event="died", match="sex")
        >>> ss.registry.net_survival("patients.parquet", "rates.csv", **dates, group_by="sex").test().df
        1
        """
        cells = np.flatnonzero((self._groups.levels != TOTAL).all(axis=1))
        counts, statistic, df, p_value = rank_test(Sums(*(each[cells] for each in self._sums)))
        return NetTest(
            sql=self.sql,
            statistic=statistic,
            df=df,
            p_value=p_value,
            _tally=self._tally,
            _table=self._groups.labelled(cells, counts),
            _name=f"Test of net survival over {self._breaks[-1]:g} years{self._design('stratified by age')}",
        )

    def compare(self, times: _Years, *, reference: Any = None) -> pl.DataFrame:
        """Each group's net survival against the reference group's, as for Kaplan-Meier curves.

        Margins are left out, since they share patients with the groups.

        Parameters
        ----------
        times
            The years since the start at which the curves are compared.
        reference
            A group's label, or a list of its labels if there are several group columns. By default the first group.

        Examples
        --------
        >>> from survsql.simulation import write_population, write_registry
        >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
        >>> dates = dict(birth="birth", start="diagnosis", end="exit", event="died", match="sex")
        >>> net = ss.registry.net_survival("patients.parquet", "rates.csv", **dates, group_by="sex")
        >>> net.compare(5)["contrast"].to_list()
        ['difference', 'ratio', 'risk_ratio']
        """
        asked = _checked(times, self._groups.n_rows * len(self._weights))
        cells = np.flatnonzero((self._groups.levels != TOTAL).all(axis=1))
        groups = self._groups.labels[cells] if self._groups.labels.width else self._groups.labels
        base, curves = reference_number(groups, reference), curves_at(self._sums, self._breaks, asked)
        survival, variance = (standardised(curves, self._weights)[name][cells] for name in ("survival", "variance"))
        return contrast_table(groups, base, "time", asked, survival, variance, 0.0, self.conf_level, risk_ratio=True)

    def suppress(self, below: int = 5, *, years: _Years | None = None) -> Suppressed:
        """A table to publish, from which no count of deaths from 1 to `below - 1` can be worked out.

        It has a row for each of `years`, by default the whole years and the horizon, and no numbers at risk. A curve's
        steps give its deaths away, so its estimates are hidden from its first hidden count on, and from where fewer
        than `below` patients are followed.

        Parameters
        ----------
        below
            Counts from 1 to one less than this are hidden, with whatever would give them back.
        years
            The years since the start to report.

        Examples
        --------
        >>> from survsql.simulation import write_population, write_registry
        >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
        >>> dates = dict(birth="birth", start="diagnosis", end="exit", event="died", match="sex")
        >>> net = ss.registry.net_survival("patients.parquet", "rates.csv", **dates)
        >>> net.suppress(5, years=[1, 5]).table["suppressed"].to_list()
        [False, False]
        """
        times = self._yearly() if years is None else _checked(years, self._groups.n_rows * len(self._weights))
        counts = self._counts(times)
        if np.isnan(counts["n_event"]).any():
            raise DataError("To count the deaths between them, the years must be ends of intervals, up to the horizon.")
        hidden = np.transpose([hidden_cells(self._groups.levels, deaths, below) for deaths in counts["n_event"].T])
        few = (counts["n_risk"] > 0) & (counts["n_risk"] < below)
        onwards = np.logical_or.accumulate(hidden | few, axis=1).ravel()
        table = blanked(self.at(times).drop("n_risk"), hidden.ravel(), ["n_event"])
        return Suppressed.of(self, blanked(table, onwards, [*_ESTIMATES, "reason"]), onwards, below)

    def plot(self, ax: "Axes | None" = None, *, limits: bool = True, observed: bool = False) -> "Axes":
        """Draw the curves with their limits and, on request, observed survival as a thin line.

        Examples
        --------
        >>> from survsql.simulation import write_population, write_registry
        >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
        >>> dates = dict(birth="birth", start="diagnosis", end="exit", event="died", match="sex")
        >>> net = ss.registry.net_survival("patients.parquet", "rates.csv", **dates)
        >>> net.plot().get_ylabel()
        'Net survival'
        """
        from survsql.plots.registry import plot_net_survival

        groups, standardised = self._groups.labels, self._standard is not None
        return plot_net_survival(
            self, groups, self._breaks, ax, standardised=standardised, limits=limits, observed=observed
        )

    def _tabulated(self, years: _Years) -> Self:
        return replace(self, _times=_checked(years, self._groups.n_rows * len(self._weights)))

    @property
    def _weights(self) -> Floats:
        return np.ones(1) if self._standard is None else self._standard.weights

    def _yearly(self) -> Floats:
        """The first ends of intervals that reach each whole year, and the horizon."""
        whole = np.append(np.arange(1, self._breaks[-1]), self._breaks[-1])
        return np.unique(self._breaks[interval_of(self._breaks, whole) + 1])

    def _counts(self, times: Floats) -> dict[str, Floats]:
        j, last = interval_of(self._breaks, times), len(self._breaks) - 2
        inside = np.minimum(j, last)
        on_break = np.abs(self._breaks[inside + 1] - times) <= NOISE * self._breaks[1]
        deaths = np.where(on_break, self._sums.d.sum(axis=1).cumsum(axis=1)[:, inside], np.nan)
        return {
            "n_risk": np.where(j <= last, self._sums.n.sum(axis=1)[:, inside], np.nan),
            "n_event": np.diff(np.where(times == 0, 0, deaths), prepend=0),
        }

    def _reasons(self, times: Floats) -> pl.Series:
        empty = (self._sums.n == 0) & (self._weights > 0)[:, None]
        j, n_intervals = interval_of(self._breaks, times), len(self._breaks) - 1
        reasons = np.full((len(empty), len(times)), None, dtype=object)
        for row in np.flatnonzero(empty.any(axis=(1, 2))):
            first = empty[row].any(axis=0).argmax()
            aged = "" if self._standard is None else f" aged {self._standard.label(empty[row, :, first].argmax())}"
            reasons[row, (j >= first) & (times > 0)] = f"no one{aged} at risk at {self._breaks[first]:.4g} years"
        reasons[:, j >= n_intervals] = "beyond the horizon"
        return pl.Series(reasons.ravel().tolist(), dtype=pl.String)

    def _design(self, by_age: str = "age-standardised") -> str:
        adjusted = "" if self._standard is None else f", {by_age}"
        window = "" if self._window is None else f", period {self._window[0]} to {self._window[1]}"
        return adjusted + window + f", after surviving {count_of(self._after, 'year')}" * bool(self._after)

    def _title(self) -> str:
        limits = f"{100 * self.conf_level:g}% {self.conf_type} limits"
        return f"Net survival, {METHODS[self.method]}{self._design()}, {limits}"

    def _shown(self) -> pl.DataFrame:
        table = self.at(self._yearly()).drop("crude_disease", "crude_other")
        return table if table["reason"].count() else table.drop("reason")

    def _notes(self) -> list[str]:
        return beyond_table_notes(self.n_beyond_table, "patient")


def _checked(years: _Years, n_curves: int) -> Floats:
    times = np.unique(as_numbers(years, name="years", in_years=True))
    if not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise DataError(f"years must be one or more finite numbers, zero or more; got {years!r:.200}.")
    check_size(n_curves, len(times))
    return times


def _limits(survival: Floats, std_err: Floats, conf_type: str, conf_level: float) -> tuple[Floats, Floats]:
    """Not cut off at 1, which net survival may exceed. Before the first death there are none."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        log_std_err = np.where(std_err > 0, std_err / survival, np.nan)
        if conf_type == "log-log":
            return survival_limits(survival, log_std_err, conf_type, conf_level)
        width = critical_value(conf_level) * log_std_err
        if conf_type == "plain":
            return np.maximum(survival * (1 - width), 0), survival * (1 + width)
        return survival * np.exp(-width), survival * np.exp(width)
