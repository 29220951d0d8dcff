"""A column of causes: which code means censored, which is of interest, and which occur."""

import math
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.types import is_numeric, is_text
from survsql.engine.quoting import literal
from survsql.errors import DataError

Code = int | float | bool | str

MOST_CAUSES = 200


@dataclass(frozen=True)
class Causes:
    """The cohort's field `cause`. Codes are compared as numbers or as text, whichever the column holds."""

    field: Field
    numeric: bool
    censored: float | str | None  # None where the user says that nobody is censored

    @classmethod
    def read(cls, cohort: Cohort, cause: str, censored: Code | None) -> Self:
        """Add the fields `cause`, and `event` for a failure of any cause. Call it before any rows are read."""
        field = Field("cause", cause, "label")
        sql, kind = cohort.columns.compile(field)
        if not (is_numeric(kind) or is_text(kind)):
            raise DataError(f"{field.described} has the type {kind}. Causes are numbers or text.")
        causes = cls(field, is_numeric(kind), None)
        if censored is not None and not (causes.numeric and censored == ""):
            causes = replace(causes, censored=causes.code(censored, "censored"))
        cohort.add(field, Field("event", cause, "event", f"({causes.is_not(causes.censored, sql)})"))
        return causes

    def code(self, given: object, name: str) -> float | str:
        """A code that the user gave, in the column's kind."""
        if not self.numeric and isinstance(given, Code):
            return str(given)
        try:
            number = float({"true": 1, "false": 0}.get(str(given).lower(), given))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            kind = "a number" if self.numeric else "text"
            raise DataError(f"{name} must be one code of {self.field.described}, which is {kind}; got {given!r}.")
        return number

    def is_not(self, code: float | str | None, sql: str = "cause") -> str:
        """SQL for a row's cause being other than this one."""
        if code is None:
            return f"{sql} IS NOT NULL"
        return f"{sql}::{'DOUBLE' if self.numeric else 'VARCHAR'} <> {literal(code)}"

    def check_censored(self, cohort: Cohort, n_censored: float) -> None:
        """Check the codes once the rows have been read, and warn of any that are spelt nearly alike."""
        self._refuse_absent_censoring(cohort, n_censored)
        if not self.numeric:
            codes = f"SELECT DISTINCT cause::VARCHAR AS v FROM cohort ORDER BY v ASC LIMIT {MOST_CAUSES}"
            cohort.study.doubts.about_labels(self.field, cohort.distinct_values(cohort.query(codes)))

    def _refuse_absent_censoring(self, cohort: Cohort, n_censored: float) -> None:
        """Refuse a code that no row has, which would make censoring a cause. A numeric 0, or '', may be absent."""
        if not n_censored and self.censored not in (None, 0, ""):
            raise DataError(
                f"No row has the code for censoring, {_shown(self.censored)}. {self.found(cohort)} "
                "Say which is censored, or give censored='' if none is."
            )

    def found(self, cohort: Cohort) -> str:
        """A sentence that lists the codes."""
        rows = cohort.session.rows(cohort.query("SELECT DISTINCT cause FROM cohort ORDER BY cause ASC LIMIT 13"))
        listed = ", ".join(_shown(code) for (code,) in rows[:12])
        return f"The codes of {self.field.described} are {listed}{', ...' * (len(rows) > 12)}."

    def listed(self, cohort: Cohort, *, may_be_empty: bool = False) -> tuple[str, pl.Series]:
        """The causes that occur: a table with `cause` and its `number` from 1, and the causes in that order."""
        session = cohort.session
        seen = f"SELECT DISTINCT cause, event FROM cohort ORDER BY cause ASC LIMIT {MOST_CAUSES + 2}"
        numbered = "SELECT cause, event * sum(event) OVER (ORDER BY cause ASC) AS number FROM seen"
        table = session.store("causes", cohort.query(numbered, seen=seen))
        found = session.frame(f"FROM {table} ORDER BY number ASC")
        causes = found.filter(pl.col("number") > 0)["cause"]
        if len(causes) > MOST_CAUSES:
            raise DataError(
                f"{self.field.described} has more than {MOST_CAUSES} causes. Pool them, or check the column."
            )
        self._refuse_absent_censoring(cohort, found.height - len(causes))
        if causes.is_empty() and not may_be_empty:
            raise DataError(f"There are no events: every row of {self.field.described} has the code for censoring.")
        return table, causes


def _shown(code: object) -> str:
    return repr(code) if isinstance(code, str) else f"{code:g}" if isinstance(code, float) else str(code)
