"""The variance of state probabilities by the infinitesimal jackknife, in time close to linear in the rows.

A subject's influence U on the probabilities follows U(t) = U(t-) (I + dA) - Y B, with a jump at their own transitions.
Y marks the state in which they are at risk, and row j of B is p_j(t-) / n_j times row j of dA. So z = (U, Y) moves by
one matrix M(t), the same for everyone, and the sum of z'z over the subjects moves by M too. A subject's own z is needed
only where their rows start and stop, and products of M over runs of 1, 2, 4, ... times carry it there in a few steps.

With `areas`, U also holds the influence on the area under each curve so far.
"""

from typing import NamedTuple, Self

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.curves.multistate.chain import Chain, Paths, accumulate
from survsql.data.reshaping.histories import CENSORED
from survsql.engine.blocks import Block, take
from survsql.engine.parallel import ordered_map

_SLICE = 2**20  # numbers of z'z that are held at once


class _Moves(NamedTuple):
    """Over each of n runs of times, U becomes U `own` + Y `at_risk`."""

    own: Floats  # (n, W, W)
    at_risk: Floats  # (n, K, W)

    @classmethod
    def of(cls, paths: Paths, chain: Chain, *, areas: bool) -> Self:
        size, k = chain.probability.shape
        width = k * (1 + areas)
        own, at_risk = np.tile(np.eye(width), (size, 1, 1)), np.zeros((size, k, width))
        own[:, :k, :k] += chain.increments
        at_risk[:, :, :k] = -chain.shares[:, :, None] * chain.increments
        if areas:
            own[:, :k, k:] = paths.widths[:, None, None] * np.eye(k)
        own[paths.is_origin] = 0
        return cls(own, at_risk)

    def doubled(self) -> "_Moves":
        """The moves over pairs of these runs."""
        first, second = slice(0, len(self.own) - 1, 2), slice(1, None, 2)
        return _Moves(self.own[first] @ self.own[second], self.at_risk[first] @ self.own[second] + self.at_risk[second])


def covariances(paths: Paths, chain: Chain, *, areas: bool = False) -> Floats:
    """(T, W, W) the covariance of the K probabilities, and with `areas` of the K areas after them."""
    runs = [_Moves.of(paths, chain, areas=areas)]
    while len(runs[-1].own) > 1:
        runs.append(runs[-1].doubled())
    size, k, width = runs[0].at_risk.shape
    jumps = _Jumps(np.zeros((size, width, width)), np.zeros((size, k, width)), np.zeros((size, k)))
    origins, shares = np.flatnonzero(paths.is_origin), chain.shares

    def followed(block: Block) -> tuple[Block, Floats, Floats, Floats, Floats]:
        first, own = _first_influence(block, chain, origins, width), _own_jumps(block, shares, width)
        return block, first, own, *_at_ends(block, first, own, origins, runs)

    for block, *influences in ordered_map(followed, paths.blocks(), paths.rows.budget.threads):
        jumps.add(block, origins, *influences)
    return _carried(runs[0], jumps, paths)


class _Jumps(NamedTuple):
    """What the starts and stops of rows add at each time to the sums of U'U, Y'U and the diagonal of Y'Y."""

    uu: Floats
    yu: Floats
    yy: Floats

    def add(self, block: Block, origins: Ints, first: Floats, own: Floats, at_start: Floats, at_stop: Floats) -> None:
        weight, y, state = block["weight"], block["sampling_weight"], block["from_state"]
        for place, sign, influence in ((block["start"], weight, at_start), (block["stop"], -weight, at_stop)):
            _add_at(
                self.yu.reshape(-1, self.yu.shape[2]), place * self.yu.shape[1] + state, (sign * y)[:, None] * influence
            )
            np.add.at(self.yy, (place, state), sign * y**2)
        squares = self.uu.reshape(len(self.uu), -1)
        for place, jump, before in ((origins[block["stratum"]], first, 0 * first), (block["stop"], own, at_stop)):
            rows = np.flatnonzero(jump.any(axis=1))
            half = (weight[rows, None] * jump[rows])[:, :, None] * (before[rows] + jump[rows] / 2)[:, None, :]
            _add_at(squares, place[rows], (half + half.mT).reshape(len(rows), squares.shape[1]))


def _add_at(table: Floats, rows: Ints, values: Floats) -> None:
    for column, added in zip(table.T, values.T, strict=True):
        np.add.at(column, rows, added)


def _first_influence(block: Block, chain: Chain, origins: Ints, width: int) -> Floats:
    """(n, W) each row's influence on the distribution of first states."""
    k, group = chain.probability.shape[1], block["stratum"]
    found = np.zeros((len(group), width))
    found[:, :k] = np.eye(k)[block["from_state"]] - chain.probability[origins[group]]
    found *= (block["is_counted"] * block["sampling_weight"] / chain.n_first[group])[:, None]
    return found


def _own_jumps(block: Block, shares: Floats, width: int) -> Floats:
    """(n, W) the probability that each row's own transition moves."""
    source = block["from_state"]
    target = np.where(block["to_state"] == CENSORED, source, block["to_state"])
    moved = block["sampling_weight"] * shares[block["stop"], source]
    return np.asarray(moved[:, None] * (np.eye(width)[target] - np.eye(width)[source]))


def _at_ends(block: Block, first: Floats, own: Floats, origins: Ints, runs: list[_Moves]) -> tuple[Floats, Floats]:
    """U where each row starts, and where it stops but before its own jump. Subjects' first rows go first, and so on."""
    at_start, at_stop, rows = np.empty_like(own), np.empty_like(own), np.flatnonzero(block["is_first"])
    influence, since = np.add.reduceat(first, rows), origins[block["stratum"][rows]]
    is_followed = np.append(~block["is_first"][1:], False)
    while len(rows):
        part = take({name: block[name] for name in ("start", "stop", "from_state", "sampling_weight")}, rows)
        state, y = part["from_state"], part["sampling_weight"]
        away = np.where(influence.any(axis=1), since, part["start"])  # an influence of zero stays so
        at_start[rows] = _moved(influence, away, part["start"], state, 0 * y, runs)
        if influence.any():
            at_stop[rows] = _moved(at_start[rows], part["start"], part["stop"], state, y, runs)
        else:
            at_stop[rows] = y[:, None] * _from_zero(part["start"], part["stop"], state, runs)
        rows = rows[is_followed[rows]]
        influence, since, rows = at_stop[rows] + own[rows], block["stop"][rows], rows + 1
    return at_start, at_stop


def _from_zero(after: Ints, until: Ints, state: Ints, runs: list[_Moves]) -> Floats:
    """`_moved` for subjects of weight 1 with no influence yet. It is the same for all who share a state and times."""
    size, k, width = runs[0].at_risk.shape
    keys, which = np.unique((after * size + until) * k + state, return_inverse=True)
    (after, until), state = np.divmod(keys // k, size), keys % k
    return _moved(np.zeros((len(keys), width)), after, until, state, np.ones(len(keys)), runs)[which]


def _moved(influence: Floats, after: Ints, until: Ints, state: Ints, y: Floats, runs: list[_Moves]) -> Floats:
    """U carried over the places in (after, until]: by ever longer runs while they line up, then by shorter ones."""
    place, end = after + 1, until + 1
    levels = range(int((end - place).max()).bit_length())
    for level, rising in [*((level, True) for level in levels), *((level, False) for level in reversed(levels))]:
        fits = place + (1 << level) <= end
        rows = np.flatnonzero(fits & (place >> level & 1 == 1) if rising else fits)
        (own, at_risk), run = runs[level], place[rows] >> level
        carried = np.einsum("nv,nvw->nw", influence.take(rows, axis=0), own.take(run, axis=0))
        lost = at_risk.reshape(-1, own.shape[1]).take(run * at_risk.shape[1] + state[rows], axis=0)
        influence[rows] = carried + y[rows, None] * lost
        place[rows] += 1 << level
    return influence


def _carried(moves: _Moves, jumps: _Jumps, paths: Paths) -> Floats:
    """The sum of U'U at each time, from V(t) = M' V(t-) M + the jumps. It takes the place of `jumps.uu`."""
    size, k, width = moves.at_risk.shape
    side, y, is_origin = width + k, np.arange(width, width + k), paths.is_origin
    last = np.zeros((side, side))
    for begin in range(0, size, step := max(1, _SLICE // side**2)):
        part = slice(begin, begin + step)
        matrix, added = np.zeros((2, len(moves.own[part]), side, side))
        matrix[:, :width, :width], matrix[:, width:, :width] = moves.own[part], moves.at_risk[part]
        matrix[:, y, y] = ~is_origin[part, None]
        added[:, :width, :width], added[:, y, y] = jumps.uu[part], jumps.yy[part]
        added[:, width:, :width], added[:, :width, width:] = jumps.yu[part], jumps.yu[part].mT
        added[0] += matrix[0].T @ last @ matrix[0]
        _, sums = accumulate((matrix, added), lambda a, b: (a[0] @ b[0], b[0].mT @ a[1] @ b[0] + b[1]))
        jumps.uu[part], last = sums[:, :width, :width], sums[-1]
    return jumps.uu
