"""Shared gamma frailty: each group's hazard is multiplied by a gamma variable with mean 1 and variance 1 / nu.

The marginal log-likelihood, with the baseline profiled out, is (Therneau, Grambsch and Pankratz)

    max over b of [ l(beta, b) + nu sum(b - exp(b) + 1) ]  +  sum(s(nu + d) - s(nu)),

where l is the partial log-likelihood with the log frailties b, d is a group's number of events, and
s(x) = log Gamma(x) - x log x + x. It is maximised over beta and the logarithm of the variance.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.cohort import Cohort
from survsql.data.rows.model_rows import ModelRows
from survsql.errors import DataError
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.fitting.search import Search
from survsql.models.cox.frailty.group_effects import GroupDerivatives, GroupLikelihood
from survsql.numerics.newton import Evaluation, Maximum, maximise


class FrailtyMaximum(NamedTuple):
    """A fit. The covariance of its `coefficients` takes the variance as known, as R's does."""

    coefficients: Maximum
    variance: float
    std_err: float | None  # of the variance
    effects: Floats  # (G,) log frailties
    without_frailty: float  # the log-likelihood


@dataclass(frozen=True)
class Groups:
    """The groups in order of their labels, and how many columns of their length fit in memory."""

    table: str  # the labels' columns and `n_event`
    n_event: Floats
    width: int


def read_groups(cohort: Cohort, n_columns: int) -> Groups:
    """Count each group's events, and set aside the memory that the fit will need for the groups, or refuse."""
    labels, session = [item.name for item in cohort.labels("frailty")], cohort.session
    select = f"SELECT {', '.join(labels)}, sum(weight * event) AS n_event FROM cohort"
    table = cohort.summarise("frailties", f"{select} GROUP BY ALL", labels)
    ((count,),) = session.rows(f"SELECT count(*) FROM {table}")
    if count < 2:
        cohort.tally  # noqa: B018 (it raises if no row is usable)
        raise DataError("frailty needs at least two groups, and there is one.")
    fixed, each = 2 * n_columns + 16, 7  # numbers held for a group: always, and for each column being solved for
    most = session.budget.bytes // (8 * (fixed + each))
    if count > most:
        raise DataError(
            f"frailty has {count:,} groups; with this formula and memory limit, the limit is {most:,}. Raise "
            "memory_limit, or use cluster for a robust variance."
        )
    order = ", ".join(f"{name} ASC" for name in labels)
    batches = session.batches(f"SELECT n_event FROM {table} ORDER BY {order}", 2**17)
    n_event = np.concatenate([batch.column(0).to_numpy() for batch in batches])
    width = int(np.clip((session.budget.bytes // (16 * count) - fixed) // each, 1, n_columns + 1))
    session.budget.hold(n_event, 8 * count * (fixed + each * width))
    return Groups(table, n_event, width)


class FrailtyLikelihood(Likelihood):
    """The marginal likelihood of the coefficients, with the variance at its best value for them."""

    def __init__(self, rows: ModelRows, ties: str, groups: Groups) -> None:
        none = np.zeros(len(groups.n_event))
        self._plain = GroupLikelihood(
            rows.risk_sets, ties, rows.means - rows.centre, rows.mean_offset, effects=none, n_event=groups.n_event
        )
        self.groups, self._effects = groups, none  # the last effects found, from which to start the next search
        self._latest: FrailtyMaximum | None = None
        self.null_loglik = self._plain.loglik(np.zeros(len(rows.centre)))

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        """The profile log-likelihood and its derivatives."""
        found = self._fit(parameters, np.zeros(len(parameters), bool))
        if not found.variance:
            return self._plain.evaluate(parameters)
        loglik, score, information = self._joint(np.append(parameters, np.log(found.variance)))
        lost = np.outer(information[:-1, -1], information[:-1, -1]) / information[-1, -1]
        return Evaluation(loglik, score[:-1], information[:-1, :-1] - lost)

    @property
    def event_weight(self) -> float:
        return self._plain.event_weight

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        return self._plain.geometry(point, wanted)._replace(first=None)

    def climb(self, point: Floats, free: Bools, scale: Floats, **options: Any) -> Maximum:
        """Fit the `free` coefficients and the variance."""
        self._latest = self._fit(point, free)
        return self._latest.coefficients

    def best_at(self, found: Maximum) -> FrailtyMaximum:
        """All that a search which ended here learned of the frailties."""
        if self._latest is None or not np.array_equal(self._latest.coefficients.estimate, found.estimate):
            self._latest = self._fit(found.estimate, found.free)
        return self._latest

    def _fit(self, start: Floats, free: Bools) -> FrailtyMaximum:
        plain = Search(self._plain).run(start, free)
        boundary = FrailtyMaximum(plain, 0.0, None, self._plain.effects, plain.loglik)
        if (variance := self._first_variance(plain)) is None:
            return boundary
        first = np.append(np.where(plain.infinite, 0.0, plain.estimate), np.log(variance))
        scale = np.append(
            np.sqrt(np.abs(np.diag(self._plain.evaluate(first[:-1]).information)) / self.groups.n_event.sum()), 3.0
        )
        found = maximise(
            self._joint, first, free=np.append(plain.free, True), scale=scale, weight=float(self.groups.n_event.sum())
        )
        if found.loglik <= plain.loglik and (found.converged or found.infinite[-1]):
            return boundary
        variance, covariance = float(np.exp(found.estimate[-1])), found.covariance
        given = covariance[:-1, :-1] - np.outer(covariance[:-1, -1], covariance[:-1, -1]) / (covariance[-1, -1] or 1)
        coefficients = replace(
            found, estimate=found.estimate[:-1], covariance=given, free=plain.free, infinite=found.infinite[:-1]
        )
        std_err = variance * float(np.sqrt(covariance[-1, -1])) if found.converged else None
        return FrailtyMaximum(coefficients, variance, std_err, self._effects, plain.loglik)

    def _first_variance(self, plain: Maximum) -> float | None:
        """A moment estimate; or, if the likelihood falls as the variance leaves zero, a higher point further out."""
        d, expected = self.groups.n_event, GroupDerivatives(self._plain, plain.estimate).expected
        if (slope := np.sum((d - expected) ** 2 - d)) > 0:
            return min(float(slope / (expected @ expected)), 2.0)
        trials = (v for v in (0.1, 1.0) if self._joint(np.append(plain.estimate, np.log(v))).loglik > plain.loglik)
        return next(trials, None)

    def _joint(self, parameters: Floats) -> Evaluation:
        """The marginal log-likelihood and its derivatives by the coefficients and the log variance."""
        beta, nu, p = parameters[:-1], float(np.exp(-parameters[-1])), len(parameters) - 1
        if (best := self._best_effects(beta, nu)) is None:
            return Evaluation(np.nan, np.zeros(p + 1), np.zeros((p + 1, p + 1)))
        likelihood, derivatives = best
        b, plain = likelihood.effects, likelihood.evaluate(beta)
        counts, times = np.unique(self.groups.n_event, return_counts=True)
        s, s1, s2 = (_stirling_remainder(nu + counts) - _stirling_remainder(np.array([nu]))) @ times
        penalty = float(np.sum(b - np.expm1(b)))
        by_variance = -nu * (penalty + s1)
        information = np.zeros((p + 1, p + 1))
        information[:p, :p], information[p, p] = plain.information, by_variance - nu**2 * s2
        # The effects follow the parameters, which takes some information away.
        across = np.column_stack([derivatives.with_coefficients(), -nu * np.expm1(b)])
        for j in range(0, p + 1, self.groups.width):
            some = slice(j, j + self.groups.width)
            information[:, some] -= across.T @ derivatives.solve(nu * np.exp(b), across[:, some], 1e-7)
        score = np.append(plain.score, by_variance)
        return Evaluation(plain.loglik + nu * penalty + s, score, (information + information.T) / 2)

    def _best_effects(self, beta: Floats, nu: float) -> tuple[GroupLikelihood, GroupDerivatives] | None:
        """Solve for the effects, where exp(b) = (nu + events) / (nu + expected events at a frailty of 1).

        Far from the solution that equation is iterated, which always climbs; near it, Newton's steps are taken.
        """
        b, d, last = self._effects, self.groups.n_event, np.inf
        for _ in range(200):
            likelihood = replace(self._plain, effects=b)
            derivatives = GroupDerivatives(likelihood, beta)
            if last < 1e-7:  # the error is now about the square of that step
                self._effects = b
                return likelihood, derivatives
            iterated = np.log((nu + d) / (nu * np.exp(b) + derivatives.expected))
            if not np.isfinite(iterated).all():
                break
            if np.abs(iterated).max() > 0.5:
                step, last = iterated, np.inf
            else:
                score = d - derivatives.expected - nu * np.expm1(b)
                step = derivatives.solve(nu * np.exp(b), score[:, None], 1e-4)[:, 0]
                last = float(np.abs(step).max())
                step /= max(last, 1)
            b = b + step
            b -= np.log1p(np.mean(np.expm1(b)))  # the partial likelihood is the same, and the penalty least
        return None


def _stirling_remainder(x: Floats) -> Floats:
    """s(x) and its two derivatives (3, n). For large x the terms of s cancel, so Stirling's series is used."""
    from scipy.special import digamma, gammaln, zeta

    direct = [gammaln(x) - x * np.log(x) + x, digamma(x) - np.log(x), zeta(2, x) - 1 / x]
    series = [
        np.log(2 * np.pi / x) / 2 + 1 / (12 * x) - x**-3 / 360 + x**-5 / 1260,
        -1 / (2 * x) - x**-2 / 12 + x**-4 / 120 - x**-6 / 252,
        x**-2 / 2 + x**-3 / 6 - x**-5 / 30 + x**-7 / 42,
    ]
    return np.where(x < 50, direct, series)
