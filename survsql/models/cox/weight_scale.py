"""A warning for results whose model-based variance reads sampling weights as counts of subjects."""

from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.chunks import frequency
from survsql.errors import WeightScaleWarning, warn

_TOLERATED = 2  # times too large or too small, in a variance


def weight_scale(rows: ModelRows) -> float:
    """The sum of w^2 over the sum of w, among events: about the factor by which such a variance is too small."""
    if not rows.cohort.has("sampling_weight"):
        return 1.0
    squares, weight = rows.risk_sets.sum_blocks(event_weights)
    return squares / weight


def warn_of_scale(scale: float, what: str) -> None:
    """Warn if `what` would be far from its value for weights of the right scale."""
    if not 1 / _TOLERATED <= scale <= _TOLERATED:
        warn(
            f"{what} read sampling_weights as counts, as in R, and so assume about {scale:.3g} times the events "
            f"that there are. Divide the weights by {scale:.3g}, which changes no coefficient or its standard error.",
            WeightScaleWarning,
        )


def event_weights(block: Block) -> tuple[float, float]:
    """The sums over a block's events of w^2 and of w."""
    event = block["event"]
    weight = block["weight"][event]
    return float(weight @ (weight / frequency(block)[event])), float(weight.sum())
