"""Excess hazards: each row's hazard is a known background rate plus the model's.

The background's cumulative hazard does not depend on the parameters, so the likelihood needs the rate only at events.
"""

from dataclasses import replace

from survsql.data.fields import Field
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.blocks import Block
from survsql.engine.quoting import is_nan
from survsql.errors import DataError

BACKGROUND = f"CASE WHEN NOT {is_nan('background')} THEN coalesce(background, 0) ELSE 0 END"

# The rate at exit overstates the mean rate over a row's follow-up, but rarely by this factor.
_TOO_MANY = 3


def with_background(study: Study, background: str | None) -> Study:
    """The study with a background rate, if one is given. Only a row with an event must have it."""
    if background is None:
        return study
    if any(item.name == "lower" for item in study.fields):
        raise DataError("background is the rate at the time of each event, which upper leaves unknown. Give event.")
    item = Field("background", background, "number", optional=True)
    rules = (
        Rule("background < 0", f"{item.described} is negative", "It is a rate of events.", "background"),
        Rule(
            f"event = 1 AND (background IS NULL OR {is_nan('background')})",
            f"{item.described} is missing at an event",
            "Dropping only events would bias the fit. Check the join to the population's rates, at high ages too.",
        ),
    )
    return replace(study.adding(item), rules=(*study.rules, *rules))


def background_doubts(rows: ModelRows) -> tuple[str, ...]:
    """A sentence if the rates are too high to be in the unit of the times."""
    expected, observed = rows.blocks.sum(_events)
    if expected <= _TOO_MANY * (observed + rows.weight_unit):
        return ()
    return (
        f"The background rates alone would give about {expected / observed:.3g} times as many events as there are. "
        "They must be per unit of time: divide yearly rates by 12 for months, or by 365.25 for days.",
    )


def _events(block: Block) -> tuple[float, float]:
    exposure = block["time"] - block.get("entry", 0.0)
    return float(block["weight"] @ (block["background"] * exposure)), float(block["weight"] @ block["event"])
