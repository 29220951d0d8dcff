"""The printed results in ../shared/reference. They belong to other people, so they are read from there or skipped."""

import functools
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from tests.support.compare import WITH_R, assert_close

FOLDER = Path(__file__).parents[3] / "shared" / "reference"
is_required = False  # set by the option --require-reference


def reference_path(name):
    """A file by its name, whichever book it is from. Without the folder, the test skips or fails."""
    if not FOLDER.is_dir():
        (pytest.fail if is_required else pytest.skip)("the printed results in ../shared/reference are not here")
    (path,) = FOLDER.glob(f"*/{name}")
    return path


def reference_data(name):
    """A CSV file of the reference folder."""
    return pl.read_csv(reference_path(name), infer_schema_length=None)


@functools.cache
def entries():
    """Every entry of published.json and computed_only.json, by id."""
    reference_path("hmohiv.csv")
    paths = [*FOLDER.glob("*/published.json"), *FOLDER.glob("*/computed_only.json")]
    return {entry["id"]: entry for path in sorted(paths) for entry in json.loads(path.read_text())}


def reproduces(entry_id, ours, *, others=None, rtol=WITH_R, atol=1e-9):
    """Check our values, by key, against an entry's recomputed values and against its print.

    Every key must be in `ours`, unless `others` says why the rest are not, or which test has them.
    """
    entry = entries()[entry_id]
    computed = entry.get("computed", entry["values"])
    assert ours
    assert others or not entry["values"].keys() - ours.keys(), f"not checked: {entry['values'].keys() - ours.keys()}"
    misprinted = {*entry.get("misprinted", ()), *(misprint["field"] for misprint in entry.get("misprints", ()))}
    for key, value in ours.items():
        value = value.to_list() if isinstance(value, pl.Series) else value
        if isinstance(value, str) or (isinstance(value, list) and value and isinstance(value[0], str)):
            assert value == computed[key], key
            continue
        if isinstance(value, dict):
            assert value.keys() == computed[key].keys(), key
            assert_close(list(value.values()), [computed[key][name] for name in value], rtol, atol, key)
            continue
        assert_close(value, computed[key], rtol, atol, key)
        if "computed" in entry and key in entry["values"] and key not in misprinted:
            _check_print(entry, key, value)


def _check_print(entry, key, value):
    """Within the rounding that the entry allows: one unit of the last digit, or three where it lists differences."""
    units = 3 if any(small["field"] == key for small in entry.get("small_differences", ())) else 1
    printed = np.array(entry["values"][key], dtype=object).ravel()
    for ours, theirs in zip(np.array(value, dtype=float).ravel(), printed, strict=True):
        if theirs is not None:
            allowed = max(
                units * 10.0 ** Decimal(str(theirs)).as_tuple().exponent, entry.get("tolerance", {}).get(key, 0)
            )
            assert abs(ours - float(theirs)) <= allowed * (1 + 1e-9), f"{key}: {ours} is printed as {theirs}"
