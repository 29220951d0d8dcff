"""A data frame in R's .rds or .RData, which is loaded whole."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survsql.data.formats.libraries import library
from survsql.data.formats.options import ReadOptions
from survsql.data.reading.exact_values import Unreadable, from_objects
from survsql.data.reading.frames import Prepared, distinct_names, spooled
from survsql.engine.budget import Budget
from survsql.errors import DataError

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


@dataclass(frozen=True)
class _Classed:
    """An R object with its class and attributes, which the library would otherwise drop."""

    kind: str
    values: Any
    attributes: Mapping[str, Any]


def read_r(path: str, options: ReadOptions, budget: Budget) -> Prepared:
    """The file's data frame, or the one that `sheet` names. Factors keep their levels, and timestamps their zone."""
    with library("rdata", path) as rdata, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as a tibble's, that add nothing to a data frame
        kinds = ("data.frame", "factor", "Date", "POSIXct", "difftime", "integer64")
        constructors = {
            kind: lambda values, attributes, kind=kind: _Classed(kind, values, attributes) for kind in kinds
        }
        saved = rdata.read_rds(path, constructor_dict=constructors, default_encoding=options.encoding or "utf-8")
    frame = _chosen(saved, path, options.sheet)
    names = list(map(str, frame.attributes.get("names", frame.values)))
    if len(set(names)) < len(names) or not names:
        raise DataError(f"The columns in {path!r} need names that differ. In R, give them some with make.names.")
    columns, refused = {}, {}
    for name, sql_name, values in zip(names, distinct_names(names), frame.values.values(), strict=True):
        try:
            columns[name] = _column(values)
        except Unreadable as error:
            refused[sql_name] = error
    n_rows = max(map(len, columns.values()), default=0)
    rows = pa.table({name: columns.get(name, pa.nulls(n_rows, pa.bool_())) for name in names})
    found = spooled(rows.schema, rows.to_batches(2**17), budget)
    for name, reason in refused.items():
        found.refuse(name, reason)
    for name, values in zip(distinct_names(names), frame.values.values(), strict=True):
        if name in found.zones and not _zone(values):
            del found.zones[name]
    return found


def _chosen(saved: Any, path: str, name: str | None) -> _Classed:
    objects = saved if isinstance(saved, Mapping) else {name: saved}
    frames = {key: item for key, item in objects.items() if isinstance(item, _Classed) and item.kind == "data.frame"}
    if not frames:
        raise DataError(f"{path!r} holds no data frame. In R, save one with saveRDS(as.data.frame(x), path).")
    if name in frames or (name is None and len(frames) == 1):
        return frames[name] if name in frames else next(iter(frames.values()))
    listed = ", ".join(repr(str(key)) for key in frames)
    raise DataError(f"{path!r} holds the data frames {listed}. Name one with ss.read(path, sheet=...) or --sheet.")


def _column(column: Any) -> pa.Array:
    if not isinstance(column, _Classed):
        return _vector(column)
    if column.kind == "factor":
        levels = _vector(column.attributes["levels"]).cast(pa.string())
        codes = pc.subtract(_vector(column.values).cast(pa.int32()), 1)
        return pa.DictionaryArray.from_arrays(codes, levels, ordered=True)  # R keeps the order of any factor's levels
    if column.kind == "integer64":  # whole numbers in the bytes of doubles
        whole = np.ascontiguousarray(np.ma.getdata(column.values), "f8").view("i8")
        return pa.array(whole, mask=whole == np.iinfo("i8").min)
    numbers = _vector(column.values).cast(pa.float64()).to_numpy(zero_copy_only=False)
    missing = ~np.isfinite(numbers)
    numbers = np.where(missing, 0, numbers)
    if column.kind == "Date":
        return pa.array(np.floor(numbers).astype("i4"), pa.date32(), mask=missing)
    if column.kind == "POSIXct":
        return pa.array(np.round(numbers * 1e6).astype("i8"), pa.timestamp("us", _zone(column) or "UTC"), mask=missing)
    seconds = numbers * _SECONDS[str(column.attributes["units"][0])]
    return pa.array(np.round(seconds * 1e6).astype("i8"), pa.duration("us"), mask=missing)


def _vector(values: Any) -> pa.Array:
    values = values.values if type(values).__module__.startswith("xarray") else values
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] == 1:  # as `scale` leaves a column
        values = values[:, 0]
    if not isinstance(values, np.ndarray) or values.ndim != 1 or values.dtype.kind == "c":
        raise Unreadable(
            "is a list, a matrix or another R object that is not a plain vector. Make plain columns of it."
        )
    if values.dtype.kind in "biuf":
        data = np.ma.getdata(values)
        missing = np.ma.getmaskarray(values) | (data != data)
        return pa.array(data.astype(data.dtype.newbyteorder("=")), mask=missing)
    items = values.tolist()
    if any(isinstance(item, bytes) for item in items):
        raise Unreadable("has text that is not UTF-8. Name its encoding, as in ss.read(path, encoding='cp1252').")
    return from_objects(items)


def _zone(column: _Classed) -> str:
    """Empty where R would use the zone of whoever reads it."""
    return str(column.attributes.get("tzone", [""])[0])
