"""What the Kaplan-Meier and Nelson-Aalen results share: a table of steps, and its values at given times."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.sample import Sample
from survsql.curves.steps import Piece, Steps, read_times
from survsql.data.rules import Tally
from survsql.data.study import Study
from survsql.engine.parallel import ordered_map
from survsql.errors import DataError
from survsql.results import Result, result, tally_of

COUNTS = ("time", "n_risk", "n_event", "n_censor")


def read_time(given: float | None, time_decimals: int | None, name: str) -> float | None:
    """One optional time, checked and rounded as the data are."""
    if isinstance(given, Iterable):
        raise DataError(f"{name} must be one number; got {given!r}.")
    return None if given is None else float(read_times(given, time_decimals, name)[0])


class CurveParts(NamedTuple):
    """What a curve hands to the functions that summarise or draw it."""

    steps: Steps
    sample: Sample
    tally: Tally | None
    conf_level: float
    time_label: str
    exits: Callable[[], Iterator[Piece]]
    estimates: Callable[[Piece], dict[str, Floats]]
    estimates_at: Callable[[Floats, Floats], dict[str, Floats]]
    estimator: Callable[[Sample], "Curve"]

    @property
    def groups(self) -> pl.DataFrame:
        """A row of labels for each group."""
        return self.steps.groups

    @property
    def study(self) -> Study:
        """Where the rows are."""
        return self.sample.study

    def again(self, study: Study) -> "CurveParts":
        """The same kind of curve for other rows."""
        return parts_of(self.estimator(replace(self.sample, study=study)))


@result
class Curve(Result):
    """Step curves with pointwise limits, one for each group."""

    conf_type: str
    conf_level: float
    _steps: Steps
    _sample: Sample
    _estimator: Callable[[Sample], "Curve"]  # makes such a curve for another sample

    @cached_property
    def table(self) -> pl.DataFrame:
        """The groups, then `time, n_risk, n_event, n_censor` and the estimates, at each time of exit."""
        return pl.concat(self._frames(), rechunk=False)

    def at(self, times: float | Iterable[float]) -> pl.DataFrame:
        """The curves at these times, with the events and censorings since the previous one.

        After a group's last follow-up its estimates are NULL, unless its survival had reached 0.

        Parameters
        ----------
        times
            The times to report.

        Examples
        --------
        >>> ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").at([10])["n_risk"].to_list()
        [15, 8]
        """
        steps, asked = self._steps, self._steps.times(times)
        n_risk = steps.at_risk(asked)
        counts = steps.counts_between(asked, ["n_event", "n_censor"])
        return steps.grid({"time": asked, "n_risk": n_risk, **counts, **self._estimates_at(asked, n_risk)})

    def _estimates(self, piece: Piece) -> dict[str, Floats]:
        """The table's columns after the counts."""
        raise NotImplementedError

    def _estimates_at(self, times: Floats, n_risk: Floats) -> dict[str, Floats]:
        """The same at any times (groups, m)."""
        raise NotImplementedError

    def _exits(self) -> Iterator[Piece]:
        """The steps at which someone leaves."""
        for piece in self._steps.pieces():
            leaving = piece["n_event"] + piece["n_censor"] > 0
            if leaving.any():
                yield piece if leaving.all() else {name: values[leaving] for name, values in piece.items()}

    def _frames(self) -> Iterator[pl.DataFrame]:
        def frame(piece: Piece) -> pl.DataFrame:
            return self._steps.frame(piece["group"], {name: piece[name] for name in COUNTS} | self._estimates(piece))

        return ordered_map(frame, self._exits(), self._steps.spool.budget.threads)

    def _counts(self) -> Piece:
        """Each group's events and censorings (groups, 1)."""
        return self._steps.counts_between(np.array([np.inf]), ["n_event", "n_censor"])

    def _summary(self, columns: Piece) -> pl.DataFrame:
        """The table of a report: each group's size, events and censorings, then these columns (groups, 1)."""
        counts = self._counts()
        return sized(self._steps, counts["n_event"] + counts["n_censor"], {**counts, **columns})

    def _notes(self) -> list[str]:
        start = self._sample.survived_to
        conditional = [] if start is None else [f"Conditional on survival beyond {start:g}."]
        return conditional + ["Standard errors are robust."] * self._sample.robust


def sized(steps: Steps, n: Floats, columns: Piece) -> pl.DataFrame:
    """A row for each curve: its labels, its number of rows `n`, and these columns."""
    table = steps.grid({"n_rows": n, **columns})
    return table.rename({"n": "n_group", "n_rows": "n"}, strict=False)


def parts_of(curve: Curve) -> CurveParts:
    """A curve's steps and estimates."""
    sample, estimates = curve._sample, (curve._exits, curve._estimates, curve._estimates_at, curve._estimator)
    return CurveParts(curve._steps, sample, tally_of(curve), curve.conf_level, sample.study.fields[0].text, *estimates)
