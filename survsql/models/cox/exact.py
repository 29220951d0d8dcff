"""The partial likelihood with exact terms at tied event times, and the ordinary ones elsewhere.

The marginal form sums over the orders in which the tied events could have happened. The discrete form is the chance
that just these subjects fail, given how many do, in a logistic model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from survsql.arrays import Array, Bools, Floats, Ints
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks, concatenate, take
from survsql.engine.parallel import total
from survsql.engine.regroup import Parts
from survsql.engine.risk_sets.chunks import real_rows
from survsql.engine.risk_sets.sums import Exposure, RiskSets, RiskSums
from survsql.engine.row_values import RowValues
from survsql.errors import DataError
from survsql.fitting.likelihood import Likelihood
from survsql.fitting.search import Search
from survsql.models.cox.hazards import LogRisk
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.numerics.exact_ties import discrete_terms, marginal_terms
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import cross_product, run_starts, sum_by_index

MARGINAL, DISCRETE = EXACT_TIES = ("exact-marginal", "exact-discrete")
MOST_ROWS_AT_A_TIME = 50_000  # that fail (marginal) or are at risk (discrete) at one tied time
MOST_REPEATS = 5_000_000  # discrete: rows at risk, added up over the tied times, beyond one for each row
_OF_TIME = ("stratum", "entry", "time", "start", "stop", "event", "marker")  # arrays that a copy leaves behind


class _Tied(NamedTuple):
    """A chunk's tied times that inform the fit, being those that someone survives."""

    event_times: Ints
    keys: Array  # stratum + i time
    rows: Floats  # how many rows each one's term has


class _WithoutMarkers(LogRisk):
    """Gives no risk to the markers that `_survivors_only` leaves."""

    def log_risk(self, block: Block) -> Floats:
        log_risk = super().log_risk(block)
        return np.where(block["marker"], -1e3, log_risk) if "marker" in block else log_risk


@dataclass(frozen=True)
class ExactLikelihood(PartialLikelihood):
    """By chunk, `sets` has the rows of each tied time's term, sorted by `time_index`."""

    sets: dict[int, Blocks] = field(default_factory=dict)
    ordinary: PartialLikelihood | None = None  # Efron's, whose maximum is a good start

    loglik = Likelihood.loglik
    score = Likelihood.score
    curvature_rate = Likelihood.curvature_rate

    def starts(self, asked: Bools) -> Iterator[Floats]:
        if self.ordinary is not None and (near := Search(self.ordinary).run(None, asked)).converged:
            yield near.estimate
        yield np.zeros(len(asked))

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        """Those of Breslow's baseline, over risk sets that the tied events have not left early."""
        assert self.ordinary is not None
        return replace(self.ordinary, ties="breslow").row_events(parameters)

    def _evaluate(self, beta: Floats, columns: Bools | None) -> tuple[Evaluation, Floats]:
        predictor = _WithoutMarkers(beta, self.predictor(beta).shift, None, self.mean_offset)
        owed: dict[int, tuple[Ints, Floats]] = {}

        def visit_tied(sums: RiskSums) -> tuple[Evaluation, Floats] | None:
            if sums.index not in self.sets:
                return None
            if self.ties == DISCRETE:
                return self.sets[sums.index].sum(partial(_discrete, predictor=predictor))
            mean = sums.at_risk_values / sums.at_risk[:, None]
            terms = partial(_marginal, predictor=predictor, survivors=sums.at_risk, mean=mean)
            evaluation, magnitude, increment = self.sets[sums.index].sum(terms)
            owed[sums.index] = np.flatnonzero(increment), increment[increment != 0]
            return evaluation, magnitude

        def increments(sums: RiskSums) -> Floats:
            """A marginal term depends on the survivors as if they met a step in the hazard."""
            increment = np.where(sums.event_times.n_event > 1, 0.0, sums.event_times.weight / sums.at_risk)
            if sums.index in owed:
                increment[owed[sums.index][0]] = owed[sums.index][1]
            return increment

        def visit(sums: RiskSums) -> tuple[Evaluation, Floats]:
            single, exposure = sums.event_times.n_event <= 1, Exposure(sums, increments(sums), carried)
            terms = partial(_ordinary, predictor=predictor, exposure=exposure, single=single)
            numerators, score, squares = sums.chunk.blocks.sum(terms)
            weight, at_risk = sums.event_times.weight[single], sums.at_risk[single]
            means = cross_product(sums.at_risk_values[single] / at_risk[:, None], weight)
            evaluation = Evaluation(numerators - float(weight @ np.log(at_risk)), score, squares - means)
            return evaluation, np.diag(squares)

        tied = total(self.risk_sets.sweep(predictor.with_values, visit_tied))
        carried = self.risk_sets.carried(predictor.alone, increments)
        evaluation, magnitude = total(self.risk_sets.sweep(predictor.with_values, visit))
        if tied is not None:
            evaluation, magnitude = total([(evaluation, magnitude), tied])
        loglik, score, information = evaluation
        return Evaluation(loglik, score, (information + information.T) / 2), magnitude


def has_ties(rows: ModelRows) -> bool:
    """Whether two events of one stratum share a time."""
    return any(chunk.event_times().n_event.max() > 1 for chunk in rows.risk_sets.chunks)


def exact_likelihood(rows: ModelRows, ties: str) -> ExactLikelihood:
    """Gather the rows of each tied time, or refuse if there are too many."""
    risk_sets, discrete = rows.risk_sets, ties == DISCRETE

    def find_tied(sums: RiskSums) -> _Tied:
        event_times = np.flatnonzero((sums.event_times.n_event > 1) & (sums.at_risk - sums.failing > 0.5))
        counts = np.rint((sums.at_risk if discrete else sums.failing)[event_times])
        return _Tied(
            event_times, sums.event_times.stratum[event_times] + 1j * sums.event_times.time[event_times], counts
        )

    by_chunk = list(risk_sets.sweep(_one_for_each_row, find_tied))[::-1]
    _refuse_large(np.concatenate([found.rows for found in by_chunk]), rows.n_rows, ties)
    if not discrete:
        risk_sets = _survivors_only(rows)
        by_chunk = list(risk_sets.sweep(_one_for_each_row, find_tied))[::-1]
    tied = _Tied(*map(np.concatenate, zip(*by_chunk, strict=True)))
    sets: dict[int, Blocks] = {}
    if len(tied.event_times):
        chunk = np.repeat(np.arange(len(by_chunk)), [len(found.event_times) for found in by_chunk])
        size = min(tuning.block_rows(len(rows.centre)), 16_384)  # small enough to stay in the processor's cache
        part = np.unique(np.cumsum(tied.rows) // size + chunk, return_inverse=True)[1]
        blocks = (block for each in risk_sets.chunks for block in each.blocks.map(dict))
        members = (piece for block in blocks for piece in _members(block, tied, discrete))
        store = new_store(rows.cohort.session)

        def gathered(number: int) -> Block:
            block = concatenate(list(parts.blocks(number, size)))
            block["time_index"] = tied.event_times[block.pop("set")]
            return take(block, np.argsort(block["time_index"], kind="stable"))

        with Parts(members, lambda block: part[block["set"]], int(part[-1]) + 1, risk_sets.budget) as parts:
            for index in np.unique(chunk).tolist():
                sets[index] = Blocks(store, (store.keep_block(gathered(i)) for i in np.unique(part[chunk == index])))
    return ExactLikelihood(
        risk_sets, ties, rows.means - rows.centre, rows.mean_offset, sets, PartialLikelihood.of(rows, "efron")
    )


def _survivors_only(rows: ModelRows) -> RiskSets:
    """Risk sets that tied events leave an instant early, with a marker in place of each.

    Subtracting their risk instead would lose the survivors' wherever that is small beside it.
    """

    def split(block: Block, is_tied: Bools) -> Block:
        kept = {name: array for name, array in block.items() if name not in ("start", "stop")}
        kept = take(kept | {"marker": block["event"] & is_tied.take(block["stop"], mode="clip")}, real_rows(block))
        early = take(kept, kept["marker"])
        early.update(time=np.nextafter(early["time"], -1), event=~early["event"], marker=~early["marker"])
        return concatenate([kept, early])

    store = new_store(rows.cohort.session)
    blocks = (
        chunk.blocks.map(partial(split, is_tied=chunk.event_times().n_event > 1)) for chunk in rows.risk_sets.chunks
    )
    return rows.arranged(Blocks(store, (store.keep_block(b) for some in blocks for b in some if len(b["time"]))))


def _one_for_each_row(block: Block) -> tuple[Floats, None]:
    return -np.log(np.abs(block["weight"])), None


def _refuse_large(counts: Floats, n_rows: int, ties: str) -> None:
    remedy = "Use ties='efron', or stratify more finely."
    if (most := counts.max(initial=0)) > MOST_ROWS_AT_A_TIME:
        raise DataError(
            f"{most:,.0f} rows {'are at risk' if ties == DISCRETE else 'fail'} at one tied time; the limit for "
            f"{ties} ties is {MOST_ROWS_AT_A_TIME:,}. {remedy}"
        )
    if counts.sum() > n_rows + MOST_REPEATS:
        raise DataError(
            f"The risk sets at the tied times hold {counts.sum():,.0f} rows in all; the limit for {ties} ties is "
            f"{MOST_REPEATS:,} more than the {n_rows:,} rows of the data. {remedy}"
        )


def _members(block: Block, tied: _Tied, discrete: bool) -> Iterator[Block]:
    """A copy of each row for each tied time whose term it is in, a block at a time."""
    stratum = block.get("stratum", 0)
    own = stratum + 1j * block["time"]
    after = np.searchsorted(tied.keys, own, side="right")
    fails = block["event"] & (tied.keys[after - 1] == own)
    if discrete:
        entry = block["entry"] if "entry" in block else np.full(len(own), -1.0)
        count = (after - np.searchsorted(tied.keys, stratum + 1j * entry, side="right")) * real_rows(block)
    else:
        count = fails.astype(np.intp)
    ends, size = np.cumsum(count), tuning.block_rows(block["x"].shape[1])
    for start in range(0, int(ends[-1]), size):
        copy = np.arange(start, min(start + size, ends[-1]))
        row = np.searchsorted(ends, copy, side="right")
        back = ends[row] - copy  # 1 for the row's last tied time
        piece = {name: block[name][row] for name in block if name not in _OF_TIME}
        yield piece | {"set": after[row] - back, "event": fails[row] & (back == 1)}


def _discrete(block: Block, predictor: LogRisk) -> tuple[Evaluation, Floats]:
    (log_risk, x), starts = predictor.with_values(block), run_starts(block["time_index"])
    observed = block["weight"] * block["event"]
    terms = discrete_terms(log_risk, block["weight"], x, starts, np.add.reduceat(observed, starts))
    loglik = float(observed @ log_risk) - terms.value
    return Evaluation(loglik, (observed - terms.slope) @ x, terms.curvature), terms.slope @ x**2


def _marginal(block: Block, predictor: LogRisk, survivors: Floats, mean: Floats) -> tuple[Evaluation, Floats, Floats]:
    """The terms but for the survivors' own x and x x', and the step in the hazard that brings those in."""
    (log_risk, x), time_index = predictor.with_values(block), block["time_index"]
    terms = marginal_terms(
        log_risk - np.log(survivors[time_index]), block["weight"], x - mean[time_index], run_starts(time_index)
    )
    information = -terms.curvature - cross_product(mean[time_index], terms.slope)
    increment = sum_by_index(time_index, len(survivors), terms.slope / survivors[time_index])
    return Evaluation(terms.value, terms.slope @ x, information), terms.slope @ x**2, increment


def _ordinary(block: Block, predictor: LogRisk, exposure: Exposure, single: Bools) -> tuple[float, Floats, Floats]:
    log_risk, x = predictor.with_values(block)
    observed = block["weight"] * (block["event"] & single.take(block["stop"], mode="clip"))
    expected = block["weight"] * np.exp(log_risk) * exposure.of(block, log_risk)
    return float(observed @ log_risk), (observed - expected) @ x, cross_product(x, expected)
