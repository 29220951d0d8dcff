"""Calibration: whether the risks that were predicted are those that were observed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql import progress
from survsql.arrays import Floats
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.engine.blocks import Block, Blocks, take
from survsql.engine.risk_sets.chunks import frequency
from survsql.errors import DataError
from survsql.numerics.inference import critical_value, survival_limits
from survsql.postfit.measures.censoring import Censoring
from survsql.postfit.measures.recalibration import Recalibration
from survsql.postfit.measures.scored import Scored
from survsql.results import Table, nan_to_null, result, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BINS = 100
COLUMNS = (
    *("time", "observed", "expected", "oe_ratio", "oe_lower", "oe_upper"),
    *("slope", "slope_std_err", "slope_lower", "slope_upper", "ici", "e50", "e90", "e_max"),
)
_GROUP_COLUMNS = ("time", "risk_group", "n", "predicted", "observed", "std_err", "lower", "upper")


@result
class RiskCalibration(Table):
    """Calibration at each time.

    - `observed`, `expected`, `oe_ratio`: the risk of all the rows, their mean prediction, and the ratio of the two.
    - `slope`: below 1, the predictions are too extreme.
    - `ici`, `e50`, `e90`, `e_max`: the mean, median, 90th centile and largest distance from the smooth curve.
    """

    _groups: pl.DataFrame
    _curve: pl.DataFrame

    def grouped(self) -> Table:
        """For groups of rising risk: `time, risk_group, n, predicted, observed, std_err, lower, upper`.

        Examples
        --------
        >>> found = ss.cox(trial, "weeks", "relapsed", "arm").calibration(times=10)
        >>> found.grouped().table["observed"].round(3).to_list()
        [0.247, 0.619]
        """
        return titled(self, "Observed and predicted risk, by group of predicted risk", self._groups)

    def curve(self) -> Table:
        """The smooth calibration curve: `time, predicted, observed, lower, upper`.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").calibration(times=10).curve().table.height
        101
        """
        return titled(self, "Smooth calibration curve", self._curve)

    def plot(self, ax: Any = None) -> "Axes | list[Axes]":
        """Draw observed against predicted risk, by group and as a smooth curve. Several times get a panel each.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").calibration(times=10).plot().get_xlabel()
        'Predicted risk by time 10'
        """
        from survsql.plots.prediction.validation import plot_calibration

        return plot_calibration(self._table, self._groups, self._curve, ax)


def calibration_of(scored: Scored, bins: int) -> RiskCalibration:
    """The calibration of predicted risks, with so many groups at most."""
    if not isinstance(bins, int | np.integer) or not 1 <= bins <= MOST_BINS:
        raise DataError(f"bins must be a whole number from 1 to {MOST_BINS}; got {bins!r}.")
    rows, level = scored.rows, scored.conf_level
    summaries, groups, curves = [], [], []
    for time, blocks, regression in at_each_time(scored):
        cuts = sorted(set(regression.quantiles([i / bins for i in range(1, bins)]))) if bins > 1 else []
        ends = zip([-1.0, *cuts], [*cuts, 1.0], strict=True)
        found = filter(None, (_observed(rows, blocks, time, low, high) for low, high in ends))
        groups += [(time, i, *group, *_limits(group[2], group[3], level)) for i, group in enumerate(found, 1)]
        gaps, curve = regression.smooth()
        overall = _overall(rows, blocks, time, regression.n_cases, level)
        summaries.append({"time": time, **overall, **regression.slope(), **gaps})
        curves.append(curve.select(pl.repeat(time, curve.height, dtype=pl.Float64).alias("time"), pl.all()))
    by_group = pl.DataFrame(groups, dict.fromkeys(_GROUP_COLUMNS, pl.Float64), orient="row")
    return RiskCalibration(
        sql=rows.cohort.session.sql,
        _tally=rows.tally,
        _table=nan_to_null(pl.DataFrame(summaries, dict.fromkeys(COLUMNS, pl.Float64))),
        _name=f"Calibration, {100 * level:g}% limits",
        _footer=scored.notes,
        _groups=nan_to_null(by_group.cast({"risk_group": pl.Int64})),
        _curve=nan_to_null(pl.concat(curves)),
    )


def at_each_time(scored: Scored) -> Iterator[tuple[float, Blocks, Recalibration]]:
    """Each time, the rows with their `risk` by then, and the regressions on that risk."""
    rows = scored.checked().rows
    for j, time in enumerate(scored.times.tolist()):
        progress.report("Calibrating")
        blocks = rows.blocks.with_columns(
            lambda block, j=j: {"risk": scored.predictions(block)[j].copy()},  # type: ignore[misc]
            without=["x", "offset", "stratum"],
        )
        yield time, blocks, Recalibration(rows, blocks, time, scored.conf_level)


def _overall(rows: ModelRows, blocks: Blocks, time: float, n_cases: float, conf_level: float) -> dict[str, float]:
    """The ratio's limits take the cases as Poisson. With clusters or sampling weights they are the jackknife's."""
    _, expected, observed, std_err = np.array(_observed(rows, blocks, time, -1.0, 1.0))
    is_robust = rows.cohort.has("cluster") or rows.cohort.has("sampling_weight")
    with np.errstate(all="ignore"):
        spread = np.nan if not n_cases else std_err / observed if is_robust else n_cases**-0.5
        ratio, stretch = observed / (expected or np.nan), np.exp(critical_value(conf_level) * spread)
    limits = {"oe_lower": ratio / stretch, "oe_upper": ratio * stretch}
    return {"observed": observed, "expected": expected, "oe_ratio": ratio, **limits}


def _observed(rows: ModelRows, blocks: Blocks, time: float, low: float, high: float) -> tuple[float, ...]:
    """Of those with a risk in (low, high]: their number, mean prediction, observed risk and its error, if any."""
    store = new_store(rows.cohort.session)
    chosen = blocks.map(lambda block: take(block, (block["risk"] > low) & (block["risk"] <= high)))
    group = Blocks(store, (store.keep_block(block) for block in chosen if len(block["risk"])))
    if not len(group):
        return ()
    n, weight, predicted, n_events, n_followed = group.sum(lambda block: _sums(block, time))
    observed = variance = 0.0 if n_followed else np.nan
    if n_events:
        censoring = Censoring(rows, group, np.array([time]), closing=True)
        means, covariance = censoring.with_covariance(lambda block: censoring.horizons.cases(block)[None].astype(float))
        observed, variance = min(means.item(), 1.0), covariance.item()
        censoring.shares.store.close()
    store.close()
    return float(n), float(predicted / weight), observed, float(np.sqrt(variance))


def _sums(block: Block, time: float) -> Floats:
    weight, followed = block["weight"], block["time"] >= time
    return np.array(
        [frequency(block).sum(), weight.sum(), weight @ block["risk"], block["event"].sum(), followed.sum()]
    )


def _limits(risk: float, std_err: float, conf_level: float) -> tuple[float, float]:
    """Those of one less the risk, on the log-log scale, as for a Kaplan-Meier curve."""
    survival = np.array([1 - risk])
    with np.errstate(all="ignore"):
        lower, upper = survival_limits(survival, std_err / survival, "log-log", conf_level)
    return 1 - upper.item(), 1 - lower.item()
