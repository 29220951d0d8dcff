"""What the models that predict have in common."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.steps import read_times
from survsql.data.fields import survival_fields
from survsql.data.model_rows import ModelRows, load_rows
from survsql.errors import DataError, FitWarning, warn
from survsql.fitting.saving import Saveable
from survsql.postfit.prediction.new_rows import checked_points, open_new_rows
from survsql.results import result


@result
class Predicting(Saveable):
    """A fit that predicts for new rows, whether it was just made or was loaded."""

    def _times(self, times: float | Iterable[float], name: str = "times") -> Floats:
        """Times to predict at: sorted, without repeats, and rounded as the data were."""
        return checked_points(name, read_times(times, self._time_decimals, name))

    def _warn_unsettled(self) -> None:
        if not self.converged:
            problem = "has an infinite coefficient" if self._maximum.infinite.any() else "did not converge"
            warn(f"The fit {problem}, so its predictions are not to be trusted, and have no limits.", FitWarning)

    @contextmanager
    def _outcomes(
        self,
        newdata: Any,
        time: str | None,
        event: str | None,
        entry: str | None,
        weights: str | None,
        connection: DuckDBPyConnection | None,
    ) -> Iterator[ModelRows]:
        """Rows with their covariates and outcomes, to validate the model on: `newdata`, or else its own."""
        named = any(text is not None for text in (time, event, entry, weights))
        if newdata is None:
            if named:
                raise DataError("time, event, entry and weights describe newdata, and there is none.")
            opened = self._reopen()
        else:
            if time is not None and event is not None:
                fields = survival_fields(time, event, entry=entry, weights=weights)
            elif named or self._study is None:
                raise DataError("Name the outcome in newdata: give both time and event.")
            else:
                fields = tuple(item for item in self._study.fields if item.role not in ("strata", "offset"))
            opened = open_new_rows(self, newdata, strata=True, fields=fields, connection=connection)
        with opened as cohort:
            cohort.collapse()
            columns = [column.sql for design in self._designs for column in design.columns]
            rows = load_rows(cohort, columns, numbered=cohort.has("entry"))
            if newdata is None:
                self._check_unchanged(rows)
            yield rows
