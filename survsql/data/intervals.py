"""The outcomes that a parametric model reads: right-censored times, or intervals that hold the event."""

from dataclasses import replace

from survsql.data.fields import Field
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.data.types import is_text
from survsql.engine.quoting import is_nan, literal
from survsql.errors import DataError

_EVENT_AT_ZERO = (
    "This model is for the logarithm of time. If the event came before some time, give that interval with `upper`. "
    "The Gompertz and piecewise exponential models allow events at 0."
)


def with_outcomes(study: Study, upper: str | None, *, log_time: bool) -> Study:
    """The study, ready for a parametric model. With `log_time` it refuses an event at exactly 0.

    With `upper`, the field `time` becomes the end of observation, as the standard rules expect, `event` says whether
    there is an upper bound, and `lower` is the time as given.
    """
    fields = {item.name: item for item in study.fields}
    if ("event" in fields) == (upper is not None):
        raise DataError("Give either event or, for left- and interval-censored times, upper; not both.")
    rules = [Rule("event = 1 AND time = 0", "The event is at exactly time 0", _EVENT_AT_ZERO, "time")] * log_time
    if upper is None:
        return replace(study, rules=(*study.rules, *rules))
    given, ending = fields["time"], Field("upper", upper, "time")
    with replace(study, fields=()).open() as cohort:
        (low, low_kind), (high, kind) = cohort.columns.compile(given), cohort.columns.compile(ending)
    if kind.id in ("float", "double"):
        high = f"nullif({high}, {literal(float('inf'))})"
    cast = "::VARCHAR" if is_text(kind) or is_text(low_kind) else ""
    fields["time"] = Field("time", f"{given.text} or {upper}", "time", f"coalesce({high}{cast}, {low}{cast})")
    fields["event"] = Field("event", upper, "event", f"({high} IS NOT NULL)")
    fields["lower"] = Field("lower", given.text, "time", f"({low})", optional=True)
    swapped = "Check that both are on the same clock, and not swapped."
    rules += [
        Rule(is_nan("lower"), f"missing {given.text}"),
        Rule(_after("lower", "time"), f"{given.described} is after {ending.described}", swapped, "lower"),
    ]
    if "entry" in fields:
        problem = f"{fields['entry'].described} is after {given.described}"
        rules.append(Rule(f"lower > 0 AND {_after('entry', 'lower')}", problem, swapped, "entry"))
    return replace(study, fields=tuple(fields.values()), rules=(*study.rules, *rules))


def _after(later: str, earlier: str) -> str:
    return f"{later} > {earlier} AND isfinite({later})"
