"""What weighting and matching give: rows for any estimator, and the checks of what was done to them."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.causal.arms import Arms
from survsql.causal.balance import SMALL_DIFFERENCE, Balance, balance_table
from survsql.causal.carried import KeptRows
from survsql.data.fields import Labels, Names
from survsql.data.reading.sources import Source, as_source
from survsql.engine.spark.tasks import Frame, not_covered
from survsql.errors import DataError, count_of, warn
from survsql.fitting.state import state_of
from survsql.models.logistic.fit import LogisticFit
from survsql.report.table_one import Characteristics, characteristics
from survsql.results import Result, format_value, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class BalancedRows(Result):
    """Rows with their `propensity` and `weight`. Give it to any estimator as the source.

    `n` counts the subjects that were kept, and `n_events` the treated among them.

    Attributes
    ----------
    fit
        The propensity model.
    estimand
        The population that the rows stand for: "ate" for everyone, "att" for the treated, or "overlap".
    """

    fit: LogisticFit
    estimand: str
    _treatment: str
    _frequency: str | None = None
    _arms: Arms
    _rows: KeptRows | Frame

    @property
    def table(self) -> pl.DataFrame:
        """All the rows, in memory. An estimator that is given the result itself does not need that."""
        return pl.concat(self._frames())

    @property
    def spark_frame(self) -> Frame:
        """The rows as a lazy Spark DataFrame, if the source was one."""
        if isinstance(self._rows, KeptRows):
            raise DataError("The source was not a Spark DataFrame. Use `table`.")
        return self._rows

    @property
    def summary(self) -> pl.DataFrame:
        """By arm: `treated, n_before, n, n_removed, effective_n, total_weight, min_weight, max_weight`."""
        return self._arms.summary()

    @property
    def effective_n(self) -> float:
        """The sum of the two arms' effective sample sizes. Each is (sum of weights)² / (sum of squared weights)."""
        return float(self._arms.effective_n[1].sum())

    def balance(self) -> Balance:
        """Standardised differences and variance ratios of the covariates, before and after.

        Examples
        --------
        >>> table = ss.causal.weights(trial, "arm = 'placebo'", "weeks", estimand="overlap").balance().table
        >>> round(table["smd_before"][0], 3), round(abs(table["smd_after"][0]), 8)
        (-1.001, 0.0)
        """
        of_treated = self.estimand == "att"
        table = balance_table(state_of(self.fit).design, self._arms, of_treated=of_treated)
        before, after = ((table[f"smd_{stage}"].abs() > SMALL_DIFFERENCE).sum() for stage in ("before", "after"))
        unit = "the standard deviation of the treated" if of_treated else "the pooled standard deviation"
        return Balance(
            sql=self.sql,
            _table=table,
            _name=f"Balance: treated less controls, over {unit}",
            _footer=[f"Differences beyond {SMALL_DIFFERENCE}: {before} before and {after} after, of {table.height}"],
        )

    def characteristics(
        self,
        columns: Labels,
        *,
        group_by: Labels = None,
        categorical: Names = None,
        medians: Names = None,
        overall: bool = True,
        smd: bool | None = None,
        labels: Mapping[str, str] | None = None,
        title: str | None = None,
        digits: int | None = None,
    ) -> Characteristics:
        """Table 1 of the weighted or matched rows, by arm. The options are those of `report.characteristics`.

        Its standardised differences are absolute, one for a whole factor, and over the weighted standard deviations.
        So they differ a little from those of `balance`.

        Examples
        --------
        >>> rows = ss.causal.weights(trial, "arm = 'placebo'", "weeks", estimand="overlap")
        >>> rows.characteristics(["weeks"], group_by="arm").table["mean"].round(3).n_unique()
        1
        """
        return characteristics(
            self,
            columns,
            group_by=self._treatment if group_by is None else group_by,
            weights=self._frequency,
            sampling_weights="weight",
            categorical=categorical,
            medians=medians,
            overall=overall,
            smd=smd,
            labels=labels,
            title=title,
            digits=digits,
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The overlap of the propensity scores: the treated above the axis and the controls below, before and after.

        Examples
        --------
        >>> ss.causal.weights(trial, "arm = 'placebo'", "weeks").plot().get_xlabel()
        'Propensity score'
        """
        from survsql.plots.balance import plot_overlap

        return plot_overlap(self._arms.sums.histogram, ax)

    def __survsql_source__(self) -> Source:
        return self._rows.source() if isinstance(self._rows, KeptRows) else as_source(self._rows)

    def __survsql_unweighted__(self) -> None:
        """Warn that an estimator was not given the weights, unless they are all equal, as after 1:1 matching."""
        summary = self.summary
        if not np.allclose([*summary["min_weight"], *summary["max_weight"]], 1):
            warn(
                "These rows have weights that balance the arms, but the call does not use them, so its result is not "
                "adjusted by them. Give sampling_weights='weight' to a function that takes it. For an unweighted "
                "analysis, give the rows' `table`."
            )

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return self._kept.spool.__arrow_c_stream__(requested_schema)

    @property
    def _kept(self) -> KeptRows:
        if not isinstance(self._rows, KeptRows):
            raise not_covered()
        return self._rows

    def _frames(self) -> Iterator[pl.DataFrame]:
        levels = [pl.col(name).cast(pl.String).cast(pl.Enum(order)) for name, order in self._kept.enums.items()]
        return (frame.with_columns(levels) for frame in self._kept.spool.frames())

    def _shown(self) -> pl.DataFrame:
        return self.summary

    def _heading(self) -> list[str]:
        reasons = "; ".join(f"{count:,} with {reason}" for reason, count in self.dropped.items())
        dropped = f", {count_of(self.n_dropped, 'row')} dropped ({reasons})" if reasons else ""
        counts = f"n = {self.n:,.12g}, {self.n_events:,.12g} treated, effective n = {format_value(self.effective_n)}"
        return [self._title(), counts + dropped]
