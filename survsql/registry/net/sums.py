"""The sums behind net survival: follow-up split into intervals, and added up as it is split."""

import math
from typing import NamedTuple

import numpy as np

from survsql import limits, progress
from survsql.arrays import Floats, Ints
from survsql.data.cohort import Cohort
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.registry.dates import Period
from survsql.registry.diagonals import cumulative_hazard, first_age
from survsql.registry.margins import Groups
from survsql.registry.net.paths import NOISE, Paths, cell_at
from survsql.registry.population import Population, warn_if_far_beyond
from survsql.registry.standards import Standard
from survsql.registry.timeline import observed_days

MOST_SUMS = 2_000_000  # groups and margins x age groups x intervals


class Sums(NamedTuple):
    """Each is (groups, age groups, intervals). A piece has y years, d deaths, the population rate r and a weight w."""

    n: Floats
    y: Floats
    d: Floats
    ry: Floats
    wy: Floats
    w_excess: Floats  # w (d - r y)
    wwd: Floats
    y_beyond: Floats  # past the last age or year of the population's table


def interval_breaks(years: float, width: float) -> Floats:
    """0, width, 2 width, ... and the horizon."""
    for name, value in {"years": years, "width": width}.items():
        if not (isinstance(value, int | float | np.number) and 0 < value <= 200):
            raise DataError(f"{name} must be a number of years, above 0 and at most 200; got {value!r}.")
    if width > 1:
        raise DataError(f"width is in years, and at most 1, because the population's rates change yearly; got {width}.")
    count = max(math.ceil(years / width - NOISE), 1)
    if count > limits.INTERVALS:
        raise DataError(f"That makes {count:,} intervals; the limit is {limits.INTERVALS:,}. Raise width.")
    return np.append(np.round(np.arange(count) * float(width), 14), years)


def interval_sums(
    cohort: Cohort,
    population: Population,
    groups: Groups,
    standard: Standard | None,
    *,
    years: float,
    width: float,
    after: float,
    period: Period | None,
    weighted: bool,
) -> tuple[Sums, float]:
    """The sums, and the number of people followed beyond the population table. `weighted` is Pohar-Perme."""
    n_ages, n_intervals = 1 if standard is None else len(standard.ages), len(interval_breaks(years, width)) - 1
    if groups.n_rows * n_ages * n_intervals > MOST_SUMS:
        raise DataError(
            f"Groups x age groups x intervals is {groups.n_rows:,} x {n_ages} x {n_intervals:,}; the limit is "
            f"{MOST_SUMS:,}. Raise width, or analyse a part of the groups at a time."
        )
    days, h, noise = observed_days(cohort, period), literal(float(width)), literal(NOISE)
    paths = Paths.of(cohort, population, groups, days, years=years, width=width, after=after, from_start=weighted)
    age_group = "0" if standard is None else standard.group_sql("age_at_start")
    steps = paths.steps | {
        "people": f"SELECT *, (id * {n_ages} + {age_group}) * {n_intervals} AS curve,\n"
        f"    floor(since / {h} + {noise})::INTEGER AS first_j, ceil(until / {h} - {noise})::INTEGER - 1 AS last_j\n"
        "FROM placed"
    }
    progress.report("Splitting")
    dense = np.zeros((groups.n_ids * n_ages * n_intervals, len(Sums._fields)))
    for add_up in (_end_pieces, _whole_pieces):
        slots, sums = add_up(cohort, steps, float(width), weighted)
        dense[slots] += np.transpose(sums)
    overall = Sums(*dense.sum(axis=0))
    warn_if_far_beyond(float(overall.y_beyond), float(overall.y))
    totals = groups.totals(dense.reshape(groups.n_ids, n_ages, n_intervals, -1))
    return Sums(*np.moveaxis(totals, -1, 0)), paths.n_beyond_table


def _end_pieces(cohort: Cohort, steps: dict[str, str], width: float, weighted: bool) -> tuple[Ints, Sums]:
    """Each person's first and last pieces, which may be short, and may end in death."""
    h = literal(width)
    w = f"exp({cumulative_hazard('cell', 'middle')} - at_first)" if weighted else "1"
    slots, sums = by_slot(
        cohort,
        ["1", "y", "d", "ry", "w * y", "w * (d - ry)", "w * w * d", "cell.beyond * y"],
        **steps,
        ends="SELECT *, unnest(CASE WHEN first_j < last_j THEN [first_j, last_j] ELSE [last_j] END) AS j FROM people",
        rated=f"SELECT *, greatest(since, j * {h}) AS low, least(until, (j + 1) * {h}) AS high,\n"
        f"    aged + (low + high) / 2 AS middle, {cell_at('middle')} AS cell\nFROM ends",
        pieces="SELECT *, high - low AS y, (dies AND j = last_j)::DOUBLE AS d, cell.rate * y AS ry,\n"
        f"    {w} AS w\nFROM rated",
    )
    return slots, Sums(*sums)


def _whole_pieces(cohort: Cohort, steps: dict[str, str], width: float, weighted: bool) -> tuple[Ints, Sums]:
    """The pieces between, which are most: each is a whole interval with no death.

    A triangle holds the midpoints of a run of them, so a rate is looked up once for the run. Within a triangle, the
    population's hazard from the start to the time t is at_zero + rate * t.
    """
    h = literal(width)
    begins, ends = (f"ceil(({first_age(k)} - aged) / {h} - 0.5e0)::INTEGER" for k in ("cell.k", "(cell.k + 1)"))
    weight = f"exp(at_zero + rate * (j + 0.5e0) * {h})" if weighted else "1"
    slots, (n, r, w, wr, beyond) = by_slot(
        cohort,
        ["1", "rate", "w", "w * rate", "cell.beyond"],
        **steps,
        crossings="SELECT *, unnest(route) AS cell FROM people",
        runs=f"SELECT *, cell.rate AS rate, {cumulative_hazard('cell', 'aged')} - at_first AS at_zero,\n"
        f"    greatest({begins}, first_j + 1) AS from_j,\n    least({ends}, last_j) AS to_j\nFROM crossings",
        split="SELECT *, unnest(range(from_j, to_j)) AS j FROM runs",
        pieces=f"SELECT *, {weight} AS w FROM split",
    )
    return slots, Sums(
        n=n, y=n * width, d=0 * n, ry=r * width, wy=w * width, w_excess=-wr * width, wwd=0 * n, y_beyond=beyond * width
    )


def by_slot(cohort: Cohort, terms: list[str], /, **steps: str) -> tuple[Ints, Floats]:
    """The curves' intervals that the step `pieces` has, and each term's sums in them."""
    times = "weight * " if cohort.has("frequency") or cohort.study.source.copies else ""
    listed = ", ".join(f"sum({times}{term})::DOUBLE AS sum_{i}" for i, term in enumerate(terms))
    select = f"SELECT curve + j AS slot, {listed}\nFROM pieces GROUP BY slot"
    found = cohort.session.frame(f"FROM {cohort.summarise('intervals', select, ['slot'], **steps)}")
    return found["slot"].to_numpy(), found.drop("slot").to_numpy().T
