"""The general population's rates, by calendar year, age and the columns to match."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Labels, label_fields
from survsql.data.study import Study
from survsql.data.types import is_numeric
from survsql.engine.quoting import literal
from survsql.errors import DataError, count_of, quiet, warn

Match = Labels | Mapping[str, str]

MOST_CELLS = 50_000_000  # strata x years x ages
_HIGHEST_RATE = 10  # per person-year; a higher one is per 1,000 or per 100,000
_MUCH_BEYOND = 0.1  # of the follow-up
# The names that a table may have for each column, the preferred first. The later ones are those of Stata's `strs`.
_NAMES = {"year": ("year", "_year"), "age": ("age", "_age"), "rate": ("rate", "survival", "prob")}


@dataclass(frozen=True)
class Population:
    """A table of rates, for a cohort whose fields `match_0`, `match_1`, ... say which stratum a row is in."""

    names: Sequence[str]  # of the columns to match
    keys: pl.DataFrame  # `key_0`, `key_1`, ... and `code`, a row for each stratum
    key_sql: Sequence[str]  # the cohort's fields, made comparable with the keys
    rates: Floats  # (strata, years, ages), NaN where the table has no row
    first_year: int
    last_year: Ints  # (strata,) counted from the first year
    last_age: Ints  # (strata, years)

    @classmethod
    def read(cls, source: Any, cohort: Cohort, match: Match) -> Self:
        """Read and check the table, and add the fields to match to the cohort."""
        names = _add_match_fields(cohort, match)
        with side_table("population", source, cohort) as table:
            found = {name: _column(table, names) for name, names in _NAMES.items()}
            probabilities = table.columns.find("rate") is None
            table.add(*(Field(name, column, "number") for name, column in found.items()))
            table.add(*label_fields("match", [table.columns.require(name, "match") for name in names]))
            # 1 matches 1.0 and '01' if either side holds numbers.
            key_sql = [
                f"coalesce(TRY_CAST({key} AS DOUBLE)::VARCHAR, {key}::VARCHAR)"
                if is_numeric(table.types[key]) or is_numeric(cohort.types[key])
                else f"{key}::VARCHAR"
                for key in (f"match_{i}" for i in range(len(names)))
            ]
            keys = "".join(f", {sql} AS key_{i}, match_{i}::VARCHAR AS match_{i}" for i, sql in enumerate(key_sql))
            rate = "CASE WHEN rate > 0 AND rate <= 1 THEN -ln(rate) END" if probabilities else "rate"
            rows = complete_rows(table, f"year, age, rate AS given, {rate} AS rate{keys}")
            _check_rows(rows, names, found["rate"] if probabilities else None)
        return cls._arranged(rows, names, key_sql)

    @classmethod
    def _arranged(cls, rows: pl.DataFrame, names: Sequence[str], key_sql: Sequence[str]) -> Self:
        key = pl.struct(pl.lit(0).alias("all"), pl.col(r"^key_\d+$"))
        rows = rows.with_columns(code=key.rank("dense").cast(pl.Int64) - 1)
        code, year, age = (rows[name].to_numpy().astype(np.int64) for name in ("code", "year", "age"))
        first_year = int(year.min())
        year = year - first_year
        shape = (int(code.max()) + 1, int(year.max()) + 1, int(age.max()) + 1)
        if np.prod(shape) > MOST_CELLS:
            raise DataError(f"The population table spans {np.prod(shape):,} cells; the limit is {MOST_CELLS:,}.")
        rates, last_year, last_age = np.full(shape, np.nan), np.zeros(shape[0], int), np.zeros(shape[:2], int)
        rates[code, year, age] = rows["rate"].to_numpy()
        np.maximum.at(last_year, code, year)
        np.maximum.at(last_age, (code, year), age)
        keys = rows.select(pl.col(r"^(key|match)_\d+$"), "code").unique("code").sort("code")
        return cls(names, keys, key_sql, rates, first_year, last_year, last_age)

    @property
    def fields(self) -> list[str]:
        """The cohort's fields to match."""
        return [f"match_{i}" for i in range(len(self.names))]

    def coded(self, cohort: Cohort, summary: str) -> str:
        """SQL for a summary's rows with `code`, their stratum. A stratum that the table lacks is an error."""
        if not self.names:
            return f"(SELECT *, 0 AS code FROM {summary})"
        keys = cohort.session.attach("strata", self.keys.drop(self.fields).to_arrow())
        equal = " AND ".join(f"{sql} = key_{i}" for i, sql in enumerate(self.key_sql))
        seen = f"SELECT DISTINCT {', '.join(self.fields)} FROM {summary}"
        codes = cohort.session.store("codes", f"SELECT seen.*, code FROM ({seen}) AS seen LEFT JOIN {keys} ON {equal}")
        if lacking := cohort.session.rows(
            f"SELECT * EXCLUDE code FROM {codes} WHERE code IS NULL ORDER BY ALL ASC NULLS LAST LIMIT 1"
        ):
            known = "; ".join(_named(self.names, row) for row in self.keys.select(self.fields).head(4).iter_rows())
            raise DataError(
                f"The population table has no rows for {_named(self.names, lacking[0])}. "
                f"It has {known}{'; ...' if self.keys.height > 4 else ''}. Code both alike."
            )
        return f"(FROM {summary} JOIN {codes} USING ({', '.join(self.fields)}))"

    def look_up(self, code: Ints, year: Ints, age: Ints) -> tuple[Floats, Bools]:
        """Each cell's rate, NaN if there is none, and whether the table's last year or age stood in for it."""
        year = year - self.first_year
        row = np.clip(year, 0, self.last_year[code])
        column = np.minimum(age, self.last_age[code, row])
        return np.where(year >= 0, self.rates[code, row, column], np.nan), (row < year) | (column < age)

    def require(self, code: Ints, year: Ints, age: Ints) -> tuple[Floats, Bools]:
        """As `look_up`, but a cell with no rate is an error."""
        rate, beyond = self.look_up(code, year, age)
        if len(lacking := np.flatnonzero(np.isnan(rate))):
            raise self.unmatched(*min(zip(code[lacking], year[lacking], age[lacking], strict=True)))
        return rate, beyond

    def unmatched(self, code: int, year: int, age: int) -> DataError:
        """The error for a cell that is needed and has no rate."""
        values = [self.keys[name][int(code)] for name in self.fields]
        return DataError(
            f"The population table has no row for {_named([*self.names, 'year', 'age'], [*values, year, age])}. "
            "It needs every single year and age that is followed, up to its last."
        )


def beyond_table_notes(count: float, noun: str) -> list[str]:
    """A line for a report, if the table's last rows stood in for later ones."""
    used = f"The population's last age or year stood in for later ones in {count_of(round(count, 2), noun)}."
    return [used] if count else []


def warn_if_far_beyond(years_beyond: float, years: float, what: str = "the follow-up lies") -> None:
    """Warn if the table's last rows stood in for later ones in much of the follow-up."""
    if years_beyond > _MUCH_BEYOND * years:
        warn(
            f"{years_beyond / years:.0%} of {what} past the population table's last age or year, whose "
            "rates were used in their place. Give a table that goes further, or check the ages and the years."
        )


@contextmanager
def side_table(role: str, source: Any, cohort: Cohort) -> Iterator[Cohort]:
    """A small second source, opened beside a cohort. Its errors say which table they are about."""
    try:
        with quiet(), Study.of(source, (), connection=cohort.study.source.connection).open() as table:
            yield table
    except DataError as error:
        raise DataError(f"In the {role} table: {error}") from None


def complete_rows(table: Cohort, columns: str) -> pl.DataFrame:
    """All the rows of a side table, none of which may be dropped."""
    rows = table.session.frame(table.unfiltered(f"SELECT {columns}, fault FROM checked"))
    if rows.is_empty() or rows["fault"].max():
        reasons = "; ".join(f"{count:,} with {reason}" for reason, count in table.tally.dropped.items())
        raise DataError(f"some rows are incomplete ({reasons}). Fill them in or remove them.")
    return rows.drop("fault")


def _column(table: Cohort, names: Sequence[str]) -> str:
    name = next((name for name in names if table.columns.find(name) is not None), names[0])
    return table.columns.require(name, "it needs year, age, and rate or survival; or _year, _age and prob")


def _add_match_fields(cohort: Cohort, match: Match) -> list[str]:
    """Returns the population's column for each field. A struct, as SQL callers give, stands for its members."""
    texts = match if isinstance(match, Mapping) else {item.text: item.text for item in label_fields("match", match)}
    found: dict[str, tuple[str, str]] = {}
    for name, text in texts.items():
        sql, kind = cohort.columns.compile(Field("match", text, "label"))
        if kind.id == "struct":
            found |= {member: (member, f"struct_extract({sql}, {literal(member)})") for member, _ in kind.children}
        else:
            found[name] = (text, sql)
    if clash := {*_NAMES["year"], *_NAMES["age"]} & {name.casefold() for name in found}:
        raise DataError(f"Leave {min(clash)!r} out of match: year and age come from the follow-up, as time passes.")
    cohort.add(*(Field(f"match_{i}", text, "label", sql) for i, (text, sql) in enumerate(found.values())))
    return list(found)


def _check_rows(rows: pl.DataFrame, names: Sequence[str], probabilities: str | None) -> None:
    """`probabilities` is the column that the rates were made from, if it held those."""
    year, age, rate = pl.col("year"), pl.col("age"), pl.col("rate")
    bad_rate = (
        f"{probabilities} must be a probability of surviving one year, above 0"
        if probabilities
        else f"rate must be per person-year, from 0 to {_HIGHEST_RATE}"
    )
    problems = {
        "year must be a whole calendar year": (year != year.floor()) | ~year.is_between(1000, 2999),
        "age must be in whole years, from 0 to 200": (age != age.floor()) | ~age.is_between(0, 200),
        bad_rate: rate.is_null() | ~rate.is_between(0, _HIGHEST_RATE),
        "a key is duplicated (is a column missing from match?)": pl.struct(r"^(key_\d+|year|age)$").is_duplicated(),
    }
    for problem, condition in problems.items():
        if (bad := rows.filter(condition)).height:
            example = bad.select(pl.col(r"^match_\d+$"), "year", "age", "given").row(0)
            shown = _named([*names, "year", "age", probabilities or "rate"], example)
            raise DataError(f"{problem}; see {bad.height:,} of its rows, such as {shown}.")


def _named(names: Sequence[str], values: Sequence[object]) -> str:
    shown = (f"{value:g}" if isinstance(value, float) else str(value) for value in values)
    return ", ".join(f"{name} = {value}" for name, value in zip(names, shown, strict=True))
