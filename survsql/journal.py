"""Numbers as a journal prints them: "0.59 (0.42 to 0.82)", "<0.001", "not reached"."""

import math
from collections.abc import Iterable
from decimal import ROUND_HALF_UP, Context, Decimal

NOT_ESTIMABLE = "not estimable"
NOT_REACHED = "not reached"
REFERENCE = "reference"
_MOST_DIGITS = 8
_ROUNDING = Context(prec=400, rounding=ROUND_HALF_UP)


def is_known(value: float | None) -> bool:
    """Whether a number is neither NULL nor NaN."""
    return value is not None and not math.isnan(value)


def number(value: float | None, digits: int, unknown: str = NOT_ESTIMABLE) -> str:
    """A number with so many decimals. A half rounds away from zero, and zero has no sign."""
    if value is None or not math.isfinite(value):
        return unknown
    rounded = _ROUNDING.quantize(Decimal(f"{value:.15g}"), Decimal(1).scaleb(-digits))
    return f"{abs(rounded) if rounded == 0 else rounded:,f}"


def count(value: float | None) -> str:
    """A count, which has a decimal only if weights made it a fraction."""
    return "" if value is None else number(value, 0 if abs(value - round(value)) < 1e-6 else 1)


def digits_for(size: float | None, least: int = 1) -> int:
    """The decimals, no fewer than `least`, that show two significant digits of a number of this size."""
    if size is None or not 0 < abs(size) < math.inf:
        return least
    return min(max(least, 1 - math.floor(math.log10(abs(size)))), _MOST_DIGITS)


def interval(
    estimate: float | None, lower: float | None, upper: float | None, digits: int, unknown: str = NOT_ESTIMABLE
) -> str:
    """An estimate, with its limits if it has any."""
    middle, low, high = (number(value, digits, unknown) for value in (estimate, lower, upper))
    return f"{middle} ({low} to {high})" if is_known(lower) or is_known(upper) else middle


def ratio(estimate: float | None, lower: float | None, upper: float | None, digits: int = 2) -> str:
    """A ratio and its limits, with more decimals where `digits` would not tell them apart, or from zero."""
    if not is_known(estimate):
        return NOT_ESTIMABLE

    def shown(value: float | None, decimals: int) -> str:
        if value is None or not 0 < value < math.inf or 1e-4 <= value < 1e5:
            needed = 0 if value is None or value <= 0 or value >= 0.01 else digits_for(value)
            return "infinity" if value == math.inf else number(value, max(decimals, needed))
        return f"{value:.1e}"

    values = [estimate, lower, upper] if is_known(lower) or is_known(upper) else [estimate]
    while len({shown(value, digits) for value in values}) < len(set(values)) and digits < _MOST_DIGITS:
        digits += 1
    middle, *limits = (shown(value, digits) for value in values)
    return f"{middle} ({' to '.join(limits)})" if limits else middle


def p_value(p: float | None) -> str:
    """Three decimals below 0.1 and two above. A value below 0.05 is never rounded up to it."""
    if p is None or math.isnan(p):
        return ""
    if p < 0.001 or p > 0.99:
        return "<0.001" if p < 0.001 else ">0.99"
    digits = 3 if p < 0.0995 else 2
    while p < 0.05 <= float(number(p, digits)) and digits < _MOST_DIGITS:
        digits += 1
    return number(p, digits)


def with_level(name: str, conf_level: float) -> str:
    """The heading of a column of estimates with limits: "Hazard ratio (95% CI)"."""
    return f"{name.replace('_', ' ').capitalize()} ({100 * conf_level:g}% CI)"


def time_digits(times: Iterable[float | None]) -> int:
    """The decimals for some times: none if all are whole, and otherwise one, or enough for the smallest."""
    known = [abs(time) for time in times if time is not None and 0 < abs(time) < math.inf]
    return 0 if all(time % 1 == 0 for time in known) else digits_for(min(known))


def median(estimate: float | None, lower: float | None, upper: float | None, digits: int) -> str:
    """A median time with its limits, any of which the curve may never have reached."""
    return interval(estimate, lower, upper, digits, NOT_REACHED)
