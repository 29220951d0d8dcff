"""How well a Cox model predicts, on its own rows or on new ones."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block
from survsql.models.cox.with_baseline import CoxBaseline
from survsql.postfit.measures.brier import brier_score
from survsql.postfit.measures.concordance import Concordance, LinearScore, concordance_of
from survsql.postfit.proportional.predictor import Curves
from survsql.results import Table, result


@result
class CoxValidation(CoxBaseline):
    """The methods that compare predictions with outcomes."""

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
        """Harrell's concordance of the linear predictor, within strata, with its standard error.

        Parameters
        ----------
        newdata
            Rows to validate the model on, with their outcomes. By default, the rows that it was fitted to.
        time, event, entry, weights
            The outcome in `newdata`. Without them, its outcome, weights and clusters are read as in the fit.

        Examples
        --------
        >>> found = ss.cox(trial, "weeks", "relapsed", "arm").concordance()
        >>> round(found.estimate, 3), round(found.std_err, 3)
        (0.69, 0.041)
        """
        self._require("baseline", "concordance")
        with self._outcomes(newdata, time, event, entry, weights, connection) as rows:
            return concordance_of(rows, LinearScore(self._maximum.estimate), self.conf_level)

    def brier_score(
        self,
        newdata: Any = None,
        *,
        times: float | Iterable[float],
        form: str = "exponential",
        time: str | None = None,
        event: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        connection: DuckDBPyConnection | None = None,
    ) -> Table:
        """The mean squared error of predicted survival at `times`, weighted for censoring.

        The table has `time, brier, null_brier, explained`: the model's score, that of one Kaplan-Meier curve for
        everyone, and one less their ratio. The other arguments are as for `concordance` and `baseline`.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").brier_score(times=10).table["brier"].round(3).to_list()
        [0.218]
        """
        asked = self._times(times)
        curves = self._curves("brier_score", form, times=asked)
        with self._outcomes(newdata, time, event, entry, weights, connection) as rows:
            codes = None if curves.baseline.strata is None else curves.baseline.strata.codes_of(rows)
            curves = replace(curves, origin=curves.origin - rows.centre)
            return brier_score(rows, asked, partial(_survival, curves=curves, times=asked, codes=codes))


def _survival(block: Block, curves: Curves, times: Floats, codes: Ints | None) -> Floats:
    return curves.survival_carried_on(block if codes is None else {**block, "stratum": codes[block["curve"]]}, times)
