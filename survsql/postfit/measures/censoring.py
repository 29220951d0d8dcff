"""Means over subjects whose outcome by a horizon is known, weighted for censoring, and their covariance.

An event at T weighs S(T-) / Y(T), where S is the Kaplan-Meier curve and Y the number at risk, and those still followed
after the horizon t share S(t). Without late entry these are the inverse probabilities of not being censored, over n.

Ties are broken as in riskRegression. An event comes before a censoring at the same time, and an event at t has happened
by t. One who is censored at t has no known outcome, unless nobody is followed any longer: then the study closed at t,
and those who reached it are event-free.

The covariance is the infinitesimal jackknife's, so it allows for the weights having been estimated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks, Stored, take
from survsql.engine.parallel import ordered_map, total
from survsql.engine.regroup import sum_by_key
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.risk_sets.sums import RiskSums
from survsql.numerics.sums import RunningTotal, run_starts, sum_by_index

# From a block to m quantities at each of k horizons, for each row: (m, k, n).
Values = Callable[[Block], Floats]

NONE_LEFT = 1e-10  # a share of survivors below this is rounding error


@dataclass(frozen=True)
class Horizons:
    """What is known of each row at k horizons. Every method gives (k, n)."""

    times: Floats
    closing: Bools  # those who are censored at this one count as event-free

    @classmethod
    def of(cls, blocks: Blocks, times: Floats, *, closing: bool) -> "Horizons":
        """These times, for these rows. With `closing`, each is treated as if the study had closed then."""
        return cls(times, np.ones(len(times), bool) if closing else blocks.sum(partial(_beyond, times=times)) == 0)

    def failed(self, block: Block) -> Bools:
        """Who has failed, of any cause."""
        return np.asarray(block["event"] & (block["time"] <= self.times[:, None]))

    def cases(self, block: Block) -> Bools:
        """Who has failed of the cause of interest."""
        return self.failed(block) & (block["competing"] == 0) if "competing" in block else self.failed(block)

    def event_free(self, block: Block) -> Bools:
        """Who is known not to have failed."""
        times = self.times[:, None]
        known = block["time"] > times
        if self.closing.any():
            known |= self.closing[:, None] & (block["time"] == times) & ~block["event"]
        if "entry" in block:  # of two rows that meet at the horizon, one must count; an entry correction never does
            entered = np.where(self.closing[:, None], block["entry"] < times, block["entry"] <= times)
            known &= entered & (block["weight"] > 0)
        return np.asarray(known)


class EventShares:
    """Rows arranged by time, each with its `share`: S(T-) / Y(T) in its stratum for an event, and otherwise 0."""

    def __init__(self, rows: ModelRows, blocks: Blocks) -> None:
        risk_sets, self.store = rows.arranged(blocks), new_store(rows.cohort.session)
        self.threads = risk_sets.budget.threads
        self.tables = list(risk_sets.sweep(unit_risk, self._table, tied_only=True))[::-1]
        products = RunningTotal(np.multiply)
        self._last: tuple[int, float] = (-1, 1.0)

        def tagged(item: tuple[Blocks, Floats]) -> Blocks:
            return item[0].with_columns(partial(_with_share, shares=item[1]))

        shares = (self._shares(table, products) for table in self.tables)
        chunks = zip((chunk.blocks for chunk in risk_sets.chunks), shares, strict=True)
        self.chunks = list(ordered_map(tagged, chunks, self.threads))

    def _table(self, sums: RiskSums) -> dict[str, Stored]:
        times = sums.event_times
        found = {"stratum": times.stratum, "time": times.time, "failing": times.weight, "at_risk": sums.at_risk}
        return self.store.keep_block(found)

    def _shares(self, table: dict[str, Stored], products: RunningTotal) -> Floats:
        stratum, at_risk = table["stratum"][:], table["at_risk"][:]
        survival = products(np.maximum(1 - table["failing"][:] / at_risk, 0), stratum)
        before = np.roll(survival, 1)
        before[run_starts(stratum)] = 1
        if self._last[0] == stratum[0]:
            before[0] = self._last[1]
        self._last = int(stratum[-1]), float(survival[-1])
        return np.append(before / at_risk, 0.0)

    def rows(self, change: Callable[[Block], Block] = dict) -> Blocks:
        """The rows as they were before being arranged, with `share`, and after this change."""

        def untagged(block: Block) -> dict[str, Stored]:
            own = {name: block[name] for name in block if name not in ("stop", "start")}
            return store.keep_block(change(take(own, own["weight"] > 0) if "entry" in own else own))

        store = self.store
        kept = ordered_map(lambda blocks: list(blocks.map(untagged)), self.chunks, self.threads)
        return Blocks(store, (block for blocks in kept for block in blocks if block["weight"].shape[0]))


@dataclass(frozen=True)
class Weights:
    """Each row's weight for censoring (k, n), for each unit of its own weight. With that, they add up to 1."""

    horizons: Horizons
    event_free: Floats  # (k,) the weight of one who is. It is NaN if some have survived and none is followed

    def __call__(self, block: Block) -> Floats:
        failed, free = self.horizons.failed(block), self.horizons.event_free(block)
        return np.asarray(failed * block["share"] + free * self.event_free[:, None])


class Censoring:
    """Some rows with one curve of censoring for all, and means over them at some horizons.

    Attributes
    ----------
    risk
        The chance of failing of the cause of interest by each horizon: Kaplan and Meier's, or Aalen and Johansen's.
    """

    def __init__(self, rows: ModelRows, blocks: Blocks, times: Floats, *, closing: bool = False) -> None:
        self.horizons, self._n_rows = Horizons.of(blocks, times, closing=closing), rows.n_rows
        if rows.cohort.has("stratum"):
            blocks = blocks.with_columns(_pooled, without=["stratum"])
        self.shares = EventShares(rows, blocks)
        failed, cases, self._followed = self._sum(partial(_outcome_sums, horizons=self.horizons))
        left = np.where(1 - failed > NONE_LEFT, 1 - failed, 0.0)
        with np.errstate(all="ignore"):
            each = np.where(left > 0, np.where(self._followed > 0, left / self._followed, np.nan), 0.0)
        self.weights = Weights(self.horizons, each)
        self.risk = np.where(np.isnan(each), np.nan, np.where(1 - cases > NONE_LEFT, cases, 1.0))

    def means(self, values: Values) -> Floats:
        """The weighted means (m, k)."""
        return self._sum(partial(_weighted_sums, values=values, weights=self.weights))

    def with_covariance(self, values: Values) -> tuple[Floats, Floats]:
        """The means (m, k), and the covariance of them all, laid end to end."""
        influence = _Influence(self.shares, self.weights, self._followed, values)
        found = influence.blocks()
        if not influence.is_keyed:
            return influence.means, total(block["squares"] for block in found)
        budget = self.shares.store.budget
        return influence.means, total(sum_by_key(found, 2 * self._n_rows, budget, lambda _, sums: sums.T @ sums))

    def _sum(self, summarise: Callable[[Block], Floats]) -> Floats:
        return total(ordered_map(lambda blocks: blocks.sum(summarise), self.shares.chunks, self.shares.threads))


class _Influence:
    """The derivatives of the means by each row's weight.

    With F(u) the part of a mean that is due to the events at u, and R(u) the part due to all that comes later, a row
    that is at risk at u moves the mean by -F / Y + R d / (Y (Y - d)), and one that fails then by -R / (Y - d) as well.
    """

    def __init__(self, shares: EventShares, weights: Weights, followed: Floats, values: Values) -> None:
        self.shares, self.weights, self.values = shares, weights, values

        def parts(index: int) -> tuple[Stored, Floats, Floats]:
            size = shares.tables[index]["time"].shape[0]
            by_time, free = shares.chunks[index].sum(partial(self._parts, size=size))
            return shares.store.keep(by_time), by_time.sum(axis=0), free

        self.by_time, failed, free = zip(*ordered_map(parts, range(len(shares.chunks)), shares.threads), strict=True)
        self.free_mean = total(free) / np.where(followed > 0, followed, 1)
        self.means = total(failed).reshape(self.free_mean.shape) + total(free) * weights.event_free

    @cached_property
    def is_keyed(self) -> bool:
        """Whether the parts of a cluster, or of a row with late entry, must be added up before they are squared."""
        return bool(self.shares.chunks[0].sum(lambda block: int("cluster" in block or "entry" in block)))

    def blocks(self) -> Iterator[Block]:
        """Blocks with a `key` and `values` if `is_keyed`, and otherwise with the sums of their `squares`."""
        tables = zip(self.shares.chunks, self._tables(), strict=True)
        keyed = self.is_keyed

        def of_chunk(item: tuple[Blocks, tuple[Floats, Floats]]) -> Iterator[Block]:
            found = item[0].map(partial(self._of_block, *item[1], keyed))
            return iter(list(found)) if len(item[0]) <= 4 else found

        for found in ordered_map(of_chunk, tables, self.shares.threads):
            yield from found

    def _parts(self, block: Block, size: int) -> tuple[Floats, Floats]:
        values, horizons = self.values(block), self.weights.horizons
        failed = (values * (horizons.failed(block) * block["share"])).reshape(-1, values.shape[2])
        by_time = sum_by_index(block["stop"], size + 1, block["weight"], failed.T)[:size]
        return by_time, np.einsum("mkn,kn->mk", values, horizons.event_free(block) * block["weight"])

    def _tables(self) -> Iterator[tuple[Floats, Floats]]:
        """By chunk, (m k, T + 1): the running effect of being at risk, and the effect of failing."""
        remaining, so_far = self.means.ravel(), np.zeros(self.means.size)
        horizon = np.tile(self.weights.horizons.times, len(self.means))
        for table, stored in zip(self.shares.tables, self.by_time, strict=True):
            at_risk, failing, own = table["at_risk"][:][:, None], table["failing"][:][:, None], stored[:]
            later, survivors = remaining - np.cumsum(own, axis=0), at_risk - failing
            counts = (table["time"][:][:, None] <= horizon) & (survivors > NONE_LEFT * at_risk)
            jump = np.divide(later, survivors, out=np.zeros_like(later), where=counts)
            running = so_far + np.cumsum((jump * failing - own) / at_risk, axis=0)
            remaining, so_far = later[-1], running[-1]
            yield np.pad(running.T, ((0, 0), (0, 1))), np.pad(jump.T, ((0, 0), (0, 1)))

    def _of_block(self, running: Floats, jump: Floats, keyed: bool, block: Block) -> Block:
        values, horizons = self.values(block), self.weights.horizons
        free = horizons.event_free(block) * self.weights.event_free[:, None]
        direct = values * (horizons.failed(block) * block["share"] + free) - self.free_mean[:, :, None] * free
        found = direct.reshape(len(running), -1) + running.take(block["stop"], axis=1)
        found -= jump.take(block["stop"], axis=1) * block["event"]
        if "start" in block:
            found -= running.take(block["start"], axis=1)
        # A row stands for several subjects, and its square must be the sum of theirs.
        found *= block["weight"] if "cluster" in block else block["weight"] / np.sqrt(np.abs(frequency(block)))
        if keyed:
            return {"key": block["cluster" if "cluster" in block else "row"], "values": found.T}
        return {"squares": found @ found.T}


def unit_risk(block: Block) -> tuple[Floats, None]:
    """The terms for sums of the weights alone."""
    return np.zeros(len(block["weight"])), None


def suited_to(rows: ModelRows, width: int) -> ModelRows:
    """The rows, in blocks that are small enough for so many numbers to be made from each row."""
    if rows.n_rows * width > tuning.BLOCK_VALUES and tuning.block_rows(width) < tuning.block_rows(len(rows.centre)):
        return rows.sized_for(width)
    return replace(rows, width=max(rows.width, width))


def _pooled(block: Block) -> Block:
    """A stratified model's predictions find the stratum under `curve`."""
    return {"curve": block["stratum"]} if "stratum" in block else {}


def _with_share(block: Block, shares: Floats) -> Block:
    return {"share": shares.take(block["stop"]) * block["event"]}


def _beyond(block: Block, times: Floats) -> Floats:
    return np.asarray(block["time"].max(initial=0) > times, float)


def _slices(block: Block, n_times: int) -> Iterator[Block]:
    step = max(1, 4 * tuning.BLOCK_ROWS // n_times)
    return (take(block, slice(start, start + step)) for start in range(0, max(len(block["weight"]), 1), step))


def _outcome_sums(block: Block, horizons: Horizons) -> Floats:
    """(3, k): the shares of those who have failed and of the cases, and the weight of those who are event-free."""

    def of(rows: Block) -> Floats:
        share = rows["weight"] * rows["share"]
        failed, cases = horizons.failed(rows) @ share, horizons.cases(rows) @ share
        return np.array([failed, cases, horizons.event_free(rows) @ rows["weight"]])

    return total(map(of, _slices(block, len(horizons.times))))


def _weighted_sums(block: Block, values: Values, weights: Weights) -> Floats:
    parts = _slices(block, len(weights.event_free))
    return np.asarray(total(np.einsum("mkn,kn->mk", values(rows), weights(rows) * rows["weight"]) for rows in parts))
