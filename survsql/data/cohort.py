"""A source's rows, read and checked by the data conventions."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from duckdb import DuckDBPyRelation
from duckdb.sqltypes import DOUBLE, DuckDBPyType

from survsql import progress
from survsql.data.collapsing import grouped_cells, packed_cells
from survsql.data.doubts import MOST_LABELS, is_fraction
from survsql.data.fields import Field
from survsql.data.reading.collation import one_spelling
from survsql.data.rules import Finding, Rule, Tally, first_match, is_whole, judge, rules_for, typed
from survsql.data.types import is_text
from survsql.engine import tuning
from survsql.engine.parts import Part
from survsql.engine.quoting import identifier, joined, with_steps
from survsql.engine.session import Session
from survsql.engine.spark.tasks import not_covered
from survsql.errors import DataError

if TYPE_CHECKING:
    from survsql.data.study import Study

_COMPARED = re.compile(r"cause|treatment|period|(group|stratum|cluster|frailty|pair)_\d+")  # labels, by their spelling


class Cohort:
    """The SQL for a study's checked rows.

    Queries read them as the step `cohort`, which has a column for each field, and always these:

    - `grp`, `stratum`, `cluster`: the labels, as a struct if there are several, and 0 if there are none;
    - `entry`: NULL if there is none;
    - `copies`: how many rows of the source this one stands for;
    - `weight`: how many subjects it stands for, which is `copies` times the frequency weight.
    """

    def __init__(self, session: Session, study: "Study") -> None:
        if study.source.on_spark and type(self) is Cohort:
            raise not_covered()
        self.session = session
        self.n_rows = 0  # of the source, usable or not; known once `tally` has been read
        self.is_faultless = False  # known to be so without `tally`
        self.study = study
        self.columns = study.source.columns(session)
        self.fields: dict[str, Field] = {}
        self.types: dict[str, DuckDBPyType] = {}
        self._expressions: dict[str, str] = {}
        self._collapsed: str | None = None
        self._is_small = False
        self._condition = self._compiled_condition()
        self.add(*study.fields)

    def add(self, *fields: Field) -> None:
        """Read more fields. Call it before any rows are read."""
        for item in fields:
            sql, kind = self.columns.compile(item)
            self.study.doubts.about_field(item, self.columns.find(item.text), kind)
            if kind.id == "interval" and item.kind != "carried":
                # Before rows are merged: to DuckDB a year equals 360 days, although it lasts 365.25.
                sql, kind = f"(epoch({sql}) / 86400)", DOUBLE
            elif kind.id == "varchar" and item.kind == "label" and self._may_be_collated:
                sql = one_spelling(self.session, self.columns.table, sql, item.described)
            self._expressions[item.name], self.types[item.name], self.fields[item.name] = sql, kind, item

    @property
    def _may_be_collated(self) -> bool:
        """Only DuckDB's own tables, views and relations have collations."""
        return isinstance(self.study.source.data, str | DuckDBPyRelation)

    def compare_labels(self, stem: str, table: str, column: str) -> None:
        """Warn of labels spelt nearly alike, given a table whose `column` has the distinct labels of one family."""
        items = self.labels(stem)
        texts = {item: column if len(items) == 1 else f"{column}.{item.name}" for item in items}
        if texts := {item: sql for item, sql in texts.items() if is_text(self.types[item.name])}:
            (found,) = self.session.rows(f"SELECT {', '.join(map(self._first_labels, texts.values()))} FROM {table}")
            for item, labels in zip(texts, found, strict=True):
                self.study.doubts.about_labels(item, labels or ())

    def _first_labels(self, sql: str) -> str:
        """An aggregate that lists distinct labels. For a few rows, listing them all is quicker to plan."""
        if self._is_small:
            return f"list_distinct(list({sql}::VARCHAR))"
        return f"min(DISTINCT {sql}::VARCHAR, {MOST_LABELS})"

    def doubt_weights(self) -> None:
        """Warn that the frequency weights have fractions."""
        self.study.doubts.fractional_weights(self.fields["frequency"])

    def has(self, name: str) -> bool:
        """Whether the user gave this field, or any label of this family ('group', 'stratum', 'cluster')."""
        return name in self.fields or f"{name}_0" in self.fields

    def labels(self, stem: str) -> list[Field]:
        """The fields of one family of labels."""
        return [item for item in self.fields.values() if item.name.rpartition("_")[0] == stem]

    def query(self, select: str, **steps: str) -> str:
        """`select`, after the step `cohort` and any further named steps. Read `tally` too: it raises and warns."""
        return with_steps(select, **self._steps(), cohort="FROM checked WHERE fault = 0", **steps)

    def unfiltered(self, select: str, trusted: Collection[str] = (), /, **steps: str) -> str:
        """As `query`, over the step `checked`: every row, with `fault` above 0 where a rule matches.

        The rules of the `trusted` among `numbers` are left to the caller: such a value is at fault unless it is finite.
        """
        return with_steps(select, **self._steps(trusted), **steps)

    @property
    def numbers(self) -> list[str]:
        """The fields that take any finite value, and nothing else."""
        return [name for name, item in self.fields.items() if item.kind == "number" and not item.optional]

    def summarise(self, purpose: str, select: str, keys: Sequence[str], **steps: str) -> str:
        """Keep a `query` whose columns are `keys` and sums in a temporary table, and return the table's name.

        The sums must add up over any division of the rows, so that each part of a cluster can make its own.
        """
        return self.session.store(purpose, self._summed(self.query(select, **steps), keys))

    def summary(self, select: str, keys: Sequence[str]) -> str:
        """As `summarise`, for a result that one query reads: a subquery, which spares the table."""
        return f"({self._summed(self.query(select), keys)})"

    def distinct_values(self, select: str) -> list[Any]:
        """The few values of a query whose one column is `v`. On Spark, each part adds its own."""
        return [value for (value,) in self.session.rows(self._summed(select, ["v"]))]

    def row_batches(self, select: str, size: int) -> Iterator[pa.RecordBatch]:
        """Stream an `unfiltered` query that makes one row of each row, and joins no other table."""
        rows, small = self.study.source.data, None if self._collapsed else self.columns.small
        if small is not None and (batches := small.batches(self.session, select, size)) is not None:
            return iter(batches)
        is_plain = self._collapsed is None and self._condition is None and " OVER (" not in select
        may_share = isinstance(rows, Part) and is_plain and rows.n_rows <= size
        batch = rows.shared_batch(self.session, select) if may_share else None
        return self.session.batches(select, size) if batch is None else iter([batch])

    def collapse_if_many(self) -> None:
        """As `collapse`, for a model, unless the rows are known to be too few to repay it."""
        source = self.study.source
        if source.known_rows > min(tuning.SAMPLE_ROWS, tuning.FEW_ROWS * (1 if source.whole is None else 4)):
            self.collapse()
        else:
            self._is_small = True

    def collapse(self) -> bool:
        """Merge identical rows, if a sample says that it pays, so that later queries do not read the source again."""
        if self._collapsed is not None or self.study.source.copies is not None:
            return self.is_collapsed
        if (n_cells := self._likely_cells()) <= tuning.MOST_CELLS:
            progress.report("Counting")
            self._is_small = n_cells == 0 and not self.study.source.on_spark
            types = {f"raw_{name}": kind for name, kind in self.types.items()}
            packed = packed_cells(self.session, self._given(), types) if n_cells > tuning.MANY_CELLS else None
            merged = grouped_cells(self._given(), types)
            if packed:
                self._collapsed = f"({packed})"
            else:  # in a fixed order, so that sums over the cells have the same digits every time
                cells = (
                    f"-- Merge identical rows.\nFROM ({self._summed(merged, list(types))}) ORDER BY ALL ASC NULLS LAST"
                )
                self._collapsed = self.session.store("cells", cells)
        return self.is_collapsed

    @property
    def is_collapsed(self) -> bool:
        """Whether queries read merged rows instead of the source."""
        return self._collapsed is not None

    @cached_property
    def tally(self) -> Tally:
        """The counts of rows used and dropped. Raises for bad values, and warns once about dropped rows."""
        progress.report("Checking")
        event = "event" if self.has("event") else "NULL::DOUBLE"
        may_be_fractional = self.has("frequency") and not is_whole(self.types["frequency"])
        fractional = is_fraction("frequency") if may_be_fractional else "false"
        texts = [item for name, item in self.fields.items() if _COMPARED.fullmatch(name) and is_text(self.types[name])]
        if self.study.source.on_spark and not self.is_collapsed:
            texts = []  # lists of labels do not add up over partitions
        counts = self.unfiltered(
            f"SELECT fault, sum(copies)::BIGINT AS k, fsum(weight) AS n, coalesce(fsum(weight * {event}), 0) AS d,\n"
            f"    coalesce(sum(copies) FILTER ({event} = 0), 0)::BIGINT AS n_censored,\n"
            f"    count(*) FILTER ({fractional}) AS n_fractional"
            + "".join(f", {self._first_labels(item.name)}" for item in texts)
            + "\nFROM checked GROUP BY fault"
        )
        purpose = "-- Check the rows, and count those that each rule drops.\n"
        found = sorted(self.session.rows(purpose + self._summed(counts, ["fault"])))
        self.n_rows = sum(counts[1] for counts in found)
        rules = [None, *self.rules]
        tally = judge([Finding(rules[fault], *counts[:4], self._examples(fault)) for fault, *counts in found])  # type: ignore[call-arg]
        n_fractional, *labels = found[0][5:]
        if n_fractional:
            self.doubt_weights()
        for item, spellings in zip(texts, labels, strict=True):
            self.study.doubts.about_labels(item, spellings or ())
        return tally

    def found_no_faults(self, n_rows: int, groups: str) -> None:
        """Note that a scan used every row of the source, which spares `tally`. `groups` has each group's `label`."""
        if "tally" not in vars(self):
            self.n_rows, self.is_faultless = n_rows, True
            self.compare_labels("group", groups, "label")

    @property
    def rules(self) -> list[Rule]:
        """Every rule, errors first; a row's `fault` is the place, from 1, of the first that it matches."""
        rules = [*rules_for(list(self.fields.values()), self.types), *self.study.rules]
        return sorted(rules, key=lambda rule: rule.remedy is None)

    def _examples(self, fault: int) -> list[str]:
        if fault == 0 or (rule := self.rules[fault - 1]).remedy is None:
            return []
        # Codes are shown with the valid ones beside them: 1 and 2 together say more than 2 alone.
        where = "raw_event IS NOT NULL" if rule.example == "raw_event" else f"fault = {fault}"
        select = f"SELECT DISTINCT {rule.example} AS v FROM checked WHERE {where} ORDER BY v ASC NULLS LAST LIMIT 6"
        shown = self.session.rows(
            f"SELECT v::VARCHAR FROM ({self._summed(self.unfiltered(select), ['v'])}) AS shown\n"
            "ORDER BY shown.v ASC NULLS LAST LIMIT 6"
        )
        return [str(value) for (value,) in shown]

    def _summed(self, sql: str, keys: Sequence[str]) -> str:
        """SQL for the result of a query whose columns are `keys` and sums. Here, that is the query itself."""
        return sql

    def selected(self, expressions: Sequence[str]) -> str:
        """SQL for the source's rows that meet its condition, with NaN as NULL wherever these expressions read it."""
        if self._condition is None:
            return self.columns.without_nan(expressions)
        return f"(FROM {self.columns.without_nan([*expressions, f'({self._condition})'])} WHERE {self._condition})"

    def _compiled_condition(self) -> str | None:
        if (text := self.study.source.condition) is None:
            return None
        sql, kind = self.columns.compile(where := Field("where", text, "label"))
        if kind.id != "boolean" and not kind.id.endswith(("int", "integer", '"null"')):
            raise DataError(f"{where.described} has the type {kind}. Give a condition, such as \"arm = 'A'\".")
        return sql

    def _given(self) -> str:
        if self._collapsed:
            return f"FROM {self._collapsed}"
        copies = self.study.source.copies
        listed = [f"{sql} AS raw_{name}" for name, sql in self._expressions.items()]
        listed.append(f"{identifier(copies) if copies else 1} AS copies")
        return f"SELECT {', '.join(listed)}\nFROM {self.selected(list(self._expressions.values()))}"

    def _steps(self, trusted: Collection[str] = ()) -> dict[str, str]:
        decimals = self.study.time_decimals
        read = [f"{typed(item, self.types[name], decimals)} AS {name}" for name, item in self.fields.items()]
        standard = [
            f"{self._label('group')} AS grp",
            f"{self._label('stratum')} AS stratum",
            f"{self._label('cluster')} AS cluster",
            f"copies::DOUBLE{' * frequency' if self.has('frequency') else ''} AS weight",
            *([] if self.has("entry") else ["NULL::DOUBLE AS entry"]),
        ]
        return {
            "given": self._given(),
            "typed": f"SELECT {', '.join(['*', *read])} FROM given",
            "checked": f"SELECT *, {', '.join(standard)}, {self._fault(trusted)} AS fault\nFROM typed",
        }

    def _fault(self, trusted: Collection[str]) -> str:
        """One test, that their sum is finite, clears most rows of every rule about plain numbers."""

        def without(names: Collection[str]) -> str:
            cleared = set(rules_for([self.fields[name] for name in names], self.types))
            return first_match([(i, rule) for i, rule in enumerate(self.rules, 1) if rule not in cleared])

        tested = [name for name in self.numbers if name not in trusted]
        if len(tested) < 2:
            return without(trusted)
        return f"CASE WHEN isfinite({joined(tested, '+')}) THEN {without(self.numbers)}\nELSE {without(trusted)} END"

    def _label(self, stem: str) -> str:
        names = [item.name for item in self.labels(stem)]
        return "0" if not names else names[0] if len(names) == 1 else f"struct_pack({', '.join(names)})"

    def _likely_cells(self) -> float:
        """About how many distinct rows there are. One measurement often shows them too many, with less to read."""
        if self.study.source.known_rows < tuning.SAMPLE_ROWS:
            return 0
        floating = [name for name in self.numbers if self.types[name].id == "double"]
        if len(floating) > 2 and (at_least := self._likely_values(floating[:1])) > tuning.MOST_CELLS:
            return at_least
        return self._likely_values(list(self.fields))

    def _likely_values(self, names: Sequence[str]) -> float:
        """Estimate the number of distinct values from how many a sample holds once and twice (Chao, 1984).

        Values with one hash count as one. That can only lower the estimate, which decides on speed alone.
        """
        raw = ", ".join(f"raw_{name}" for name in names)
        ((sampled, distinct, once, twice),) = self.session.rows(
            "-- Would merging identical rows pay? Count the repeats in a sample.\n"
            + with_steps(
                "SELECT sum(n), count(*), count(*) FILTER (n = 1), count(*) FILTER (n = 2) FROM seen",
                given=self._given(),
                seen=f"SELECT count(*) AS n FROM (FROM given LIMIT {tuning.SAMPLE_ROWS}) GROUP BY hash({raw})",
            )
        )
        if (sampled or 0) < tuning.SAMPLE_ROWS:
            return 0  # a small source: reading it once is all the gain
        return float(distinct + once * (once - 1) / (2 * (twice + 1)))
