"""Prediction from a Cox model."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.curves.summaries import read_probs
from survsql.data.fields import Labels
from survsql.data.quoting import literal
from survsql.engine.blocks import Block
from survsql.errors import DataError, check_choice
from survsql.postfit.measures.methods import CoxValidation
from survsql.postfit.prediction.new_rows import map_new_rows
from survsql.postfit.prediction.scoring_sql import by_stratum_sql, linear_sql
from survsql.postfit.proportional.quantiles import predicted_quantiles
from survsql.postfit.standardising.adjusted import METHODS, adjusted_curves
from survsql.postfit.standardising.adjusted_table import AdjustedCurves
from survsql.results import result


@result
class CoxPrediction(CoxValidation):
    """The methods that predict."""

    def predict(
        self,
        newdata: Any = None,
        kind: str = "linear",
        *,
        reference: str = "zero",
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """Each row's `linear_predictor`, x'b plus the offset, or with `kind="risk"` its exponential, `risk`.

        Parameters
        ----------
        newdata
            Any source, or a dict of values. By default, the rows that the model was fitted to. The output keeps its
            order. A row with a missing value gets NULL, and a warning counts such rows.
        reference
            The row whose linear predictor is 0, as for `baseline`.
        keys
            Columns of `newdata` to carry into the output.
        connection
            The connection to run on; by default, the fit's.

        Examples
        --------
        >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
        >>> round(fit.predict({"arm": "placebo"}, "risk").pl()["risk"][0], 3)
        4.817
        """
        check_choice("kind", kind, ("linear", "risk"))
        origin, offset = self._reference(reference, exponentiated=kind == "risk")
        self._warn_unsettled()
        function = partial(_score, beta=self._maximum.estimate, origin=origin, offset=offset, kind=kind)
        return map_new_rows(self, newdata, function, keys=keys, connection=connection)

    def survival(
        self,
        newdata: Any = None,
        times: float | Iterable[float] | None = None,
        *,
        form: str = "exponential",
        conf_type: str = "log-log",
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """Each row's survival at each of `times`: `time, survival, std_err, lower, upper`.

        It is NULL after the last follow-up in the row's stratum. The arguments are as for `predict` and `baseline`.

        Examples
        --------
        >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
        >>> fit.survival({"arm": "placebo"}, times=[5, 10]).pl()["survival"].round(3).to_list()
        [0.652, 0.347]
        """
        if times is None:
            raise DataError("Give times, as in times=[365, 1826]. For whole curves, use adjusted_curves.")
        asked = self._times(times)
        curves = self._curves("survival", form, conf_type, asked)
        function, strata = partial(curves.survival, times=asked), curves.baseline.strata
        points = ("time", asked)
        return map_new_rows(self, newdata, function, points=points, strata=strata, keys=keys, connection=connection)

    def quantiles(
        self,
        newdata: Any = None,
        probs: float | Iterable[float] = (0.25, 0.5, 0.75),
        *,
        form: str = "exponential",
        conf_type: str = "log-log",
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """The times at which each row's curve, and its limits, first fall to 1 - prob: `prob, time, lower, upper`.

        They are NULL where never reached. `conf_type` is "log-log" or "log"; the rest is as for `survival`.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").quantiles({"arm": "placebo"}, 0.5).fetchall()
        [(0.5, 8.0, 5.0, 11.0)]
        """
        check_choice("conf_type", conf_type, ("log-log", "log"))
        asked, curves = read_probs(probs), self._curves("quantiles", form, conf_type)
        curves.baseline.require_every_step("quantiles")
        function, strata = partial(predicted_quantiles, curves=curves, probs=asked), curves.baseline.strata
        points = ("prob", asked)
        return map_new_rows(self, newdata, function, points=points, strata=strata, keys=keys, connection=connection)

    def adjusted_curves(
        self,
        newdata: Any = None,
        *,
        group_by: Labels = None,
        method: str = "direct",
        times: float | Iterable[float] | None = None,
        probs: float | Iterable[float] | None = None,
        form: str = "exponential",
        conf_type: str = "log-log",
        connection: DuckDBPyConnection | None = None,
    ) -> AdjustedCurves:
        """Survival curves that summarise the predictions for many rows: the fit's own, or those of `newdata`.

        Parameters
        ----------
        method
            "direct": the mean curve if every row were in the group, so that the groups share their covariates.
            "members": the mean curve of each group's own rows; with one row in each group, that row's curve.
            "risk-score": the curves at quantiles of the linear predictor, again as if every row were in the group.
        times
            By default every event time, or 100 evenly spaced times if there are too many for so many rows.
        probs
            For "risk-score", the quantiles: by default the quartiles, or with `group_by` the median.

        Examples
        --------
        >>> curves = ss.cox(trial, "weeks", "relapsed", "arm").adjusted_curves(group_by="arm", times=10)
        >>> curves.table["survival"].round(3).to_list()
        [0.803, 0.347]
        """
        check_choice("method", method, METHODS)
        if probs is not None and method != "risk-score":
            raise DataError("probs applies only to method='risk-score'.")
        levels = read_probs(([0.5] if group_by else [0.25, 0.5, 0.75]) if probs is None else probs)
        asked = None if times is None else self._times(times)
        curves = self._curves("adjusted_curves", form, conf_type)
        return adjusted_curves(self, curves, newdata, group_by, method, asked, levels, connection)

    def to_sql(
        self, kind: str = "linear", time: float | None = None, *, reference: str = "zero", form: str = "exponential"
    ) -> str:
        """A SQL expression that scores a row in any DuckDB, with no survsql.

        `kind` is "linear" or "risk", as for `predict`, or "survival" at one `time`. The expression is NULL for a row
        with a missing value, or with a level that the model has not seen.

        Examples
        --------
        >>> score = ss.cox(trial, "weeks", "relapsed", "arm").to_sql("risk")
        >>> ss.connect().sql(f"SELECT round({score}, 3) FROM (SELECT 'placebo' AS arm)").fetchall()
        [(4.817,)]
        """
        check_choice("kind", kind, ("linear", "risk", "survival"))
        if (kind == "survival") != (time is not None) or np.ndim(time):  # type: ignore[arg-type]
            raise DataError("Give one time with kind='survival', and none with any other kind.")
        origin, offset = self._reference(reference if time is None else "mean", exponentiated=kind == "risk")
        linear = linear_sql(self, self._design, self._maximum.estimate, constant=-offset, centre=origin)
        if time is None:
            self._warn_unsettled()
            return linear if kind == "linear" else f"exp({linear})"
        asked = self._times(time)
        curves = self._curves("to_sql", form, times=asked)
        strata = curves.baseline.strata
        codes = np.arange(len(curves.baseline.end))
        with np.errstate(divide="ignore"):
            logs = np.log(curves.steps_at(codes, asked)["chosen"][:, 0]) - curves.baseline.level(codes)
        values = ["NULL::DOUBLE" if np.isnan(value) else literal(value) for value in logs]
        return f"exp(-exp({values[0] if strata is None else by_stratum_sql(self, strata, values)} + {linear}))"


def _score(block: Block, beta: Floats, origin: Floats, offset: float, kind: str) -> dict[str, Floats]:
    linear = (block["x"] - origin) @ beta + (block.get("offset", 0.0) - offset)
    return {"linear_predictor": linear} if kind == "linear" else {"risk": np.exp(linear)}
