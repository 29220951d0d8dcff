"""How well a parametric or cure model predicts, on its own rows or on new ones."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.models.parametric.fitted import FittedParametric
from survsql.postfit.measures.brier import brier_score
from survsql.postfit.measures.concordance import Concordance, LinearScore, concordance_of
from survsql.results import Table, result


@result
class ParametricValidation(FittedParametric):
    """The methods that compare predictions with exact or right-censored outcomes."""

    def concordance(
        self,
        newdata: Any = None,
        *,
        time: str | None = None,
        event: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        connection: DuckDBPyConnection | None = None,
    ) -> Concordance:
        """Harrell's concordance of the linear predictor, with its standard error. The arguments are as for `cox`.

        Examples
        --------
        >>> round(ss.parametric(trial, "weeks", "relapsed", "arm").concordance().estimate, 2)
        0.69
        """
        score = LinearScore(*self._ordering)
        if time is None and self._study is not None:
            self._check_exact_times("concordance")
        with self._outcomes(newdata, time, event, entry, weights, connection) as rows:
            return concordance_of(rows, score, self.conf_level)

    def brier_score(
        self,
        newdata: Any = None,
        *,
        times: float | Iterable[float],
        time: str | None = None,
        event: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        connection: DuckDBPyConnection | None = None,
    ) -> Table:
        """The mean squared error of predicted survival at `times`, weighted for censoring, as for `cox`.

        Examples
        --------
        >>> ss.parametric(trial, "weeks", "relapsed", "arm").brier_score(times=10).table["brier"].round(2).to_list()
        [0.22]
        """
        asked = self._times(times)
        self._warn_unsettled()
        if time is None and self._study is not None:
            self._check_exact_times("brier_score")
        with self._outcomes(newdata, time, event, entry, weights, connection) as rows:
            curves = replace(self._curves, centre=self._means - rows.centre)
            return brier_score(rows, asked, partial(curves.survival_alone, times=asked))

    @property
    def _ordering(self) -> tuple[Floats, float]:
        """A coefficient for each column of x, and the sign that makes their sum higher for earlier events."""
        return self._maximum.estimate[list(self._design_parameters)], -1.0 if self._family.accelerated else 1.0
