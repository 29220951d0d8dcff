"""Patients' rows with the population's rate at their exit, or with their place in its table at the start.

The rows are copied once with those columns added, to disk if they are many, and are then a source like any other.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Bools, Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.fields import label_fields
from survsql.data.reading.sources import Source, ordered_levels
from survsql.data.rows.row_output import lasting_budget
from survsql.engine.quoting import identifier, literal
from survsql.engine.spool import Spool, to_frame
from survsql.errors import DataError
from survsql.registry.dates import YEAR, Period
from survsql.registry.population import Population, warn_if_far_beyond
from survsql.registry.timeline import birth_year, completed_age, observed_days, start_age

TIME, ENTRY, DIED, RATE = "Years since the start", "survsql_entry", "survsql_died", "survsql_rate"
# The stratum of the population; the birth, as a year with a fraction; and the age at the start, exact and completed.
CODE, BIRTH, AGED, AGE = "survsql_code", "survsql_birth", "survsql_aged", "survsql_age"


@dataclass(frozen=True)
class Routes:
    """The triangles of the Lexis diagram that some people cross from their start on. `diagonals` describes them."""

    aged: Floats  # (n, 1), as are the next two
    fraction: Floats
    first: Ints
    rate: Floats  # (n, triangles)
    base: Floats  # the hazard from the start to the age x is base + rate * x

    @classmethod
    def of(cls, population: Population, code: Ints, birth: Floats, aged: Floats, years: float) -> "Routes":
        """The routes for so many years. A rate that is needed and missing is an error."""
        code, aged, (fraction, born) = code[:, None], aged[:, None], np.modf(birth[:, None])
        k = _triangle(aged, fraction) + np.arange(2 * math.ceil(years) + 3)
        begins = np.maximum((k + 1) // 2 - (k % 2) * fraction, aged)
        rate = np.nan_to_num(_rates(population, code, born, k, needed=begins < aged + years)[0])
        before = np.pad((rate[:, :-1] * np.diff(begins)).cumsum(axis=1), ((0, 0), (1, 0)))
        return cls(aged, fraction, k[:, :1], rate, before - rate * begins)

    def survival(self, years: Floats) -> Floats:
        """(n, m): the population's survival to these times since the start."""
        age = self.aged + years
        place = _triangle(age, self.fraction) + (self.rate.shape[1] * np.arange(len(age))[:, None] - self.first)
        return np.asarray(np.exp(-(self.base.take(place) + self.rate.take(place) * age)))


def at_start(cohort: Cohort, population: Population | None) -> Source:
    """A cohort's rows, with the columns `CODE`, `BIRTH`, `AGED` and `AGE`."""
    return _copied(cohort, population, _at_start(cohort), "cohort", lambda frame: frame)


def at_exit(cohort: Cohort, population: Population, years: float | None, period: Period | None) -> tuple[Source, float]:
    """The rows that are followed, with `TIME`, `ENTRY`, `DIED` and `RATE`; and how many deaths lay beyond the table."""
    year, horizon, counts = literal(YEAR), literal(math.inf if years is None else float(years)), []
    followed = f"(FROM (SELECT *, {observed_days(cohort, period)} FROM cohort) "
    followed += f"WHERE opens < closes AND opens / {year} < {horizon})"
    outcome = {TIME: f"least(closes / {year}, {horizon})", ENTRY: f"opens / {year}"}
    outcome[DIED] = f"died AND closes / {year} <= {horizon}"

    def with_rates(frame: pl.DataFrame) -> pl.DataFrame:
        died, (fraction, born) = frame[DIED].to_numpy(), np.modf(frame[BIRTH].to_numpy())
        k = _triangle((frame[AGED] + frame[TIME]).to_numpy(), fraction)
        rate, stood_in = _rates(population, frame[CODE].to_numpy(), born, k, needed=died)
        counts.append(np.array([np.count_nonzero(stood_in & died), np.count_nonzero(died)]))
        return frame.select(*outcome, pl.Series(RATE, np.where(died, rate, 0.0)))

    rows = _copied(cohort, population, _at_start(cohort) | outcome, followed, with_rates)
    beyond, deaths = np.sum(counts, axis=0).tolist()
    warn_if_far_beyond(beyond, deaths, "the deaths lie")
    return rows, beyond


def _at_start(cohort: Cohort) -> dict[str, str]:
    return {
        BIRTH: birth_year(cohort) if cohort.has("start_on") or cohort.has("year_0") else "0e0",
        AGED: start_age(cohort),
        AGE: completed_age(cohort),
    }


def _triangle(age: Floats, fraction: Floats) -> Ints:
    return age.astype(np.intp) + (age + fraction).astype(np.intp)


def _rates(population: Population, code: Ints, born: Floats, k: Ints, needed: Bools) -> tuple[Floats, Bools]:
    """The rates in these triangles, and whether the table's last age or year stood in."""
    code, year, age = np.broadcast_arrays(code, born.astype(np.intp) + (k + 1) // 2, k // 2)
    rate, beyond = population.look_up(code, year, age)
    if (missing := np.isnan(rate) & needed).any():
        raise population.unmatched(code[missing][0], year[missing][0], age[missing][0])
    return rate, beyond


def _copied(
    cohort: Cohort,
    population: Population | None,
    derived: Mapping[str, str],
    rows: str,
    finish: Callable[[pl.DataFrame], pl.DataFrame],
) -> Source:
    """The source's columns in these rows, and those that `finish` makes from the `derived` ones and `CODE`."""
    source, columns = cohort.study.source, cohort.columns
    originals, used = list(columns.types), set(source.used)  # a pickled fit keeps these, and not every column
    cohort.add(*label_fields("kept", originals, "carried"))
    cohort.tally  # noqa: B018 (it raises for bad values, and warns of dropped rows)
    keys = {} if population is None else {f"key_{i}": sql for i, sql in enumerate(population.key_sql)}
    if population is not None and keys:
        fields = population.fields
        population.coded(cohort, cohort.summary(f"SELECT DISTINCT {', '.join(fields)} FROM cohort", fields))
    listed = [
        *(f"kept_{i}" for i in range(len(originals))),
        *(f"{v} AS {identifier(k)}" for k, v in (keys | dict(derived)).items()),
    ]

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in cohort.session.batches(cohort.query(f"SELECT {', '.join(listed)} FROM {rows}")):
            if not batch.num_rows:
                continue
            frame = to_frame(batch.select([*keys, *derived])).with_columns(pl.lit(0).alias(CODE))
            if population is not None and keys:
                codes = population.keys.select(*keys, pl.col("code").alias(CODE))
                frame = frame.drop(CODE).join(codes, list(keys), "left", maintain_order="left").drop(*keys)
            added = {column.name: pa.array(column.to_numpy()) for column in finish(frame)}
            kept = {
                name: batch.column(i) for i, name in enumerate(originals) if name.lower() not in map(str.lower, added)
            }
            yield pa.record_batch(kept | added)

    spool = Spool(lasting_budget(cohort.session)).extend(batches())
    if not spool.n_rows:
        raise DataError("No one is followed inside the period and before the horizon. Check period, entry and years.")
    enums = ordered_levels([spool.batch(0)], unordered_too=True)
    return Source(spool, source.connection, source.copies, enums, columns.value_types, columns.zones, used=used)
