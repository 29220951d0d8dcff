"""The result of `fine_gray`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.fields import Labels
from survsql.data.quoting import literal
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError, check_choice, count_of
from survsql.fitting.records import Record
from survsql.models.cox.likelihood import Predictor
from survsql.models.fine_gray.censoring import up_to
from survsql.models.fine_gray.likelihood import Risks, SubdistributionLikelihood
from survsql.models.fine_gray.prediction import HazardVariance, Incidence, linear_predictor
from survsql.models.fine_gray.rows import likelihood_of, read_rows
from survsql.numerics.inference import CONF_TYPES
from survsql.postfit.inference.methods import Inference
from survsql.postfit.predicting import Predicting
from survsql.postfit.prediction.new_rows import map_new_rows
from survsql.postfit.prediction.scoring_sql import linear_sql
from survsql.results import format_test, result

MOST_TIMES_WITH_LIMITS = 1_000
MOST_SAVED_STEPS = 1_000_000
_FARTHEST = 600  # of a log risk: exp() overflows soon after


@result
class FineGrayFit(Predicting, Inference):
    """A fitted Fine-Gray model. `hazard_ratio` is the ratio of subdistribution hazards.

    Attributes
    ----------
    loglik, null_loglik
        The log pseudo-likelihood at the estimates, and with every coefficient zero. They give no valid test.
    of
        The cause that was modelled, as text. `n_events` counts its failures.
    n_competing
        The number of failures of other causes.
    """

    _KIND: ClassVar[str] = "fine-gray"

    null_loglik: float
    of: str
    n_competing: float
    _means: Floats
    _mean_offset: float
    _steps: Spool  # `time` and `step` of the baseline hazard, for a row at the means
    _last_time: float

    def incidence(
        self,
        newdata: Any = None,
        *,
        times: float | Iterable[float],
        conf_type: str | None = "log-log",
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """Each new row's cumulative incidence at each time: the `keys`, then `time, incidence, std_err, lower, upper`.

        It is NULL after the last follow-up. The errors allow for the coefficients, the baseline and the curve of
        censoring, and need the fitted rows to be read again. With `conf_type=None`, or once the model is saved and
        loaded, they are NULL.

        Examples
        --------
        >>> fit = ss.fine_gray(trial, "weeks", "relapsed", "arm", of=1)
        >>> round(fit.incidence({"arm": "placebo"}, times=10).pl()["incidence"][0], 2)
        0.63
        """
        asked, variance = self._times(times), None
        if conf_type is not None:
            check_choice("conf_type", conf_type, CONF_TYPES)
            variance = self._hazard_variance(asked) if self._study is not None and self.converged else None
        self._warn_unsettled()
        hazard = self._hazard(asked)
        function = Incidence(self._predictor, self._means, hazard, variance, conf_type or "plain", self.conf_level)
        return map_new_rows(self, newdata, function, points=("time", asked), keys=keys, connection=connection)

    def predict(
        self,
        newdata: Any = None,
        kind: str = "linear",
        *,
        reference: str = "zero",
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """Each new row's `linear_predictor`, or with `kind="risk"` its exponential, `risk`.

        It is 0 for a row whose covariates are all "zero", or with `reference="mean"` all at their means.

        Examples
        --------
        >>> ss.fine_gray(trial, "weeks", "relapsed", "arm", of=1).predict({"arm": "placebo"}).columns
        ['linear_predictor']
        """
        check_choice("kind", kind, ("linear", "risk"))
        predictor = self._predictor if self._is_centred(reference, kind) else Predictor(self._maximum.estimate)
        self._warn_unsettled()
        function = partial(linear_predictor, predictor=predictor, exponent=kind == "risk")
        return map_new_rows(self, newdata, function, keys=keys, connection=connection)

    def to_sql(self, kind: str = "linear", time: float | None = None, *, reference: str = "zero") -> str:
        """A SQL expression over new rows, for any DuckDB: "linear", "risk", or the "incidence" at `time`.

        Examples
        --------
        >>> "exp(" in ss.fine_gray(trial, "weeks", "relapsed", "arm", of=1).to_sql("incidence", time=10)
        True
        """
        check_choice("kind", kind, ("linear", "risk", "incidence"))
        if (kind == "incidence") == (time is None) or np.ndim(time):  # type: ignore[arg-type]
            raise DataError(f"kind='incidence' needs one time, and the other kinds take none; got {time!r}.")
        centred = self._is_centred(reference, kind) or time is not None
        origin: dict[str, Any] = {"constant": -self._mean_offset, "centre": self._means} if centred else {}
        linear = linear_sql(self, self._design, self._maximum.estimate, **origin)
        self._warn_unsettled()
        if time is None:
            return f"exp({linear})" if kind == "risk" else linear
        (hazard,) = self._hazard(self._times(time))
        if np.isnan(hazard):
            raise DataError(f"time is {time!r}, and follow-up ends at {self._last_time:g}.")
        return f"(1 - exp({literal(-float(hazard))} * exp({linear})))"

    @property
    def _predictor(self) -> Predictor:
        """The log risk of uncentred rows, zero at the means."""
        return Predictor(self._maximum.estimate, float(self._means @ self._maximum.estimate) + self._mean_offset)

    def _is_centred(self, reference: str, kind: str) -> bool:
        check_choice("reference", reference, ("zero", "mean"))
        if reference == "zero" and kind == "risk" and abs(self._predictor.shift) > _FARTHEST:
            raise DataError("Risks relative to covariates of zero are too extreme to compute. Use reference='mean'.")
        return reference == "mean"

    def _hazard(self, times: Floats) -> Floats:
        """The baseline hazard up to each time; NaN after the last follow-up."""
        hazard = np.where(times > self._last_time, np.nan, 0.0)
        for batch in self._steps:
            hazard += up_to(batch["step"].to_numpy())[np.searchsorted(batch["time"].to_numpy(), times, side="right")]
        return hazard

    def _hazard_variance(self, times: Floats) -> HazardVariance:
        if len(times) > MOST_TIMES_WITH_LIMITS:
            raise DataError(f"Limits are given for at most {MOST_TIMES_WITH_LIMITS:,} times. Use conf_type=None.")
        assert self._study is not None
        clustered = any(item.role == "cluster" for item in self._study.fields)
        with self._likelihood() as likelihood:
            risks = Risks(likelihood.timeline, likelihood.predictor(self._maximum.estimate))
            return HazardVariance.of(risks, likelihood.mean, self._maximum.covariance, times, clustered)

    @contextmanager
    def _likelihood(self) -> Iterator[SubdistributionLikelihood]:
        with self._reopen() as cohort:
            cohort.collapse()
            rows, _ = read_rows(cohort, self._design)
            self._check_unchanged(rows)
            yield likelihood_of(rows)

    def _state(self) -> dict[str, Any]:
        if self._steps.n_rows > MOST_SAVED_STEPS:
            raise DataError(
                f"The baseline has {self._steps.n_rows:,} steps, and a file holds at most {MOST_SAVED_STEPS:,}. "
                "Fit with a smaller time_decimals, or keep the expression from to_sql."
            )
        steps = {name: np.concatenate([batch[name].to_numpy() for batch in self._steps]) for name in ("time", "step")}
        numbers = {"null_loglik": self.null_loglik, "n_competing": self.n_competing, "last_time": self._last_time}
        return {"of": self.of, "means": self._means, "mean_offset": self._mean_offset, **numbers, **steps}

    @classmethod
    def _restored(cls, state: Record, common: dict[str, Any]) -> Self:
        time = state.array("time", (None,))
        state.require((np.diff(time) > 0).all(), "time", "in increasing order")
        steps = pa.record_batch({"time": time, "step": state.array("step", (len(time),), finite=False)})
        with Session() as session:
            spool = Spool(session.budget).extend([steps])
        return cls(
            **common,
            null_loglik=state.number("null_loglik", finite=False),
            of=state.text("of"),
            n_competing=state.number("n_competing"),
            _means=state.array("means", (len(common["_design"].columns),)),
            _mean_offset=state.number("mean_offset"),
            _steps=spool,
            _last_time=state.number("last_time"),
        )

    def _title(self) -> str:
        return f"Fine-Gray subdistribution hazards of cause {self.of}, {100 * self.conf_level:g}% limits"

    def _notes(self) -> list[str]:
        notes = [f"{count_of(self.n_competing, 'competing event')}. Log pseudo-likelihood = {self.loglik:.4f}"]
        _, statistic, df, p_value = self.tests(method="wald").table.row(0)
        return notes + ([] if statistic is None else [format_test("Wald", statistic, df, p_value)]) + self._problems()
