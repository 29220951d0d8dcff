"""Robust variances for tables of intervals, by the infinitesimal jackknife. `60_robust.sql` makes the sums.

An interval's rate is its events over its exposure, which is person-time or the effective number at risk. A unit's
residual there is its own events less the rate times its own exposure.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from survsql import progress
from survsql.arrays import Floats
from survsql.curves.life_tables.intervals import Intervals
from survsql.curves.weighting import weight_columns
from survsql.data.cohort import Cohort
from survsql.numerics.sums import run_starts, running

_GROUPS = """SELECT grp, row_number() OVER (ORDER BY grp ASC) - 1 AS number, min(cluster) = max(cluster) AS one_cluster
FROM cohort GROUP BY grp"""


@dataclass(frozen=True)
class Exposure:
    """What one subject adds to an interval's exposure."""

    through: Floats | float  # by being at risk at its end
    per_time: float = 0  # for each unit of time from its start to an exit, and less for that to a late entry
    per_event: float = 0  # by failing in it
    per_censored: float = 0  # by being censored in it
    per_late: float = 0  # less, for entering inside it


class Squares(NamedTuple):
    """For each interval, sums over the units. They are NaN in a group that is a single cluster."""

    own: Floats  # of the square of the residual
    cumulative: Floats  # of the square of the sum so far of `jump` times the residuals


def residual_squares(
    cohort: Cohort, counts: Intervals, closed: str, rate: Floats, exposure: Exposure, jump: Floats
) -> Squares:
    """`rate` and `jump` are finite, and 0 where they are undefined."""
    progress.report("Robust variance")
    session, through = cohort.session, rate * exposure.through
    drift = counts.running(jump * through)
    columns = {"jump": jump, "drift": counts.previous(drift, 0)}
    columns |= {name: rate * getattr(exposure, name) for name in ("per_time", "per_event", "per_censored", "per_late")}
    table = _rates(counts, closed, columns)
    groups, rates = session.store("groups", cohort.query(_GROUPS)), session.attach("rates", table)
    numbered = f"SELECT number, entry, time, event, {weight_columns(cohort)} FROM cohort JOIN {groups} USING (grp)"
    found = session.frame(
        cohort.query(
            "-- Sum the squares for the robust variance.\nFROM _surv_interval_squares('units')",
            numbered=numbered,
            placed=f"FROM _surv_interval_rows('numbered', '{rates}')",
            units=f"FROM _surv_interval_{'clusters' if cohort.has('cluster') else 'subjects'}('placed')",
        )
    )
    sums = np.zeros((len(table), 5))
    sums[found["place"].to_numpy()] = found.drop("place").to_numpy()
    # A Y and Y^2 end at 0. Taken from the end, they carry no rounding error from rows that are long gone.
    at_risk = sums[:, 3:] - running(sums[:, 3:], run_starts(table["number"].to_numpy()), backward=True)
    places = np.arange(len(rate)) + counts.group
    (bb, by, aa), (ay, yy) = sums[places, :3].T, at_risk[places].T
    squares = np.maximum(
        [bb - 2 * through * by + through**2 * yy, counts.running(aa) - 2 * drift * ay + drift**2 * yy], 0
    )
    if cohort.has("cluster"):
        alone = session.frame(f"SELECT one_cluster FROM {groups} ORDER BY number ASC").to_series().to_numpy()
        squares[:, alone[counts.group]] = np.nan
    return Squares(*squares)


def _rates(counts: Intervals, closed: str, columns: dict[str, Floats]) -> pa.Table:
    """The intervals with these columns, and after each group's last, one more for the rest of time."""
    ends = np.flatnonzero(counts.is_last)
    start = np.insert(counts["start"], ends + 1, counts["stop"][ends])
    table = {name: np.insert(values, ends + 1, 0) for name, values in columns.items()}
    table["reach"] = start if closed == "left" else np.where(start > 0, np.nextafter(start, np.inf), 0)
    table |= {"number": np.insert(counts.group, ends + 1, counts.group[ends]), "place": np.arange(len(start))}
    return pa.table(table | {"start": start, "first_start": np.full(len(start), start[0])})
