"""Numbers given as options, such as cut points on the time axis."""

import itertools
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from survsql import limits
from survsql.arrays import Floats
from survsql.engine.quoting import literal
from survsql.engine.session import Session
from survsql.errors import DataError

_TIME_OPTIONS = {"times", "tau", "breaks", "width", "bandwidth", "per", "survived_to", "after", "by_time"}
_HAS_UNIT = re.compile(r"^-?\d[\d.]*( +[a-zA-Z]|:\d)")


def as_numbers(
    given: float | Iterable[float], most: int = limits.LISTED_NUMBERS, name: str = "numbers", *, in_years: bool = False
) -> Floats:
    """One number or several, as an array. Anything else is NaN, for the caller to refuse in its own words.

    More than `most` are refused before they are listed. As in the data, a duration is its number of days, and a float32
    means the digits that it prints. Where the numbers are `in_years`, a duration is refused.
    """
    try:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        listed = list(itertools.islice(given, most + 1)) if several else [given]  # type: ignore[arg-type]
        if in_years and any(isinstance(value, timedelta | np.timedelta64) for value in listed):
            return np.array([np.nan])
        if str(getattr(given, "dtype", "")).lower() == "float32":
            listed = list(np.array(listed, np.float32))
        numbers = np.array([str(value) if isinstance(value, np.float32) else in_days(value) for value in listed], float)
    except (TypeError, ValueError, OverflowError):
        return np.array([np.nan])
    if len(numbers) > most:
        count = f"more than {most:,}"
        with suppress(TypeError, OverflowError):
            count = f"{len(given):,}"  # type: ignore[arg-type]
        raise DataError(f"There are {count} {name}; the limit is {most:,}.")
    return numbers


def in_days(value: Any) -> Any:
    """A duration as its number of days, and anything else as it is."""
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "D"))
    return value / timedelta(days=1) if isinstance(value, timedelta) else value


def interval_in_days(name: str, value: Any) -> Any:
    """For an option that is a time, an interval in SQL's words, such as "90 days", as days. Others stay as they are."""
    if isinstance(value, list):
        return [interval_in_days(name, each) for each in value]
    if name not in _TIME_OPTIONS or not isinstance(value, str) or not _HAS_UNIT.search(value):
        return value
    with Session() as session:
        ((days,),) = session.rows(f"SELECT epoch(TRY_CAST({literal(value)} AS INTERVAL)) / 86400")
    return value if days is None else days


def read_cuts(given: float | Iterable[float], time_decimals: int | None, most: int, name: str = "breaks") -> Floats:
    """Increasing times from zero on, rounded as the data are. The last may be infinite."""
    cuts = as_numbers(given, most, name)
    if cuts.ndim == 1 and len(cuts) and (cuts >= 0).all():
        cuts = rounded(cuts, time_decimals)
        if (cuts[1:] > cuts[:-1]).all():
            return cuts
    raise DataError(f"{name} must be one or more increasing numbers, zero or more; got {given!r}.")


def rounded(times: Floats, time_decimals: int | None) -> Floats:
    """Times rounded as the data are, so that one which equals a row's but for rounding noise is that row's."""
    if (times == np.floor(times)).all():
        return times
    with Session() as session:
        table = session.attach("times", pa.table({"t": times}))
        return session.frame(f"SELECT _surv_round(t, {literal(time_decimals)}) FROM {table}").to_series().to_numpy()
