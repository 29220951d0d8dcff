"""Files of text cells as one typed table.

Types come from every row, because DuckDB would round a late 1.6 in a column that began with whole numbers. The
first rows suggest a spelling, one cheap pass confirms it, and only columns that fail are studied value by value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from survsql.data.fields import Table
from survsql.data.formats.cells import BLANKS, S, Spelling, quick_check, spellings
from survsql.data.formats.column_types import Reading, readings
from survsql.data.formats.delimited import Layout
from survsql.data.formats.options import ReadOptions
from survsql.engine import tuning
from survsql.engine.quoting import identifier, literal
from survsql.engine.session import Session
from survsql.engine.spool import Spool

_SAMPLE_ROWS = 1024


@dataclass(frozen=True)
class Part:
    """Cells in the columns c0, c1, ...: files that DuckDB reads in place, or a private copy in `cells`.

    `constants` are the columns that a hive folder's name gives.
    """

    layout: Layout
    paths: tuple[str, ...]
    constants: tuple[tuple[str, str], ...] = ()
    cells: Spool | None = None

    def select(self, session: Session, places: Mapping[str, int], types: Sequence[str], missing: Sequence[str]) -> str:
        """SQL for the part, with each column renamed by its place in the whole table."""
        names = self.layout.names
        if self.cells is not None:
            table = session.attach("cells", self.cells)
        else:
            table = self.layout.reader(self.paths, [types[places[name]] for name in names], missing)
        given = {name: literal(value) for name, value in self.constants} | {n: f"c{i}" for i, n in enumerate(names)}
        listed = [f"{given.get(name, 'NULL')}::{types[i]} AS v{i}" for name, i in places.items()]
        return f"SELECT {', '.join(listed)} FROM {table}"


@dataclass(frozen=True)
class TextTable:
    """Parts whose columns are matched by name, and how each column is read."""

    parts: tuple[Part, ...]
    options: ReadOptions
    columns: Sequence[Reading] = field(default=())
    has_empty_rows: bool = False

    @property
    def places(self) -> dict[str, int]:
        """Where each column is."""
        names = (name for part in self.parts for name in (*part.layout.names, *dict(part.constants)))
        return {name: i for i, name in enumerate(dict.fromkeys(names))}

    def surveyed(self, session: Session) -> Self:
        """The table with its columns' types. This reads every row, so DuckDB raises here if it cannot."""
        every, missing = range(len(self.places)), self.options.missing
        rows = self._rows(session, ["VARCHAR"] * len(every), ())
        sample = min(_SAMPLE_ROWS, tuning.SAMPLE_ROWS)
        found = self._spellings(session, f"(FROM {rows} LIMIT {sample})", every)
        is_longer = bool(session.relation(f"SELECT 1 FROM {rows} LIMIT 1 OFFSET {sample}").fetchall())
        marks = ", ".join(map(literal, ["", *missing]))
        checks = {
            i: f"bool_and(CASE WHEN v{i} IS NULL OR {check} THEN true ELSE v{i} IN ({marks}) END)"
            for i in every
            if is_longer and (check := quick_check(f"v{i}", found[i][0]))
        }
        listed = ", ".join([f"bool_or({self._is_empty()})", *checks.values()])
        ((has_empty_rows, *passed),) = session.relation(f"SELECT {listed} FROM {rows}").fetchall()
        settled = {i for i, ok in zip(checks, passed, strict=True) if ok}
        # One word makes a column text, whatever follows.
        settled |= {i for i in every if S.WORD in found[i][0]}
        if is_longer and (unsettled := [i for i in every if i not in settled]):
            found |= self._spellings(session, rows, unsettled)
        delimiters = {part.layout.delimiter for part in self.parts}
        columns = readings([(f"v{i}", *found[i]) for i in every], self.options, delimiters)
        return replace(self, columns=columns, has_empty_rows=bool(has_empty_rows))

    def table(self, session: Session) -> Table:
        """SQL for the typed rows."""
        # A row of NA is counted as dropped, and an empty one is not: only their text tells them apart.
        plain = not self.has_empty_rows and all(part.cells is None and not part.constants for part in self.parts)
        native = [column.native if plain else None for column in self.columns]
        rows = self._rows(session, [kind or "VARCHAR" for kind in native], self.options.missing if plain else ())
        listed = [f"{f'v{i}' if native[i] else self.columns[i].sql} AS {identifier(n)}" for n, i in self.places.items()]
        where = f" WHERE NOT {self._is_empty()}" if self.has_empty_rows else ""
        problems = {name: problem for name, i in self.places.items() if (problem := self.columns[i].problem)}
        return Table(f"(SELECT {', '.join(listed)} FROM {rows}{where})", list(self.places), problems)

    def _rows(self, session: Session, types: Sequence[str], missing: Sequence[str]) -> str:
        places = self.places
        return union([part.select(session, places, types, missing) for part in self.parts])

    def _is_empty(self) -> str:
        cells = [f"v{i}" for name, i in self.places.items() if any(name in part.layout.names for part in self.parts)]
        blank = f"trim(concat({', '.join(cells)}), {literal(BLANKS)}) = ''"
        return f"CASE WHEN unicode({cells[0]}) BETWEEN 33 AND 126 THEN false ELSE {blank} END"

    def _spellings(self, session: Session, rows: str, places: Sequence[int]) -> dict[int, tuple[Spelling, str | None]]:
        values = ", ".join(f"v{i}" for i in places)
        cells = f"SELECT DISTINCT unnest({literal(places)}) AS place, unnest([{values}]) AS raw FROM {rows}"
        found = session.relation(spellings(cells, self.options.missing)).fetchall()
        return dict.fromkeys(places, (S(0), None)) | {i: (S(spelling), example) for i, spelling, example in found}


def union(selects: Sequence[str]) -> str:
    """Queries one below the other, bracketed in halves so that many stay within DuckDB's nesting limit."""
    if len(selects) == 1:
        return f"({selects[0]})"
    half = len(selects) // 2
    return f"({union(selects[:half])} UNION ALL BY NAME {union(selects[half:])})"
