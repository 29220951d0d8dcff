"""The population's hazard along each birth cohort's diagonal of the Lexis diagram, ready to be looked up.

Someone born a fraction f of the way through year c crosses triangles k = 0, 1, 2, ...: at age x the triangle is
k = floor(x) + floor(x + f), whose age is k // 2 and whose year is c + (k + 1) // 2. An even triangle lasts 1 - f
years and an odd one f. So the cumulative hazard is exactly `base + slope * f + rate * x`, with three numbers that
depend only on the stratum, c and k, and no sum over a person's pieces is needed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from survsql.arrays import Ints
from survsql.data.cohort import Cohort
from survsql.errors import DataError
from survsql.registry.population import Population

MOST_TRIANGLES = 10_000_000


def triangle(age: str) -> str:
    """SQL for k, given the column `fraction`."""
    return f"(floor({age}) + floor({age} + fraction))::INTEGER"


def first_age(k: str) -> str:
    """SQL for the age at which a triangle begins."""
    return f"((({k} + 1) >> 1) - ({k} & 1) * fraction)"


def cumulative_hazard(cell: str, age: str) -> str:
    """SQL for the hazard up to an age, less a constant for each person."""
    return f"({cell}.base + {cell}.slope * fraction + {cell}.rate * {age})"


@dataclass(frozen=True)
class Diagonals:
    """The triangles ahead of each person, and how many people are followed beyond the population's last age or year.

    `routes` is a table by the fields to match, `birth_year` and `first`. Its list `route` has the cells from that
    triangle on. A cell has `k`, `base`, `slope`, `rate`, and `beyond`: 1 if the table's last row stood in.
    """

    routes: str
    n_beyond_table: float

    @classmethod
    def build(cls, cohort: Cohort, population: Population, paths: str) -> Self:
        """From a summary of `n` people by the fields to match, `birth_year` and their `first` and `last` triangles."""
        session, coded = cohort.session, population.coded(cohort, paths)
        keys = ", ".join([*population.fields, "birth_year"])
        order = ", ".join(f"{key} ASC" for key in [*population.fields, "birth_year"])
        spans = session.store(
            "diagonals",
            f"SELECT *, row_number() OVER (ORDER BY {order}) - 1 AS diagonal, max(last - first + 1) OVER () AS length\n"
            f"FROM (SELECT {keys}, code, min(first) AS first, max(last) AS last FROM {coded} GROUP BY ALL)",
        )
        found = session.frame(f"SELECT code, birth_year, first, length FROM {spans} ORDER BY diagonal ASC")
        code, birth_year, first, lengths = (column.to_numpy().astype(np.int64)[:, None] for column in found)
        length = int(lengths.max())
        _check_size(len(code) * length)
        k = first + np.arange(length)  # (diagonals, length)
        year, age = birth_year + (k + 1) // 2, k // 2
        rate, beyond = population.look_up(code, year, age)

        missing, n_beyond = np.isnan(rate), 0.0
        missing_before, beyond_before = (np.pad(flag.cumsum(axis=1), ((0, 0), (1, 0))) for flag in (missing, beyond))
        walked = f"SELECT diagonal, p.first - s.first, p.last - s.first + 1, n FROM {paths} AS p JOIN {spans} AS s"
        for batch in session.batches(f"{walked} USING ({keys}) ORDER BY ALL ASC"):
            row, start, stop, n = (column.to_numpy() for column in batch.columns)
            if len(blocked := np.flatnonzero(missing_before[row, stop] > missing_before[row, start])):
                i, after = row[blocked[0]], start[blocked[0]]
                j = after + missing[i, after:].argmax()
                raise population.unmatched(code[i, 0], year[i, j], age[i, j])
            n_beyond += float(n @ (beyond_before[row, stop] > beyond_before[row, start]))

        rate, odd = np.nan_to_num(rate), k % 2
        # Triangle k begins at the age (k + 1) // 2 - odd * f, and lasts (1 - odd) + (2 * odd - 1) * f.
        whole, part = rate * (1 - odd), rate * (2 * odd - 1)
        base = whole.cumsum(axis=1) - whole - rate * ((k + 1) // 2)
        slope = part.cumsum(axis=1) - part + rate * odd
        cells = pa.StructArray.from_arrays(
            [each.ravel() for each in (k.astype(np.int32), base, slope, rate, beyond.astype(np.int8))],
            ["k", "base", "slope", "rate", "beyond"],
        )
        longest = session.frame(
            "SELECT diagonal, p.first, diagonal * length + p.first - s.first AS item, max(p.last) - p.first + 1 AS n\n"
            f"FROM {paths} AS p JOIN {spans} AS s USING ({keys}) GROUP BY diagonal, p.first, item"
        )
        listed = longest.select("diagonal", "first").to_arrow()
        listed = listed.append_column("route", _slices(cells, longest["item"].to_numpy(), longest["n"].to_numpy()))
        joined = f"{session.attach('routes', listed)} AS r JOIN {spans} USING (diagonal)"
        return cls(
            session.store("routes", f"SELECT {keys}, r.first, route FROM {joined} ORDER BY diagonal ASC, r.first ASC"),
            n_beyond,
        )


def _slices(cells: pa.StructArray, starts: Ints, lengths: Ints) -> pa.ListArray:
    offsets = np.append(0, lengths.cumsum())
    _check_size(int(offsets[-1]))
    return pa.ListArray.from_arrays(
        offsets, cells.take(np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths))
    )


def _check_size(n_cells: int) -> None:
    if n_cells > MOST_TRIANGLES:
        raise DataError(
            f"The strata of match need over {MOST_TRIANGLES:,} rates between them. Analyse some of them at a time."
        )
