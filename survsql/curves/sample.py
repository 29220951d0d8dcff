"""The rows behind a curve: which are analysed, what counts as their event, and how they are weighted."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from survsql.arrays import Floats
from survsql.curves.steps import Piece, Steps
from survsql.curves.survival.jackknife import Jackknife
from survsql.data.cohort import Cohort
from survsql.data.rules import Tally
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import DataError, quiet


@dataclass(frozen=True)
class Sample:
    """A study's rows as a curve takes them: perhaps with events and censorings swapped, or only those past a time."""

    study: Study
    reverse: bool = False
    survived_to: float | None = None

    def has(self, *names: str) -> bool:
        """Whether the user gave any of these fields."""
        return any(item.name in names for item in self.study.fields)

    @property
    def robust(self) -> bool:
        """Whether the variance must be the robust one."""
        return self.has("sampling_weight", "cluster_0")

    def steps(
        self, estimate: Callable[[Piece], Piece], taken: Collection[str], variance: str
    ) -> tuple[Steps, Tally, str]:
        """The curve, the counts of its rows, and the SQL that was run.

        `variance` names the estimate's column that a robust one replaces: "log_variance", of log S, or "variance",
        of the cumulative hazard.
        """
        with self.study.open() as cohort:
            cohort.collapse()
            tally = self._tally(cohort) if self.robust or self.survived_to is not None else None
            steps = Steps.build(cohort, estimate, taken, "analysed", partial(self._query, cohort))
            if cohort.is_faultless:
                tally = Tally(cohort.n_rows, sum(piece["n_event"].sum() for piece in steps.pieces()))
            tally = tally or self._tally(cohort)
            if self.robust:
                steps = Jackknife(cohort, partial(self._query, cohort)).curve_variance(steps, variance)
        return steps, tally, cohort.session.sql

    def covariances(self, sums: Iterable[Iterable[Piece]], reference: int, tally: Tally | None) -> Floats:
        """`Jackknife.covariances` of several sums (2, groups, sums). The source is read again."""
        with quiet(), self.study.open() as cohort:
            cohort.collapse()
            now = self._tally(cohort)
            if tally is None or not np.allclose([now.n, now.n_events], [tally.n, tally.n_events], rtol=1e-12):
                raise DataError("The source has changed since the curve was estimated. Estimate it again.")
            jackknife = Jackknife(cohort, partial(self._query, cohort))
            return np.stack([jackknife.covariances(pieces, reference) for pieces in sums], axis=2)

    def _query(self, cohort: Cohort, select: str, **steps: str) -> str:
        """`select` over the step `analysed`, where `square` is the sum of the squared weights of a row's subjects."""
        sampled = "sampling_weight" if cohort.has("sampling_weight") else "1"
        start = literal(-1 if self.survived_to is None else self.survived_to)
        analysed = (
            f"SELECT grp, cluster, CASE WHEN entry > {start} THEN entry END AS entry, time,\n"
            f"    {'1 - event' if self.reverse else 'event'} AS event, weight AS subjects,\n"
            f"    weight * {sampled} AS weight, weight * {sampled} * {sampled} AS square\n"
            f"FROM cohort WHERE time > {start}"
        )
        return cohort.query(select, analysed=analysed, **steps)

    def _tally(self, cohort: Cohort) -> Tally:
        tally = cohort.tally
        if self.survived_to is None:
            return replace(tally, n_events=tally.n - tally.n_events) if self.reverse else tally
        counts = self._query(cohort, "SELECT fsum(subjects), fsum(subjects * event) FROM analysed")
        ((n, n_events),) = cohort.session.rows(counts)
        if not n:
            raise DataError(f"Nobody is followed beyond survived_to = {self.survived_to:g}.")
        return replace(tally, n=n, n_events=n_events)
