"""Cox's partial likelihood and score at many sets of coefficients at once.

A path has dozens of penalties. Evaluating them together reads the rows twice in all, and turns the products of x with a
vector, which wait for memory or for the disk, into products with a matrix, which do not.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block, Store, Stored
from survsql.engine.parallel import ordered_map, total
from survsql.engine.risk_sets.chunks import TimeChunk
from survsql.engine.risk_sets.sums import RiskSets, RiskSums
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.numerics.efron import tie_means
from survsql.numerics.sparse_rows import Matrix, SparseRows
from survsql.numerics.sums import RunningTotal, column_sums


@dataclass(frozen=True)
class ManyLikelihoods:
    """The partial likelihood of some rows, for coefficients (L, p)."""

    single: PartialLikelihood

    def information(self, beta: Floats, columns: Bools) -> Floats:
        """The information of some columns, at one set of coefficients."""
        return self.single.evaluate(beta, columns).information[np.ix_(columns, columns)]

    def logliks(self, betas: Floats) -> Floats:
        """(L,)"""
        found = self.single.risk_sets.packed.sweep(
            partial(self._terms, betas), lambda sums: self._steps(sums)[0], tied_only=True
        )
        return np.asarray(self._numerators(betas) - total(found))

    def saturated(self) -> float:
        """The bound on the log-likelihood, which is approached as those who fail at each time take all of its risk."""

        def of_chunk(sums: RiskSums) -> float:
            weight, n_event = sums.event_times.weight, sums.event_times.n_event
            found = -weight @ np.log(weight)
            if self.single.ties == "efron" and (tied := n_event > 1).any():
                found += weight[tied] @ tie_means(n_event[tied], np.ones(tied.sum())).log_g
            return float(found)

        zero = np.zeros((1, len(self.single.mean)))
        return sum(self.single.risk_sets.packed.sweep(partial(self._terms, zero), of_chunk, tied_only=True))

    def evaluate(self, betas: Floats) -> tuple[Floats, Floats]:
        """The log-likelihoods (L,) and the scores (L, p)."""
        risk_sets = self._with_risks(betas)
        store, hazard = Store(risk_sets.budget), RunningTotal()

        def visit(sums: RiskSums) -> tuple[Floats, dict[str, Stored]]:
            denominators, increment, correction = self._steps(sums)
            steps = {"stratum": sums.event_times.stratum, "increment": increment}
            return denominators, store.keep_block(steps | ({} if correction is None else {"correction": correction}))

        def with_hazard(chunk: TimeChunk, steps: dict[str, Stored]) -> tuple[TimeChunk, Floats]:
            """The cumulative hazard at each event time, and at none; then the same for one who fails then."""
            reached = hazard(steps["increment"][:], steps["stratum"][:])
            none, failing = (
                np.zeros((1, len(betas))),
                reached - steps["correction"][:] if "correction" in steps else reached,
            )
            return chunk, np.concatenate([reached, none, failing, none])

        def expected(item: tuple[TimeChunk, Floats]) -> Floats:
            return item[0].blocks.sum(partial(self._expected, betas, item[1]))

        with np.errstate(all="ignore"):
            denominators, steps = zip(*risk_sets.sweep(partial(self._terms, betas), visit, tied_only=True), strict=True)
            tables = map(with_hazard, risk_sets.chunks, steps[::-1])
            scores = self._observed[0] - total(ordered_map(expected, tables, risk_sets.budget.threads))
            store.close()
            return self._numerators(betas) - total(denominators), scores

    @cached_property
    def _observed(self) -> tuple[Floats, float]:
        """The weighted sums over the events of x, and of the offset less its mean."""

        def sums(block: Block) -> tuple[Floats, float]:
            weight = block["weight"] * block["event"]
            offset = weight @ (block["offset"] - self.single.mean_offset) if "offset" in block else 0.0
            return column_sums(weight, block["x"]), offset

        return self.single.risk_sets.packed.sum_blocks(sums)

    def _numerators(self, betas: Floats) -> Floats:
        x, offset = self._observed
        return np.asarray(betas @ (x - self.single.event_weight * self.single.mean) + offset)

    def _with_risks(self, betas: Floats) -> RiskSets:
        """The risk sets, with each row's `risks` if memory allows. Otherwise both passes work them out."""
        risk_sets = self.single.risk_sets.packed
        budget, n_rows = risk_sets.budget, sum(chunk.blocks.n_rows for chunk in risk_sets.chunks)
        if not budget.has_room(2 * 8 * n_rows * len(betas)):
            return risk_sets

        def kept(chunk: TimeChunk) -> TimeChunk:
            return replace(chunk, blocks=chunk.blocks.with_columns(lambda block: {"risks": self._risks(betas, block)}))

        return RiskSets(list(ordered_map(kept, risk_sets.chunks, budget.threads))).packed

    def _risks(self, betas: Floats, block: Block) -> Floats:
        """(n, L), relative to a row at the means."""
        if "risks" in block:
            return block["risks"]
        risks = _products(block["x"], betas)
        risks -= betas @ self.single.mean
        if "offset" in block:
            risks += (block["offset"] - self.single.mean_offset)[:, None]
        return np.asarray(np.exp(risks, out=risks))

    def _terms(self, betas: Floats, block: Block) -> tuple[Floats, Floats]:
        return np.zeros(len(block["weight"])), self._risks(betas, block)

    def _steps(self, sums: RiskSums) -> tuple[Floats, Floats, Floats | None]:
        """As `Hazards` has them: the sum of log denominators (L,), the hazard's steps (T, L), Efron's correction."""
        weight, at_risk, n_event = sums.event_times.weight, sums.at_risk_values, sums.event_times.n_event
        denominators, increment = weight @ np.log(at_risk), weight[:, None] / at_risk
        if self.single.ties != "efron" or not len(tied := np.flatnonzero(n_event > 1)):
            return denominators, increment, None
        share = np.fmin(sums.failing_values[tied] / at_risk[tied], 1)
        means = tie_means(np.repeat(n_event[tied], share.shape[1]), share.ravel())
        correction = np.zeros(increment.shape)
        correction[tied] = increment[tied] * means.f_g.reshape(share.shape)
        increment[tied] *= means.g.reshape(share.shape)
        return denominators - weight[tied] @ means.log_g.reshape(share.shape), increment, correction

    def _expected(self, betas: Floats, hazard: Floats, block: Block) -> Floats:
        """(L, p): the sum of x times each row's expected events."""
        expected = hazard.take(block["stop"] + block["event"] * (len(hazard) // 2), axis=0)
        if "start" in block:
            expected -= hazard.take(block["start"], axis=0)
        expected *= self._risks(betas, block)
        if (block["weight"] != 1).any():
            expected *= block["weight"][:, None]
        return column_sums(expected.T, block["x"])


def _products(x: Matrix, betas: Floats) -> Floats:
    """(n, L)"""
    if isinstance(x, SparseRows):
        return np.asarray(x.sparse() @ betas.T + x.dense @ betas[:, x.is_dense].T)
    return x @ betas.T
