"""Firth's correction: the partial likelihood plus half the log determinant of its information.

The penalty's gradient is half that of tr(A I), with A held at the inverse of I. With q = x'Ax, an event whose
denominator has the sums D, M and Q of risk, risk times x and risk times q adds Q / D - M'AM / D² to that trace. Its
derivatives by D, M and Q reach each row at risk as a hazard does, so the gradient costs one pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets.sums import Exposure, RiskSums
from survsql.engine.row_values import RowValues
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.models.cox.hazards import LogRisk
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.newton import Evaluation, Maximum, maximise


@dataclass(frozen=True)
class FirthLikelihood(Likelihood):
    """The penalty is that of the `estimable` columns, even while some of them are held fixed."""

    partial: PartialLikelihood
    estimable: Bools
    at_zero: Geometry

    @property
    def event_weight(self) -> float:
        return self.partial.event_weight

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        return self.at_zero._replace(first=None)

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return self.partial.row_events(parameters)

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        """The penalised log-likelihood and score, with the information as it is."""
        plain, inner = self.partial.evaluate(parameters), np.ix_(self.estimable, self.estimable)
        sign, log_determinant = np.linalg.slogdet(plain.information[inner]) if plain.is_finite else (0, 0)
        if sign <= 0:
            return plain._replace(loglik=-np.inf)
        a = np.zeros_like(plain.information)
        a[inner] = inverse(plain.information[inner])
        gradient = self._trace_gradient(self.partial.predictor(parameters), a)
        return Evaluation(plain.loglik + float(log_determinant) / 2, plain.score + gradient / 2, plain.information)

    def climb(self, point: Floats, free: Bools, scale: Floats, **options: Any) -> Maximum:
        """Fit the `free` coefficients. Their covariance is the inverse of the unpenalised information."""
        free = free & self.estimable
        inner = np.ix_(free, free)
        objective = _Secant(self.evaluate, free)
        found = maximise(objective, point, free=free, scale=scale)
        final, covariance = self.evaluate(found.estimate), np.zeros_like(found.covariance)
        if not final.is_finite:
            return replace(found, converged=False, infinite=np.zeros_like(free))
        covariance[inner] = inverse(final.information[inner])
        converged = bool(final.score @ covariance @ final.score < 1e-10)
        return Maximum(found.estimate, final.loglik, covariance, free, np.zeros_like(free), converged, found.iterations)

    def _trace_gradient(self, predictor: LogRisk, a: Floats) -> Floats:
        risk_sets, efron = self.partial.risk_sets, self.partial.ties == "efron"
        terms = partial(_with_squares, predictor=predictor, a=a)
        carried = risk_sets.carried(terms, lambda sums: _slopes(sums, a, efron)[0])

        def visit(sums: RiskSums) -> Floats:
            slopes, efron_correction = _slopes(sums, a, efron)
            exposure = Exposure(sums, slopes, carried)
            return sums.chunk.blocks.sum(
                partial(_block_gradient, predictor=predictor, a=a, exposure=exposure, efron_correction=efron_correction)
            )

        return total(risk_sets.sweep(terms, visit))


def firth_likelihood(likelihood: PartialLikelihood) -> FirthLikelihood:
    """Find which columns are aliased, and so stay out of the penalty."""
    everything = np.ones(len(likelihood.mean), bool)
    at_zero = likelihood.geometry(np.zeros(len(everything)), everything)
    return FirthLikelihood(likelihood, at_zero.independent(everything), at_zero)


class _Secant:
    """An objective whose curvature is corrected, by BFGS, from the change in the score over each short step.

    In a small sample the penalty curves as much as the likelihood, and steps by the information alone overshoot.
    The correction is kept in the units in which the information is the identity.
    """

    def __init__(self, evaluate: Callable[[Floats], Evaluation], free: Bools) -> None:
        self._evaluate, self._free = evaluate, free
        self._last: tuple[Floats, Floats] | None = None
        self._correction = np.eye(int(free.sum()))

    def __call__(self, beta: Floats) -> Evaluation:
        here, free = self._evaluate(beta), self._free
        if not here.is_finite or not independent_columns(information := here.information[np.ix_(free, free)]).all():
            return here
        root = np.linalg.cholesky(information)
        if self._last is not None:
            step = root.T @ (beta[free] - self._last[0])
            fall, expected = np.linalg.solve(root, self._last[1] - here.score[free]), self._correction @ step
            if step @ step > 0.1 or not 0.02 * (step @ step) < step @ fall < 50 * (step @ step):
                self._correction = np.eye(len(step))
            else:
                self._correction += np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (
                    step @ expected
                )
        self._last = beta[free], here.score[free]
        curvature = here.information.copy()
        curvature[np.ix_(free, free)] = root @ self._correction @ root.T
        return here._replace(information=curvature)


def _with_squares(block: Block, predictor: LogRisk, a: Floats) -> tuple[Floats, Floats]:
    log_risk, x = predictor.with_values(block)
    return log_risk, np.column_stack([x, ((x @ a) * x).sum(axis=1)])


def _slopes(sums: RiskSums, a: Floats, efron: bool) -> tuple[Floats, Floats]:
    """The trace's derivatives by M, Q and D (T, p + 2), and the part of them that those who fail are spared."""
    whole, failing = sums.at_risk_values / sums.at_risk[:, None], sums.failing_values / sums.at_risk[:, None]
    (m, q), (em, eq) = ((ratios[:, :-1], ratios[:, -1]) for ratios in (whole, failing))
    am, aem = m @ a, em @ a
    mam, mae, eae = (am * m).sum(axis=1), (am * em).sum(axis=1), (aem * em).sum(axis=1)
    d = sums.event_times.n_event if efron else np.ones(len(q))
    g1, g2, g3 = _efron_means(d, np.minimum(sums.failing / sums.at_risk, 1))

    def derivatives(j: int) -> Floats:
        by_m = -2 * (g2[j][:, None] * am - g2[j + 1][:, None] * aem)
        by_d = 2 * (g3[j] * mam - 2 * g3[j + 1] * mae + g3[j + 2] * eae) - (g2[j] * q - g2[j + 1] * eq)
        return np.asarray(np.column_stack([by_m, g1[j], by_d]) * (sums.event_times.weight / sums.at_risk)[:, None])

    return derivatives(0), derivatives(1)


def _efron_means(d: Floats, u: Floats) -> Floats:
    """Entry (i, j, event time): the mean of f^j / (1 - f u)^(i + 1) over f = 0, 1/d, ..., (d - 1)/d."""
    sums, done = np.zeros((3, 4, len(d))), 1
    sums[:, 0] = 1
    while len(going := np.flatnonzero(d > done)):
        k = np.arange(done, min(done + max(2**15 // len(going), 1), int(d.max())))
        f = np.where(k < d[going, None], k / d[going, None], 0.0)
        g = (f > 0) / (1 - f * u[going, None])
        sums[:, :, going] += np.einsum("itk,jtk->ijt", [g, g * g, g * g * g], [f > 0, f, f * f, f * f * f])
        done = int(k[-1]) + 1
    return np.asarray(sums / d)


def _block_gradient(
    block: Block, predictor: LogRisk, a: Floats, exposure: Exposure, efron_correction: Floats
) -> Floats:
    log_risk, values = _with_squares(block, predictor, a)
    slopes = (
        exposure.of(block, log_risk)
        - efron_correction.take(block["stop"], axis=0, mode="clip") * block["event"][:, None]
    )
    by_risk = (slopes[:, :-1] * values).sum(axis=1) + slopes[:, -1]
    return np.asarray((block["weight"] * np.exp(log_risk) * by_risk) @ block["x"])
