"""Finding the groups that a user names, and the numbers that they give for them."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.breaks import as_numbers
from survsql.errors import DataError

# A number for each group: in sort order, or by label (a tuple of labels where there are several columns).
Scores = Sequence[float] | Mapping[Any, float]


def unpacked(groups: pl.DataFrame) -> pl.DataFrame:
    """Group columns, with those that SQL packed into one struct apart again."""
    return groups.to_series().struct.unnest() if groups.width == 1 and groups.dtypes[0] == pl.Struct else groups


def group_names(groups: pl.DataFrame) -> list[str]:
    """Each group's labels as one text: 'a', or 'a, 2'."""
    return [", ".join(map(str, row)) for row in unpacked(groups).iter_rows()]


def as_labels(given: object) -> tuple[object, ...]:
    """One label or several, as a result's table holds them: a duration is its number of days."""
    listed = given if isinstance(given, tuple | list) else [given]
    return tuple(label / timedelta(days=1) if isinstance(label, timedelta) else label for label in listed)


def find_group(groups: pl.DataFrame, label: object, noun: str = "group") -> int:
    """The place of the group with this label, or with this name as `group_names` spells it."""
    rows, names = unpacked(groups).rows(), group_names(groups)
    wanted = as_labels(label)
    if wanted in rows:
        return rows.index(wanted)
    for spelled, text in ((names, str(label)), ([name.lower() for name in names], str(label).lower())):
        if spelled.count(text) == 1:
            return spelled.index(text)
    raise DataError(f"There is no {noun} {label!r}. {_listed(groups, noun)}")


def read_scores(groups: pl.DataFrame, scores: Scores | None) -> Floats:
    """A number for each group, less their mean. By default a numeric group's own value, or an enum's place."""
    given: Any = _own_scores(groups) if scores is None else scores
    if isinstance(given, Mapping):
        by_place = {find_group(groups, label): value for label, value in given.items()}
        given = [by_place.get(place) for place in range(groups.height)]
    values = as_numbers(given, name="scores")
    if values.shape != (groups.height,) or not np.isfinite(values).all() or not np.ptp(values):
        raise DataError(f"Give one finite score for each group, not all equal; got {scores!r}. {_listed(groups)}")
    return np.asarray(values - values.mean())


def _own_scores(groups: pl.DataFrame) -> Floats:
    labels = groups.to_series()
    if groups.width == 1 and (labels.dtype.is_numeric() or labels.dtype == pl.Boolean):
        return labels.cast(pl.Float64).to_numpy()
    if groups.width == 1 and isinstance(labels.dtype, pl.Enum | pl.Categorical):
        return np.arange(groups.height, dtype=float)
    raise DataError(f"These groups have no numeric order, so a trend needs scores, one for each. {_listed(groups)}")


def _listed(groups: pl.DataFrame, noun: str = "group") -> str:
    names = group_names(groups.head(12))
    return f"The {groups.height:,} {noun}s, in order, are {'; '.join(names)}{'; ...' * (groups.height > len(names))}."
