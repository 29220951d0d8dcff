"""Each row as it would be in every group at once, so that the groups' predictions can be paired."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rows.strata import Strata, label_sql
from survsql.engine.blocks import Block, take
from survsql.engine.quoting import identifier, literal
from survsql.fitting.state import FitState
from survsql.postfit.standardising.groups import reads, rows_by_group


@dataclass(frozen=True)
class View:
    """Where one group finds, in a block, the arrays that a predictor takes."""

    columns: Ints | slice
    offset: str = "offset"
    stratum: str = "stratum"
    labels: Ints | None = None  # sorted: the values that the array of strata has
    codes: Ints | None = None  # and the predictor's code for each
    group: int | None = None  # the value of `group` in its own rows, unless every row counts

    def rows(self, block: Block) -> tuple[Block, Ints]:
        """The group's rows with their `weight`, and their places in the block."""
        found = {"x": block["x"][:, self.columns], "weight": block["weight"]}
        found |= {"offset": block[self.offset]} if self.offset in block else {}
        if self.codes is not None:
            stratum = block[self.stratum]
            found["stratum"] = self.codes[stratum if self.labels is None else np.searchsorted(self.labels, stratum)]
        if self.group is None:
            return found, np.arange(len(block["weight"]))
        places = np.flatnonzero(block["group"] == self.group)
        return take(found, places), places


def side_by_side(
    cohort: Cohort, state: FitState, strata: Strata | None, texts: list[tuple[str, ...]], *, assigned: bool
) -> tuple[ModelRows, list[View]]:
    """The rows, and a view for each group: of its own members or, if `assigned`, of everyone as if in it."""
    if not assigned or not cohort.has("group"):
        cohort.collapse()
        found = list(rows_by_group(cohort, state.columns, texts, assigned=False))
        rows = found[0][0]
        codes = None if strata is None else strata.codes_of(rows)
        return rows, [View(slice(None), codes=codes, group=group) for _, group in found]
    places: dict[str, int] = {}  # a column that no group changes is read once
    views, extra, in_strata = [], {}, []
    for number, text in enumerate(texts):
        assign = partial(_assigned_field, cohort, text)
        columns = _assigned_columns(cohort, state, text, f"in{number}")
        view = View(np.array([places.setdefault(sql, len(places)) for sql in columns], np.intp))
        if cohort.has("offset_term"):
            view = replace(view, offset=f"offset_in{number}")
            extra[view.offset] = assign(cohort.fields["offset_term"], f"shift_in{number}")
        in_strata.append([assign(item, f"in{number}_{item.name}") for item in cohort.labels("stratum")])
        if strata is not None:
            view = replace(view, stratum=f"stratum_in{number}")
            extra[view.stratum] = f"hash({', '.join(in_strata[-1])})"
        views.append(view)
    cohort.collapse()
    if strata is not None:
        views = [_with_codes(view, cohort, strata, names) for view, names in zip(views, in_strata, strict=True)]
    centre: Floats = np.zeros(len(places))
    return load_rows(cohort, list(places), extra=extra, centre=centre), views


def _assigned_field(cohort: Cohort, text: tuple[str, ...], item: Field, name: str) -> str:
    """Add a copy of a field that sees the group's values in place of the row's own, and return its name."""
    sql = cohort.columns.compile(item)[0]
    for label, value in zip(cohort.labels("group"), text, strict=True):
        column = cohort.columns.require(label.text, "group_by")
        kind = own if (own := cohort.columns.types[column]).id == "enum" else cohort.types[label.name]
        # A lambda's parameter hides the column of the same name.
        sql = f"list_transform([CAST({literal(value)} AS {kind})], lambda {identifier(column)}: {sql})[1]"
    cohort.add(replace(item, name=name, sql=sql))
    return name


def _assigned_columns(cohort: Cohort, state: FitState, text: tuple[str, ...], suffix: str) -> list[str]:
    """The SQL of the model's columns for a row that is put in one group."""
    names, found = [cohort.columns.require(item.text, "group_by") for item in cohort.labels("group")], []
    for design in state.designs:
        other = replace(design, stem=f"{design.stem}_{suffix}")
        fields = {variable.text: cohort.fields[design.field_name(variable)] for variable in design.variables}
        moved = {key for key, item in fields.items() if any(reads(cohort, item, name) for name in names)}
        terms = [term for term in design.terms if moved & set(term)]
        for key in dict.fromkeys(key for term in terms for key in term):
            _assigned_field(cohort, text, fields[key], other.field_name(design.variable(key)))
        found += [
            (new if new.term in terms else old).sql for old, new in zip(design.columns, other.columns, strict=True)
        ]
    return found


def _with_codes(view: View, cohort: Cohort, strata: Strata, names: list[str]) -> View:
    """A block has a hash of each row's stratum in the group. Find the predictor's code for each hash."""
    listed = [f"{label_sql(cohort, name)} AS {shown}" for name, shown in zip(names, strata.labels.columns, strict=True)]
    select = f"SELECT DISTINCT hash({', '.join(names)}) AS key, {', '.join(listed)} FROM cohort ORDER BY key ASC"
    found = cohort.session.frame(cohort.query(select))
    return replace(view, labels=found["key"].to_numpy(), codes=strata.codes(found.drop("key")))
