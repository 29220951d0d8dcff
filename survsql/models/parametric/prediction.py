"""Prediction from a parametric or cure model."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.fields import Labels
from survsql.errors import check_choice
from survsql.models.parametric.fitted import FittedParametric
from survsql.numerics.inference import CONF_TYPES
from survsql.postfit.prediction.new_rows import checked_points
from survsql.results import result


@result
class ParametricPrediction(FittedParametric):
    """The curves of new rows. They start at time 0, whatever a row's entry, and go on past the end of follow-up."""

    def survival(
        self,
        newdata: Any = None,
        *,
        times: float | Iterable[float],
        conf_type: str = "log-log",
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """`time, survival, std_err, lower, upper` for each row at each time.

        Parameters
        ----------
        newdata
            Any source with the model's columns, or a dict of them. By default, the rows of the fit.
        times
            The times to predict at.
        conf_type
            The scale of the limits: "log-log", "log" or "plain".
        keys
            Columns of `newdata` to carry into the result.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm")
        >>> round(fit.survival({"arm": "placebo"}, times=10).pl()["survival"][0], 3)
        0.341
        """
        check_choice("conf_type", conf_type, CONF_TYPES)
        points = self._times(times)
        function = partial(self._curves.survival, times=points, conf_type=conf_type)
        return self._predicted(newdata, function, keys, connection, ("time", points))

    def hazard(
        self,
        newdata: Any = None,
        *,
        times: float | Iterable[float],
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """`time, hazard, std_err, lower, upper` for each row at each time. The arguments are those of `survival`.

        At time 0 the hazard of a model for log time, other than the exponential, is NULL.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="exponential")
        >>> round(fit.hazard({"arm": "placebo"}, times=10).pl()["hazard"][0], 4)
        0.1154
        """
        points = self._times(times)
        function = partial(self._curves.hazard, times=points)
        return self._predicted(newdata, function, keys, connection, ("time", points))

    def quantiles(
        self,
        newdata: Any = None,
        probs: float | Iterable[float] = (0.25, 0.5, 0.75),
        *,
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """The times by which these shares of each row's like have failed: `prob, time, lower, upper`.

        The time is NULL where the curve levels off before it.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm")
        >>> round(fit.quantiles({"arm": "placebo"}, 0.5).pl()["time"][0], 2)
        7.24
        """
        points = checked_points("probs", probs, below=1)
        function = partial(self._curves.quantiles, probs=points)
        return self._predicted(newdata, function, keys, connection, ("prob", points))

    def restricted_mean(
        self,
        newdata: Any = None,
        *,
        tau: float | Iterable[float],
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """The area under each row's curve up to `tau`: `tau, mean, std_err, lower, upper`.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="exponential")
        >>> round(fit.restricted_mean({"arm": "placebo"}, tau=1000).pl()["mean"][0], 3)
        8.667
        """
        points = self._times(tau, "tau")
        function = partial(self._curves.restricted_mean, taus=points)
        return self._predicted(newdata, function, keys, connection, ("tau", points))
