"""One run of an estimator for a `surv_*` macro: from the rows and options received to the rows of its answer."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from survsql import progress
from survsql.data.breaks import interval_in_days
from survsql.data.reading.sources import Source
from survsql.engine import settings
from survsql.engine.quoting import identifier
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError, FitWarning, WeightScaleWarning, quiet
from survsql.plugin.direct import is_direct
from survsql.plugin.installation import Installation
from survsql.plugin.macro_text import echoed, fetched_columns, fetched_types, result_types
from survsql.plugin.payload import argument_names, as_written, received_source
from survsql.plugin.reader import Reading
from survsql.verbs import all_verbs
from survsql.verbs.running import run_verb
from survsql.verbs.stored import FitVerb, ModelVerb, packed_columns
from survsql.verbs.verb import Verb

TOKEN = pa.schema({"token": pa.int64()})
_ARROW_TYPES = {
    "DOUBLE": pa.float64(),
    "BIGINT": pa.int64(),
    "INTEGER": pa.int32(),
    "BOOLEAN": pa.bool_(),
    "VARCHAR": pa.string(),
}
_READY_TYPES = {"DOUBLE": pl.Float64, "BIGINT": pl.Int64, "BOOLEAN": pl.Boolean}  # these need no cast by DuckDB
_CONSTANT_TYPES: dict[str, tuple[type, ...]] = {
    "number": (int, float),
    "numbers": (int, float),
    "integer": (int,),
    "flag": (bool,),
    "code": (int, float, str),
    "expression": (int, float, str),
    "mapping": (dict,),
}


class Job(threading.Thread):
    """It has a thread of its own because DuckDB cannot cancel a query while one of its threads is inside Python."""

    def __init__(self, request: dict[str, Any], inputs: Mapping[str, Spool]) -> None:
        super().__init__(name="survsql-call", daemon=False)  # so that Python waits for it before it exits
        self.outcome: Spool | BaseException | None = None
        self._request, self._inputs = request, inputs
        self._verb = all_verbs()[request["verb"]]
        self._installation = Installation.of(request["context"]["installation"])
        self._connection = self._installation.cursor(request["context"])
        self._warnings: list[Warning] = []
        self._cancelled = threading.Event()

    def run(self) -> None:
        progress.should_stop.set(self._cancelled.is_set)
        try:
            try:
                answer = self._answer()
            finally:
                caller, query = self._request["caller"]
                self._installation.record(caller, query, self._verb.macro, self._warnings)
            self.outcome = answer
        except BaseException as error:  # it is raised again in the query
            self.outcome = error
        finally:
            for rows in self._inputs.values():
                rows.close()

    def cancel(self) -> None:
        """Stop soon, if still running."""
        self._cancelled.set()
        if self.is_alive():
            with suppress(duckdb.Error):
                self._connection.interrupt()

    def completed(self, batch: pa.RecordBatch) -> pa.StructArray:
        """A batch of the answer with every field of the macro. Those that the result did not have are NULL."""
        types, present = fetched_types(self._verb), set(batch.schema.names)
        nulls = {kind: pa.nulls(batch.num_rows, _ARROW_TYPES[kind]) for kind in set(types.values())}
        columns = [batch[name] if name in present else nulls[kind] for name, kind in types.items()]
        return pa.StructArray.from_arrays(columns, list(types))

    def _answer(self) -> Spool:
        verb, arguments = self._verb, _constants(self._verb, self._request["options"])
        with quiet() as unsaid, Session(self._installation.cursor(self._request["context"])) as session:
            for name in (argument.name for argument in verb.arguments if argument.kind == "table"):
                if name != "models" and (reading := self._reading(name)):
                    arguments[name] = Source(reading.files, self._connection)
                elif name not in self._inputs:
                    raise DataError(f"{name} has 0 rows. Check it and its filters.")
                elif self._inputs[name].schema != TOKEN:  # what stands in for one that was left out
                    arguments[name] = self._inputs[name]
            source = self._source(arguments) if self._request["names"]["source"] is not None else None
            answer = Spool(session.budget)
            for outcome in run_verb(verb, source, arguments):
                for frame in outcome.frames():
                    answer.extend(_conformed(verb, frame, arguments, session))
        _refuse_unreported(verb, unsaid)
        self._warnings += unsaid
        return answer

    def _reading(self, name: str) -> Reading | None:
        if reading := self._installation.reading(self._request["names"][name], self._request["context"]):
            self._warnings += reading.warnings
        return reading

    def _spread(self, names: Mapping[str, str]) -> dict[str, list[str]]:
        """Arguments that pack plain columns, as those columns, where a stored model must find them again by name."""
        if not isinstance(self._verb, FitVerb | ModelVerb):
            return {}
        packed = {name: packed_columns(names[name]) for name in ("strata", "cluster", "frailty") if name in names}
        return {name: columns for name, columns in packed.items() if columns}

    def _source(self, arguments: dict[str, Any]) -> Source:
        """The rows received, or the files that were named. The names of their columns are added to `arguments`."""
        described, reading = self._request["described"], self._reading("source")
        names = argument_names(self._verb, described)
        arguments |= names
        if "source" in self._inputs:
            default = settings.unusual(self._request["context"]["settings"]).get("default_collation", "")
            own = {
                name: found
                for name, found in self._request["collations"].items()
                if found and set(found.split(".")) != set(default.lower().split("."))
            }
            if "(" in names.get("event", ""):  # as SQL, so that CNSR = 0 is not taken for the name of a censoring flag
                arguments["event"] = identifier(names["event"])
            spread = self._spread(names)
            arguments |= spread
            source = received_source(self._inputs["source"], names, own, self._connection, list(spread))
            if reading is None:
                return source
            return replace(source, zones=reading.files.zones, value_types=reading.files.value_types)
        if reading and is_direct(self._verb, reading, as_written(described)):
            return Source(reading.files, self._connection)
        raise DataError("The cohort is empty: it has 0 rows. Check the source and its filters.")


def _refuse_unreported(verb: Verb, unsaid: list[Warning]) -> None:
    """A client may show no warnings, so a failed fit that no column can show is an error."""
    has_column = bool({"converged", "status"} & verb.returns.keys())
    for warning in unsaid:
        if isinstance(warning, WeightScaleWarning) or (isinstance(warning, FitWarning) and not has_column):
            raise DataError(str(warning))


def _constants(verb: Verb, options: dict[str, Any]) -> dict[str, Any]:
    arguments = {}
    for argument in verb.arguments:
        if (value := options.get(argument.name)) is None:
            continue
        value = interval_in_days(argument.name, value) if verb.takes_intervals else value
        listed = value if isinstance(value, list) else [value]
        expected = _CONSTANT_TYPES.get(argument.kind, (str,))
        many = argument.kind in ("numbers", "texts", "formula")
        if not all(isinstance(item, expected) for item in listed) or (isinstance(value, list) and not many):
            raise DataError(f"{argument.name} cannot be {value!r}. {argument.help}")
        arguments[argument.name] = listed if argument.kind in ("numbers", "texts") else value
    return arguments


def _conformed(verb: Verb, frame: pl.DataFrame, arguments: dict[str, Any], session: Session) -> list[pa.RecordBatch]:
    """A frame's columns as the macro's fields and types. Those that it lacks take no room until `Job.completed`."""
    found = {name: name for name in frame.columns}
    for argument, name in echoed(verb).items():
        written = name if argument == "models" else arguments.get(argument)
        # Where a key has the name of a group's column, it is the group's that gives way.
        spellings = [written] if argument == "keys" else [f"{written}_group", written]
        if spelled := [text for text in spellings if text in frame.columns and written]:
            found[name] = spelled[0]
    types, kept = result_types(verb), {field: name for name, field in fetched_columns(verb).items() if name in found}
    columns = {field: frame[found[name]] for field, name in kept.items()}
    casts = {
        field: f"{_column(frame, found[name])}::{types[name]} AS {field}"
        for field, name in kept.items()
        if columns[field].dtype != _READY_TYPES.get(types[name])
    }
    arrays = {field: column.to_arrow() for field, column in columns.items() if field not in casts}
    if casts:
        given = frame.select(frame[name] for name in {found[kept[field]] for field in casts})
        cast = session.connection.from_arrow(given.to_arrow()).project(", ".join(casts.values())).to_arrow_table()
        arrays |= {field: cast[field] for field in casts}
    rows = pa.table({field: arrays[field].cast(_ARROW_TYPES[types[name]]) for field, name in kept.items()})
    return [batch for batch in rows.to_batches() if batch.num_rows]


def _column(frame: pl.DataFrame, name: str) -> str:
    """SQL for a column. A tuple crosses Arrow as a struct with made-up names, and goes back as a tuple."""
    kind = frame.schema[name]
    members = [field.name for field in kind.fields] if isinstance(kind, pl.Struct) else []
    if members and members == [f"element{i + 1}" for i in range(len(members))]:
        return f"row({', '.join(f'{identifier(name)}.{member}' for member in members)})"
    return identifier(name)
