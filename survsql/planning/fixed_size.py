"""What a trial of a given size can show: its power, and the least effect that it detects."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from survsql.errors import DataError
from survsql.planning.assumptions import FollowUp, hazard_ratio_of, needs_follow_up
from survsql.planning.formulas import PlannedTest
from survsql.planning.options import Numbers, positive, rows_of
from survsql.results import Table, result

_WIDEST_RATIO = 1e4


@result
class Power(Table):
    """The power of a trial: `hazard_ratio, events, subjects, power`."""

    @property
    def power(self) -> float:
        """The power, where there is one row."""
        if self._table.height > 1:
            raise DataError(f"There are {self._table.height} powers. Read them from table['power'].")
        return float(self._table["power"].item())


@result
class DetectableEffect(Table):
    """The effects that a trial detects: `direction, hazard_ratio, events, test_survival, test_median`.

    Attributes
    ----------
    below, above
        The hazard ratios nearest to 1, on each side, that have the power. None if there is none.
    """

    below: float | None
    above: float | None


def power(
    *,
    hazard_ratio: Numbers = None,
    events: Numbers = None,
    subjects: Numbers = None,
    alpha: float = 0.05,
    method: str = "freedman",
    sides: int = 2,
    allocation: float = 1,
    control_survival: Numbers = None,
    test_survival: Numbers = None,
    survival_time: Numbers = None,
    control_median: Numbers = None,
    test_median: Numbers = None,
    accrual: float | None = None,
    follow_up: float | None = None,
    loss: float = 0,
) -> Power:
    """The chance that a log-rank test of two arms is significant, in the direction of the true effect.

    The other options are as for `sample_size`. Lists give a
    row for each item, as for a power curve.

    Parameters
    ----------
    events, subjects
        The size of the trial, for the two arms together. Give one of them.

    Examples
    --------
    >>> round(ss.planning.power(hazard_ratio=0.7, subjects=500, control_survival=0.4).power, 3)
    0.824
    """
    test, rows = PlannedTest.of(method, alpha, sides, allocation), []
    for row in rows_of(
        hazard_ratio=hazard_ratio,
        events=events,
        subjects=subjects,
        control_survival=control_survival,
        test_survival=test_survival,
        survival_time=survival_time,
        control_median=control_median,
        test_median=test_median,
    ):
        size = {name: row.pop(name) for name in ("events", "subjects", "survival_time")}
        ratio = hazard_ratio_of(**row)
        control = {name: row[name] for name in ("control_survival", "control_median")}
        expected = _events_by_effect(test, **size, **control, accrual=accrual, follow_up=follow_up, loss=loss)(ratio)
        rows.append((ratio, expected, size["subjects"] and float(size["subjects"]), test.power(ratio, expected)))
    schema = dict.fromkeys(("hazard_ratio", "events", "subjects", "power"), pl.Float64)
    return Power(_table=pl.DataFrame(rows, schema, orient="row"), _name=f"Power ({test})", _footer=test.cautions)


def detectable_effect(
    *,
    power: float,
    events: float | None = None,
    subjects: float | None = None,
    alpha: float = 0.05,
    method: str = "freedman",
    sides: int = 2,
    allocation: float = 1,
    control_survival: float | None = None,
    survival_time: float | None = None,
    control_median: float | None = None,
    accrual: float | None = None,
    follow_up: float | None = None,
    loss: float = 0,
) -> DetectableEffect:
    """The hazard ratios nearest to 1, below and above, that a trial of this size detects with this power.

    The other options are as for `sample_size`. The table
    also has the test arm's survival or median at each ratio, if the control arm's was given.

    Parameters
    ----------
    events, subjects
        The size of the trial, for the two arms together. Give one of them.

    Examples
    --------
    >>> found = ss.planning.detectable_effect(events=250, power=0.8)
    >>> round(found.below, 3), round(found.above, 3)
    (0.699, 1.431)
    """
    test = PlannedTest.of(method, alpha, sides, allocation)
    needed = test.mean_needed(power)
    expected = _events_by_effect(
        test,
        events=events,
        subjects=subjects,
        control_survival=control_survival,
        control_median=control_median,
        survival_time=survival_time,
        accrual=accrual,
        follow_up=follow_up,
        loss=loss,
    )

    def surplus(log_ratio: float) -> float:
        return test.drift(math.exp(log_ratio)) * math.sqrt(expected(math.exp(log_ratio))) - needed

    def described(ratio: float) -> dict[str, float | None]:
        return {
            "hazard_ratio": ratio,
            "events": expected(ratio),
            "test_survival": None if control_survival is None else float(control_survival) ** ratio,
            "test_median": None if control_median is None else float(control_median) / ratio,
        }

    found = {"below": _nearest_root(surplus, -1), "above": _nearest_root(surplus, 1)}
    if not any(found.values()):
        raise DataError(f"No effect, however large, has a power of {power:g} in so small a trial.")
    rows = [{"direction": side, **(described(ratio) if ratio else {})} for side, ratio in found.items()]
    numbers = dict.fromkeys(("hazard_ratio", "events", "test_survival", "test_median"), pl.Float64)
    return DetectableEffect(
        below=found["below"],
        above=found["above"],
        _table=pl.DataFrame(rows, {"direction": pl.String, **numbers}),
        _name=f"Effects detected with a power of {power:g} ({test})",
        _footer=test.cautions,
    )


def _events_by_effect(
    test: PlannedTest, *, events: float | None, subjects: float | None, **assumed: Any
) -> Callable[[float], float]:
    """The events expected, as a function of the hazard ratio. `assumed` are the options of `FollowUp.of`."""
    if (events is None) == (subjects is None):
        raise DataError("Give the size of the trial as either events or subjects.")
    if events is not None and (unused := [name for name in ("accrual", "follow_up", "loss") if assumed[name]]):
        raise DataError(f"{unused[0]} changes nothing once events is given. Leave it out, or give subjects instead.")
    followed = FollowUp.of(**assumed, allocation=test.allocation)
    if events is not None:
        fixed = positive("events", events)
        return lambda ratio: fixed
    if followed is None:
        raise needs_follow_up("subjects")
    entered = positive("subjects", subjects)
    return lambda ratio: entered * followed.events_per_subject(ratio)


def _nearest_root(surplus: Callable[[float], float], direction: int) -> float | None:
    """Walk out from a ratio of 1, since a larger benefit means fewer events and so need not mean more power."""
    from scipy.optimize import brentq

    for near, far in pairwise(direction * np.linspace(0, math.log(_WIDEST_RATIO), 1000)):
        if surplus(far) >= 0:
            return math.exp(brentq(surplus, near, far, xtol=1e-15))
    return None
