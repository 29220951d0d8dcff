"""Which partial likelihood a fit maximises, and so which inference holds for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.design import Design
from survsql.data.model_rows import ModelRows, load_rows
from survsql.data.rules import Rule
from survsql.engine import progress
from survsql.errors import DataError
from survsql.models.cox.exact import EXACT_TIES, exact_likelihood, has_ties
from survsql.models.cox.firth import FirthLikelihood, firth_likelihood
from survsql.models.cox.fitted import partial_likelihood
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.models.cox.scores import robust_covariance
from survsql.models.cox.warm_start import warm_start
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.newton import confirmed
from survsql.postfit.fit import Fit, Likelihood
from survsql.postfit.inference.hypotheses import METHODS, Hypothesis
from survsql.postfit.inference.methods import Inference
from survsql.results import format_test, result

TIES = ("efron", "breslow", *EXACT_TIES)


@result
class PartialInference(Inference):
    """Inference from a partial likelihood, which may be exact or penalised."""

    null_loglik: float
    ties: str
    firth: bool = False
    _tied: bool = False  # the ties are exact, and there are some

    @property
    def aic(self) -> float | None:
        """Akaike's criterion. None with a robust variance or Firth's penalty, where it does not hold."""
        return None if self.firth else super().aic

    @property
    def _valid_tests(self) -> tuple[str, ...]:
        return ("wald", "score") if self._robust is not None else METHODS[:2] if self.firth else METHODS

    @contextmanager
    def _likelihood(self) -> Iterator[Any]:
        with self._reopen() as cohort:
            cohort.collapse()
            rows = design_rows(cohort, self._design)
            self._check_unchanged(rows)
            yield _chosen(rows, self.ties, self._tied, self.firth)

    def _score_variance(self, likelihood: Likelihood, parameters: Floats) -> Floats | None:
        if self._robust is None or self._study is None:
            return None
        assert isinstance(likelihood, PartialLikelihood)
        clustered = any(item.role == "cluster" for item in self._study.fields)
        return robust_covariance(likelihood, parameters, np.eye(len(parameters)), clustered=clustered)

    def _nested(self, smaller: Fit) -> Hypothesis:
        if self.firth or getattr(smaller, "firth", False):
            raise DataError("Two fits with Firth's correction have different penalties. Name the terms: tests(terms).")
        return super()._nested(smaller)

    @property
    def _remedy(self) -> str:
        shared = self._study is not None and any(item.role == "frailty" for item in self._study.fields)
        if self.firth or self._tied or self._robust is not None or shared:
            return super()._remedy
        return "Merge sparse levels, drop the term, or use Firth's correction."

    def _qualifiers(self) -> list[str]:
        return ["Firth's correction"] * self.firth + ["robust variance"] * (self._robust is not None)

    def _notes(self) -> list[str]:
        notes = [f"{'Penalised log' if self.firth else 'Log'}-likelihood = {self.loglik:.4f}"]
        # The likelihood-ratio test assumes independent, unweighted rows.
        if self._robust is None and (df := int(self._maximum.free.sum())):
            statistic = 2 * (self.loglik - self.null_loglik)
            notes.append(format_test("Likelihood ratio", statistic, df, chi_square_p_value(statistic, df)))
        return notes + self._problems()


def design_rows(cohort: Cohort, design: Design) -> ModelRows:
    """The rows, with what a robust variance needs."""
    numbered = cohort.has("sampling_weight") and cohort.has("entry")
    return load_rows(cohort, [column.sql for column in design.columns], numbered=numbered)


def estimate(rows: ModelRows, ties: str, firth: bool) -> dict[str, Any]:
    """Fit the rows, and return the fields of a `PartialInference` that come from them."""
    cohort = rows.cohort
    is_robust = cohort.has("cluster") or cohort.has("sampling_weight")
    if firth and is_robust:
        raise DataError("Firth's correction has no robust variance. Drop firth, or cluster and sampling_weights.")
    ordinary, start, guide = warm_start(rows, "breslow" if ties == "breslow" else "efron")
    tied = ties in EXACT_TIES and has_ties(rows)
    if tied and (firth or is_robust):
        option = "firth" if firth else "cluster" if cohort.has("cluster") else "sampling_weights"
        raise DataError(
            f"{option} cannot be used with the {ties} likelihood when events share a time or a matched set. "
            "Efron's approximation allows it: use cox with ties='efron'."
        )
    likelihood = _chosen(rows, ties, tied, firth) if tied or firth else ordinary
    if tied and (near := ordinary.maximise(start, guide=guide)).converged:
        start = near.estimate
    maximum = ordinary.maximise(start, guide=guide) if likelihood is ordinary else likelihood.maximise(start)
    if start is not None:
        maximum = confirmed(maximum, likelihood.maximise)
    robust = None
    if is_robust:
        progress.report("Robust variance")
        robust = robust_covariance(ordinary, maximum.estimate, maximum.covariance, clustered=cohort.has("cluster"))
    return {
        "loglik": maximum.loglik,
        "null_loglik": likelihood.loglik(np.zeros(len(rows.centre))),
        "firth": firth,
        "_tied": tied,
        "_maximum": maximum,
        "_robust": robust,
    }


def whole_weights(text: str, remedy: str) -> Rule:
    """A rule that refuses fractional frequencies."""
    return Rule(
        "frequency > 0 AND isfinite(frequency) AND frequency <> floor(frequency)",
        f"weights {text!r} is not a whole number",
        remedy,
        "raw_frequency",
    )


def _chosen(rows: ModelRows, ties: str, tied: bool, firth: bool) -> PartialLikelihood | FirthLikelihood:
    """With no ties, every way of handling them is Breslow's."""
    if tied:
        return exact_likelihood(rows, ties)
    return firth_likelihood(partial_likelihood(rows, ties)) if firth else partial_likelihood(rows, ties)
