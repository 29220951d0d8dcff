"""The rows that stand for each group: its own members, or everyone as if assigned to it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import polars as pl

from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.groups import label_names
from survsql.data.reading.sources import Source
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.quoting import identifier, literal
from survsql.engine.session import Session
from survsql.errors import DataError, count_of, quiet
from survsql.postfit.standardising.adjusted_table import COLUMNS

MOST_GROUPS = 100
# The fields that see an assigned value: those of every formula, the strata and the offset.
_MODEL_ROLES = ("covariate", "covariate_latency", "covariate_varying", "strata", "offset")


def check_assignable(cohort: Cohort) -> None:
    """Only a column can be set to a level, and only one that the model reads makes a difference."""
    read = [item for item in cohort.fields.values() if item.role in _MODEL_ROLES]
    for item in cohort.labels("group"):
        if (column := cohort.columns.find(item.text)) is None:
            raise DataError(
                f"group_by {item.text!r} is not a column that the model reads but an expression, so rows cannot be "
                "assigned to its groups. Make it a column of the source, and use that column in both the formula and "
                "group_by; or use method='members'."
            )
        if not any(reads(cohort, field, column) for field in read):
            raise DataError(
                f"group_by {item.text!r} is not a column that the model reads, so rows cannot be assigned to its "
                "groups. Add it to the formula or the strata, or use method='members'."
            )


def reads(cohort: Cohort, item: Field, column: str) -> bool:
    """Whether a field's SQL mentions a column."""
    name = re.escape(identifier(column)[1:-1])
    return bool(re.search(rf"(?<!\w){name}(?!\w)", cohort.columns.compile(item)[0], re.IGNORECASE))


def group_labels_of(cohort: Cohort) -> tuple[pl.DataFrame, list[tuple[str, ...]]]:
    """The groups' labels in order, and the same as text."""
    names = [item.name for item in cohort.labels("group")]
    if not names:
        return pl.DataFrame(), [()]
    listed = ", ".join([*names, *(f"{name}::VARCHAR AS {name}_text" for name in names)])
    seen = f"SELECT DISTINCT {', '.join(names)} FROM cohort"
    select = f"SELECT {listed} FROM seen ORDER BY {' ASC, '.join(names)} ASC LIMIT {MOST_GROUPS + 1}"
    found = cohort.session.frame(cohort.query(select, seen=seen))
    if found.height > MOST_GROUPS:
        raise DataError(f"There are more than {MOST_GROUPS} groups. For a curve for each row, use survival.")
    renamed = dict(zip(names, label_names(cohort, COLUMNS), strict=True))
    return found.select(names).rename(renamed), found.drop(names).rows()


def rows_by_group(
    cohort: Cohort, columns: list[str], texts: list[tuple[str, ...]], *, assigned: bool
) -> Iterator[tuple[ModelRows, int | None]]:
    """For each group: rows, and the value of their `group` that is meant, unless all of them are."""
    fields = cohort.labels("group")
    values = [
        [f"CAST({literal(text)} AS {cohort.types[item.name]})" for item, text in zip(fields, row, strict=True)]
        for row in texts
    ]
    if not fields:
        yield load_rows(cohort, columns, centre=np.zeros(len(columns))), None
    elif assigned:
        for row, text in zip(values, texts, strict=True):
            with _assigned(cohort, row) as everyone:
                rows = load_rows(everyone, columns, centre=np.zeros(len(columns)))
                if (lost := sum(rows.tally.dropped.values()) - sum(cohort.tally.dropped.values())) > 0:
                    raise DataError(
                        f"In the group {', '.join(text)}, a covariate, stratum or offset would be missing for "
                        f"{count_of(lost, 'row')}. Give it a value in every group, or use method='members'."
                    )
                yield rows, None
    else:
        tests = [" AND ".join(f"{item.name} = {v}" for item, v in zip(fields, row, strict=True)) for row in values]
        code = f"CASE {' '.join(f'WHEN {test} THEN {i}' for i, test in enumerate(tests))} ELSE -1 END"
        rows = load_rows(cohort, columns, centre=np.zeros(len(columns)), extra={"group": code})
        yield from ((rows, i) for i in range(len(texts)))


@contextmanager
def _assigned(cohort: Cohort, values: list[str]) -> Iterator[Cohort]:
    """The cohort's usable rows, with the group's columns set to these values in covariates, strata and the offset.

    Times, events, weights and clusters keep the values that they have in the source.
    """
    names = [cohort.columns.require(item.text, "group_by") for item in cohort.labels("group")]
    fields: list[Field] = []
    originals: dict[str, str] = {}
    for item in cohort.fields.values():
        if item.role in _MODEL_ROLES:
            fields.append(item)
            if not any(reads(cohort, item, name) for name in names):
                continue
        # A field that changes is read as it was too, so that a row which lacked it stays out.
        name = f"covariate_original_{len(originals)}" if item.role in _MODEL_ROLES else item.name
        originals[f"survsql_{name}"] = cohort.columns.compile(item)[0]
        fields.append(replace(item, name=name, sql=f"survsql_{name}"))
    changed = ", ".join(f"{value} AS {identifier(name)}" for name, value in zip(names, values, strict=True))
    kept = ", ".join(f"{sql} AS {name}" for name, sql in originals.items())
    with quiet(), Session(cohort.session.connection) as session:
        table = cohort.selected(list(originals.values()))
        relation = session.relation(f"SELECT * REPLACE ({changed}), {kept} FROM {table}")
        source = Source(relation, session.connection, cohort.study.source.copies)
        everyone = Cohort(session, replace(cohort.study, source=source, fields=tuple(fields)))
        everyone.collapse()
        yield everyone
