"""Differences and ratios between each group's estimates and those of a reference group."""

from typing import Any

import numpy as np
import polars as pl

from survsql.arrays import Floats, Ints
from survsql.curves.comparing.rank_labels import as_labels, unpacked
from survsql.errors import DataError
from survsql.numerics.inference import critical_value, normal_p_value
from survsql.results import WideFrame


def contrast_table(
    groups: pl.DataFrame,
    base: int | Ints,
    column: str,
    at: Floats,
    values: Floats,
    variance: Floats,
    covariance: Floats | float,
    conf_level: float,
    *,
    risk_ratio: bool = False,
) -> pl.DataFrame:
    """Wald tests and limits for the difference from the reference, and for the logarithm of the ratio to it.

    `values`, their `variance` and their `covariance` with the reference's are (groups, m), at the m times `at`, which
    the table calls `column`. `base` is the reference's row, or one for each row. `risk_ratio` adds the ratio of one
    less the values.
    """
    own = np.arange(len(values))
    others = np.flatnonzero(own != base)
    bases = np.broadcast_to(base, own.shape)[others]
    shared = np.broadcast_to(covariance, values.shape)[others]
    width = critical_value(conf_level)

    def contrast(of: Floats, *, is_ratio: bool) -> list[Floats]:
        positive = np.where(of > 0, of, np.nan)
        scaled, slope = (np.log(positive), 1 / positive) if is_ratio else (of, np.ones_like(of))
        spread = slope**2 * variance
        std_err = np.sqrt(np.maximum(spread[others] + spread[bases] - 2 * slope[others] * slope[bases] * shared, 0))
        change = scaled[others] - scaled[bases]
        lower, upper = change - width * std_err, change + width * std_err
        z = change / np.where(std_err > 0, std_err, np.nan)
        if not is_ratio:
            return [change, std_err, lower, upper, z]
        with np.errstate(over="ignore"):
            return [np.where(of >= 0, of, np.nan)[others] / positive[bases], std_err, np.exp(lower), np.exp(upper), z]

    kinds = {"difference": contrast(values, is_ratio=False), "ratio": contrast(values, is_ratio=True)}
    if risk_ratio:
        kinds["risk_ratio"] = contrast(1 - values, is_ratio=True)
    estimate, std_err, lower, upper, z = np.stack(list(kinds.values()), axis=3).reshape(5, -1)
    row, time, kind = np.indices((len(others), len(at), len(kinds))).reshape(3, -1)
    numbers = {"estimate": estimate, "std_err": std_err, "lower": lower, "upper": upper, "z": z}
    table = [
        pl.Series(column, at[time]),
        pl.Series("contrast", list(kinds)).gather(kind),
        *(pl.Series(name, x, nan_to_null=True) for name, x in (numbers | {"p_value": normal_p_value(z)}).items()),
    ]
    labels = groups.rename({part.name: f"{part.name}_group" for part in table}, strict=False)
    return WideFrame([*(label.gather(others[row]) for label in labels), *table])


def reference_number(groups: pl.DataFrame, reference: Any) -> int:
    """The group with this label or these labels, or else the first. Text stands for any value that it spells."""
    if groups.height < 2 or not groups.width:
        raise DataError("A comparison needs at least two groups, and there is one. Give group_by.")
    if reference is None:
        return 0
    wanted, labels = as_labels(reference), unpacked(groups).rows()
    for number, row in enumerate(labels):
        if len(row) == len(wanted) and all(map(_is_label, row, wanted)):
            return number
    shown = "; ".join(", ".join(map(str, row)) for row in labels[:10]) + "; ..." * (len(labels) > 10)
    raise DataError(f"The reference {', '.join(map(repr, wanted))} is not one of the groups, which are {shown}.")


def _is_label(label: Any, given: Any) -> bool:
    if isinstance(label, str) or not isinstance(given, str):
        return bool(label == given)
    if isinstance(label, float):
        return given in (str(label), str(label).removesuffix(".0"))
    return str(label).casefold() == given.casefold()
