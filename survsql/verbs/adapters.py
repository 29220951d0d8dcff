"""Where a Python result needs another shape for a macro, whose columns cannot depend on the data."""

from collections.abc import Callable
from typing import Any

import polars as pl
from duckdb import DuckDBPyRelation

from survsql.curves.survival.points import sample_points as sample_points
from survsql.data.fields import Labels, label_fields
from survsql.engine.quoting import identifier, literal
from survsql.errors import DataError
from survsql.fitting.state import state_of
from survsql.results import Table, titled

_Method = Callable[..., Any]


def labelled(predict: _Method, *, keys: Labels = None, label: str | None = None, **options: Any) -> DuckDBPyRelation:
    """Predictions after their keys and a label.

    Parameters
    ----------
    keys
        Columns of the source, and of any `newdata`, to carry into the result.
    label
        The name of a column that only `newdata` has, to carry into the result as text.
    """
    texts = [item.text for item in label_fields("key", keys)]
    asked = texts + [label] * (label not in texts) if label is not None else texts
    rows: DuckDBPyRelation = predict(keys=asked, **options)
    carried = dict(zip(asked, map(identifier, rows.columns), strict=False))
    listed = [carried[text] for text in texts] + ([] if label is None else [f"{carried[label]}::VARCHAR AS label"])
    return rows.project(", ".join([*listed, *map(identifier, rows.columns[len(carried) :])]))


def by_term(residuals: _Method, **options: Any) -> DuckDBPyRelation:
    """Residuals as the keys, `term` and `residual`, in place of a column for each term."""
    wide: DuckDBPyRelation = residuals(**options)
    texts = [item.text for item in label_fields("key", options.get("keys"))]
    names, taken = wide.columns[len(texts) :], {"term", "residual", "converged", "n_dropped"}
    shown = [f"{text}_key" if text.casefold() in taken else text for text in texts]
    listed = [f"{identifier(old)} AS {identifier(new)}" for old, new in zip(wide.columns, shown, strict=False)]
    if names == ["residual"]:
        return wide.project(", ".join([*listed, "NULL::VARCHAR AS term", "residual"]))
    long = [f"unnest({literal(names)}) AS term", f"unnest([{', '.join(map(identifier, names))}]) AS residual"]
    return wide.project(", ".join([*listed, *long]))


def registry_table(estimate: _Method, **options: Any) -> Any:
    """A registry's table. A door gives a calendar year as a number, where Python takes a whole number."""
    if "period" in options:
        options["period"] = [int(end) if isinstance(end, float) and end % 1 == 0 else end for end in options["period"]]
    if estimate.func.__name__ == "standardised_rates" and "standard" not in options:  # type: ignore[attr-defined]
        raise DataError("Give standard or standard_table.")
    return estimate(**options)


def attrition(follow_up: _Method, **options: Any) -> Table:
    """The table of what each rule of follow-up removes, with none of the rows' columns carried along."""
    found = follow_up(keys=[], **options)
    table: pl.DataFrame = found.attrition
    return titled(found, "Attrition", table)


def without_points(adjusted_curves: _Method, **options: Any) -> Any:
    """Adjusted curves for a later call that has times of its own, so that whole curves are not drawn for nothing."""
    known = state_of(adjusted_curves.__self__)  # type: ignore[attr-defined]
    return adjusted_curves(times=None if known.model.known_times(known) is not None else 0, **options)


def transitions(multistate: _Method, **options: Any) -> Table:
    """The table of transitions between states."""
    found = multistate(**options)
    return titled(found, "Transitions", found.transitions)
