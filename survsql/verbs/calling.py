"""Making a verb's calls, and flattening their results into rows."""

import functools
import importlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl
from duckdb import DuckDBPyRelation

import survsql
from survsql.data.groups import each_group, in_group, with_labels
from survsql.data.reading.sources import Source
from survsql.data.rows.row_output import n_dropped_from
from survsql.engine.spool import to_frame
from survsql.errors import DataError, check_choice
from survsql.results import Result, frames_of, report_lines
from survsql.verbs.verb import ADAPTERS, Bound, Verb

_POLARS_TYPES = {"DOUBLE": pl.Float64, "BIGINT": pl.Int64, "INTEGER": pl.Int32, "BOOLEAN": pl.Boolean}


@dataclass(frozen=True)
class Answer:
    """What each of a verb's calls returned, for one group or for the whole source. It has their attributes too."""

    verb: Verb
    values: Sequence[Any]
    labels: pl.DataFrame | None = None
    n_ungrouped: int = 0  # rows dropped for having no group
    figures: Mapping[str, Any] = field(default_factory=dict)  # columns that no result has, or has otherwise

    def __getattr__(self, name: str) -> Any:
        if name in self.figures:
            return self.figures[name]
        for value in self._results:
            if hasattr(value, name):
                return getattr(value, name)
        if name == "n_dropped" and (count := n_dropped_from(self.values[-1])) is not None:
            return count
        raise AttributeError(name)

    def report(self) -> tuple[list[str], list[str]] | None:
        """The lines above and below the table in a report; None if the answer is a row for each row."""
        if isinstance(self.values[-1], DuckDBPyRelation) or not self._results:
            return None
        (title, *counts), notes = report_lines(self._results[0])
        title = f"{self.verb.title}, {100 * self.conf_level:g}% limits" if self.verb.title else title
        labels = [] if self.labels is None else [f"{column.name} = {column[0]}" for column in self.labels]
        return [*labels, title, *counts], notes

    def frames(self) -> Iterator[pl.DataFrame]:
        """The table, with the labels before it and the declared attributes of the results after it."""
        declared = {**self.verb.returns, **({"n_dropped": "BIGINT"} if self.verb.has_source else {})}
        for frame in tables_of(self.values[-1]):
            attributes = [
                pl.repeat(value, frame.height, dtype=_POLARS_TYPES.get(kind, pl.String), eager=True).alias(name)
                for name, kind in declared.items()
                if name not in frame.columns and isinstance(value := getattr(self, name, None), int | float | str)
            ]
            frame = frame.hstack(attributes)
            if "n_dropped" in frame.columns:
                frame = frame.with_columns(pl.col("n_dropped") + self.n_ungrouped)
            yield frame if self.labels is None else with_labels(self.labels, frame)

    @property
    def _results(self) -> list[Result]:
        return [value for value in reversed(self.values) if isinstance(value, Result)]


def run_calls(verb: Verb, source: Source | None, arguments: Mapping[str, Any]) -> Iterator[Answer]:
    """The verb's answer, or one for each group."""
    given = {name: value for name, value in arguments.items() if value is not None}
    if not (verb.per_group and source and "group_by" in given):
        yield Answer(verb, called(planned(verb, given), source))
        return
    group_by, rows = given.pop("group_by"), replace(source, condition=given.pop("where", None))
    plan, (tally, groups) = planned(verb, given), each_group(rows, group_by)
    for labels, rows in groups:
        with in_group(labels):
            answer = Answer(verb, called(plan, rows), labels, sum(tally.dropped.values()))
        yield answer


def tables_of(value: Any) -> Iterator[pl.DataFrame]:
    """A result, a relation or a frame, as one or more frames."""
    if isinstance(value, Result):
        yield from frames_of(value)
    elif isinstance(value, DuckDBPyRelation):
        reader = value.to_arrow_reader()
        yield to_frame(reader.schema.empty_table())
        yield from map(to_frame, reader)
    else:
        yield value


def planned(verb: Verb, given: Mapping[str, Any]) -> list[tuple[Bound, dict[str, Any]]]:
    """The calls to make, with their arguments. An option that two of them have goes to the later one."""
    left, plan = dict(given), []
    for step in reversed(verb.steps):
        if (bound := _chosen(step, given)) is None:
            continue
        what, passed = f"the kind {given.get('kind', bound.call.kinds[0])!r}" if bound.call.kinds else "", {}
        for name, (own, _) in bound.options.items():
            if name in left and own in passed:
                raise DataError(f"Give {own} or {name}, not both.")
            if name in left:
                passed[own] = left.pop(name)
        for name, (own, argument) in bound.options.items():
            if argument.required and own not in passed:
                raise DataError(f"{what.capitalize() or verb.name} needs {name}.")
        if bound.call.kinds:
            left.pop("kind", None)
        for name in (name for other in step for name in other.options if name in left):
            raise DataError(f"{name} does not apply to {what or bound.call.target}.")
        plan.append((bound, passed))
    return plan[::-1]


def _chosen(step: Sequence[Bound], given: Mapping[str, Any]) -> Bound | None:
    by_kind = {kind: bound for bound in step for kind in bound.call.kinds}
    if by_kind and "kind" in given:
        check_choice("kind", given["kind"], by_kind)
        return by_kind[given["kind"]]
    asked = [bound for bound in step if bound.call.when in given]
    return asked[-1] if asked else next((bound for bound in step if bound.call.when is None), None)


def called(plan: Sequence[tuple[Bound, dict[str, Any]]], source: Any) -> list[Any]:
    """What each call returns. The first is given `source`, or is a method of it."""
    values: list[Any] = [] if source is None else [source]
    for bound, arguments in plan:
        adapters, target = importlib.import_module(ADAPTERS), bound.call.target
        if bound.is_method:
            function = getattr(values[-1], target)
        else:
            home = adapters if hasattr(adapters, target) else survsql
            found: Any = functools.reduce(getattr, target.split("."), home)
            function = functools.partial(found, *values[-1:])
        if bound.call.through:
            function = functools.partial(getattr(adapters, bound.call.through), function)
        values.append(function(**arguments))
    return values[source is not None :]
