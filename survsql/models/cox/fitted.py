"""The state of a fitted Cox model, on which its methods build."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

from survsql.arrays import Floats
from survsql.data.model_rows import ModelRows, load_rows
from survsql.fitting.records import Record
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.postfit.predicting import Predicting
from survsql.results import result


def partial_likelihood(rows: ModelRows, ties: str) -> PartialLikelihood:
    """The partial likelihood of a cohort's rows."""
    return PartialLikelihood(rows.risk_sets, ties, rows.means - rows.centre, rows.mean_offset)


@result
class FittedCox(Predicting):
    """What a Cox fit knows. Hazards from its `PartialLikelihood` are those of a row at `_means`, `_mean_offset`."""

    _KIND: ClassVar[str] = "cox"

    null_loglik: float
    ties: str
    _means: Floats
    _mean_offset: float

    @contextmanager
    def _rows(self) -> Iterator[ModelRows]:
        """The fit's rows, read again, with identical ones merged."""
        with self._reopen() as cohort:
            cohort.collapse()
            rows = load_rows(cohort, [column.sql for column in self._design.columns])
            self._check_unchanged(rows)
            yield rows

    @contextmanager
    def _likelihood(self) -> Iterator[PartialLikelihood]:
        with self._rows() as rows:
            yield partial_likelihood(rows, self.ties)

    def _state(self) -> dict[str, Any]:
        return {
            "null_loglik": self.null_loglik,
            "ties": self.ties,
            "means": self._means,
            "mean_offset": self._mean_offset,
        }

    @classmethod
    def _restored(cls, state: Record, common: dict[str, Any]) -> Self:
        return cls(
            **common,
            null_loglik=state.number("null_loglik", finite=False),
            ties=state.text("ties", ("efron", "breslow", "exact-marginal", "exact-discrete")),
            _means=state.array("means", (len(common["_design"].columns),)),
            _mean_offset=state.number("mean_offset"),
        )
