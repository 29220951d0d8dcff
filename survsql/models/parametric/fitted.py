"""The state of a fitted parametric or cure model, on which its methods build."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Bools, Floats
from survsql.data.cohort import Cohort
from survsql.data.fields import Labels
from survsql.data.model_rows import ModelRows
from survsql.engine import progress
from survsql.engine.blocks import Block
from survsql.errors import DataError
from survsql.fitting.records import Record
from survsql.models.parametric.families import FAMILIES, Family, family_named
from survsql.models.parametric.layout import Layout
from survsql.models.parametric.likelihood import FullLikelihood, PreparedRows
from survsql.models.parametric.outcomes import read_rows
from survsql.models.parametric.predictor import Curves
from survsql.postfit.inference.hypotheses import is_settled
from survsql.postfit.predicting import Predicting
from survsql.postfit.prediction.new_rows import map_new_rows
from survsql.results import result


def estimated(rows: ModelRows, likelihood: FullLikelihood, *, intercept: bool = True) -> dict[str, Any]:
    """Fit the model, and return those arguments of its result that follow from the rows."""
    cohort, layout, asked = rows.cohort, likelihood.layout, np.ones(likelihood.layout.size, bool)
    asked[0] = intercept
    likelihood.check_periods()
    found = likelihood.maximise_centred(None, asked)
    move = layout.centring(rows.centre, ~asked)  # an intercept held at zero is still that of the covariates as given
    centred = (
        found
        if intercept
        else replace(found, estimate=move @ found.estimate, covariance=move @ found.covariance @ move.T)
    )
    covariance, robust = centred.covariance, None
    if cohort.has("cluster") or cohort.has("sampling_weight"):
        progress.report("Robust variance")
        covariance = likelihood.robust_covariance(centred, clustered=cohort.has("cluster"))
        back = layout.centring(-rows.centre) * asked[:, None]
        robust = back @ covariance @ back.T
    to_means = layout.centring(rows.means - rows.centre)
    return {
        "sql": cohort.session.sql,
        "loglik": centred.loglik,
        "_tally": rows.tally,
        "_maximum": likelihood.uncentred(found, asked),
        "_robust": robust,
        "_study": cohort.study,
        "_fingerprint": rows.fingerprint,
        "_family": layout.family,
        "_means": rows.means,
        "_mean_offset": rows.mean_offset,
        "_covariance_at_means": to_means @ covariance @ to_means.T,
    }


@result
class FittedParametric(Predicting):
    """What a fit with a full likelihood knows."""

    _LIKELIHOOD: ClassVar[type[FullLikelihood]] = FullLikelihood

    _family: Family
    _means: Floats
    _mean_offset: float
    _covariance_at_means: Floats  # where covariates far from zero cost the delta method no precision

    @property
    def distribution(self) -> str:
        """The name of the family of distributions."""
        return self._family.name

    @cached_property
    def null_loglik(self) -> float | None:
        """The log-likelihood with an intercept and no covariates. It takes another fit, so it needs the rows."""
        kept = np.isin(np.arange(self._layout.size), self._layout.constants)
        with self._likelihood() as likelihood:
            found = likelihood.maximise(None, kept)
        return found.loglik if is_settled(found) else None

    @property
    def _layout(self) -> Layout:
        return Layout(self._family, tuple(len(design.columns) for design in self._designs))

    @property
    def _in_model(self) -> Bools:
        return np.r_[self._design.intercept, np.ones(self._layout.size - 1, bool)]  # type: ignore[no-any-return]

    @property
    def _design_parameters(self) -> Sequence[int]:
        return range(1, 1 + len(self._design.columns))

    @property
    def _curves(self) -> Curves:
        """A search that found no finite maximum gives its curves no limits."""
        estimate = self._layout.centring(self._means) @ self._maximum.estimate
        covariance = self._covariance_at_means * (1.0 if self.converged else np.nan)
        return Curves(self._layout, estimate, covariance, self._means, self.conf_level)

    def _predicted(
        self,
        newdata: Any,
        function: Callable[[Block], Mapping[str, Floats]],
        keys: Labels,
        connection: DuckDBPyConnection | None,
        points: tuple[str, Floats] | None = None,
    ) -> DuckDBPyRelation:
        self._warn_unsettled()
        return map_new_rows(self, newdata, function, points=points, keys=keys, connection=connection)

    def _check_exact_times(self, what: str) -> None:
        if self._study is not None and any(item.name == "lower" for item in self._study.fields):
            raise DataError(f"{what} needs exact or right-censored times, and this model was fitted with upper.")

    @contextmanager
    def _reopen(self) -> Iterator[Cohort]:
        with super()._reopen() as cohort:
            cohort.add(*(item for design in self._designs[1:] for item in design.fields(cohort.columns)))
            yield cohort

    @contextmanager
    def _rows(self) -> Iterator[ModelRows]:
        """The fit's rows, read again, with identical ones merged."""
        with self._reopen() as cohort:
            cohort.collapse()
            rows = read_rows(cohort, self._designs)
            self._check_unchanged(rows)
            yield rows

    @contextmanager
    def _likelihood(self) -> Iterator[FullLikelihood]:
        with self._rows() as rows:
            yield self._LIKELIHOOD(PreparedRows.of(rows), self._layout)

    @property
    def _remedy(self) -> str:
        return "Merge sparse levels or periods, drop the term, or choose a simpler model."

    def _state(self) -> dict[str, Any]:
        piecewise = self.distribution == "piecewise-exponential"
        return {
            "distribution": self.distribution,
            "breaks": self._family.breaks if piecewise else None,
            "means": self._means,
            "mean_offset": self._mean_offset,
            "covariance_at_means": self._covariance_at_means,
        }

    @staticmethod
    def _restored_fields(state: Record, width: int, size: int) -> dict[str, Any]:
        """The arguments that `_state` kept, for a model with so many columns and parameters."""
        breaks = state.array("breaks", (None,)).tolist() if state.has("breaks") else None
        return {
            "_family": family_named(state.text("distribution", FAMILIES), breaks),
            "_means": state.array("means", (width,)),
            "_mean_offset": state.number("mean_offset"),
            "_covariance_at_means": state.array("covariance_at_means", (size, size), finite=False),
        }
