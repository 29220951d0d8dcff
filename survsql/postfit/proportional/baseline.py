"""A baseline hazard that rises in steps, with what the variance of a predicted curve needs.

The error of H(t), the hazard of a row at the covariates' means, is a part that follows the coefficients and noise that
does not. So the variance of log H(t | x) is `variance` + (x - `mean`)' V (x - `mean`), where V is the coefficients'
covariance. In Cox's model (Tsiatis, 1981):

- `hazard` is H, the sum of the steps dH up to t;
- `variance` is the sum of d / S0^2, over H^2;
- `mean` is the average of the risk sets' means of x, weighted by dH.

There the noise of separate steps is independent. Where it is not, the baseline also has its `covariance`.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.data.rows.strata import Strata
from survsql.engine import tuning
from survsql.engine.blocks import Block, Store, Stored, concatenate, take
from survsql.errors import DataError
from survsql.numerics.sums import run_starts


@dataclass(frozen=True)
class Baseline:
    """Steps in order of `stratum` and `time`, in pieces that may be on disk. x is measured from the fit's means.

    If `has_product`, the pieces also have `product`: minus the logarithm of the product-form survival. A baseline
    that gives no limits has neither `variance` nor `mean`.
    A stratum's hazards are those of a row whose log risk, relative to the means, is the stratum's `level`.
    """

    stored: list[dict[str, Stored]]
    spans: Ints  # (pieces, 2) each piece's first and last stratum
    end: Floats  # (strata,) the last follow-up
    strata: Strata | None
    has_product: bool
    only_at: Floats | None = None  # the times for which it holds, if steps between them were left out
    store: Store | None = None
    levels: Floats | None = None  # (strata,), unless all are zero
    covariance: Floats | None = None  # of the noise at some knots. A step's `knot` is its place among them

    @classmethod
    def of(cls, pieces: Iterable[Block], end: Floats, strata: Strata | None, store: Store | None = None) -> Self:
        """A baseline from its pieces, of which there is at least one."""
        stored: list[dict[str, Stored]] = []
        spans = []
        for piece in pieces:
            stored.append(dict(piece) if store is None else store.keep_block(piece))
            spans.append((piece["stratum"][0], piece["stratum"][-1]) if len(piece["time"]) else (0, -1))
        return cls(stored, np.array(spans), end, strata, "product" in stored[0], None, store)

    @property
    def n_steps(self) -> int:
        """The number of steps in all the strata."""
        return sum(piece["time"].shape[0] for piece in self.stored)

    def level(self, strata: Ints) -> Floats:
        """The log risk that these strata's hazards are for: zero, unless that would take them out of range."""
        return np.zeros(len(strata)) if self.levels is None else self.levels[strata]

    def pieces(self, strata: Ints | None = None) -> Iterator[Block]:
        """The pieces in order, or those that may hold any of these sorted strata."""
        for piece, (first, last) in zip(self.stored, self.spans, strict=True):
            if strata is None or np.searchsorted(strata, first) < np.searchsorted(strata, last, side="right"):
                yield {name: array[:] for name, array in piece.items()}

    def at(self, strata: Ints, times: Floats, columns: Collection[str] | None = None) -> dict[str, Array]:
        """Each column (s, k, ...) at the last step by each time; zero before the first.

        The strata are sorted. The times are (k,), or (s, k) if each has its own.
        """
        shape = (len(strata), times.shape[-1])
        names = self.stored[0] if columns is None else self.stored[0].keys() & columns
        found = {name: np.zeros(shape + self.stored[0][name].shape[1:]) for name in names}
        for piece in self.pieces(strata):
            low, high = np.searchsorted(strata, [piece["stratum"][0], piece["stratum"][-1] + 1])
            wanted, until = strata[low:high, None], times if times.ndim == 1 else times[low:high]
            step = np.searchsorted(piece["stratum"] + 1j * piece["time"], wanted + 1j * until, side="right") - 1
            there = (step >= 0) & (piece["stratum"][step] == wanted)
            for name, values in found.items():
                values[low:high][there] = piece[name][step[there]]
        return found

    def thinned(self, times: Floats) -> Self:
        """Only the steps that `at` needs for these sorted times."""
        if self.only_at is not None and not np.isin(times, self.only_at).all():
            shown = ", ".join(f"{time:g}" for time in self.only_at[:20])
            raise DataError(f"This model was saved with its baseline at some times only: {shown}. Ask for those.")

        def last_steps(piece: Block) -> Block:
            period = np.searchsorted(times, piece["time"])
            is_last = (np.diff(period, append=-1) != 0) | (np.diff(piece["stratum"], append=-1) != 0)
            return take(piece, is_last & (period < len(times)))

        def merged() -> Iterator[Block]:
            waiting: list[Block] = []
            for piece in self.pieces():
                if sum(len(part["time"]) for part in waiting) >= tuning.BAND_SLOTS:
                    yield concatenate(waiting)
                    waiting = []
                waiting = [last_steps(concatenate([*waiting, piece]))]
            yield concatenate(waiting)

        store = None if self.store is None else Store(self.store.budget)
        return self._with_pieces(merged(), store, only_at=times)

    def with_covariance(self, knots: Floats, joint: Floats, strata: Ints | None = None) -> Self:
        """The baseline with errors from the `joint` covariance of H at some times, and of the coefficients.

        Between those times, the errors are interpolated along H. If the knots are in several `strata`, each stratum's
        first step must be one.
        """
        k, strata = len(knots), np.zeros(len(knots), np.intp) if strata is None else strata
        hazard = self.at(strata, knots[:, None], ["hazard"])["hazard"][:, 0]
        scale = np.sqrt(np.diag(joint)[k:])
        scale[scale == 0] = 1
        slopes = joint[:k, k:] / scale @ np.linalg.pinv(joint[k:, k:] / np.outer(scale, scale), 1e-12, True) / scale
        before = np.where(np.diff(strata, prepend=-1) == 0, np.roll(hazard, 1), 0)
        kept = np.flatnonzero(np.isfinite(hazard) & (hazard > before))
        noise = np.pad((joint[:k, :k] - slopes @ joint[k:, :k])[np.ix_(kept, kept)], (1, 0))  # the first knot is H = 0
        hazard, slopes = np.append(0, hazard[kept]), np.pad(slopes[kept], ((1, 0), (0, 0)))

        def with_errors(piece: Block) -> Block:
            places, knot = np.arange(len(hazard)), np.zeros(len(piece["time"]))
            for first, end in pairwise([*run_starts(piece["stratum"]), len(knot)]):
                own = np.append(0, 1 + np.flatnonzero(strata[kept] == piece["stratum"][first]))
                knot[first:end] = np.interp(piece["hazard"][first:end], hazard[own], own)
            columns = [np.interp(knot, places, values) for values in (np.diag(noise), *slopes.T)]
            with np.errstate(all="ignore"):
                relative = np.array(columns).T / piece["hazard"][:, None]
                variance = np.maximum(relative[:, 0], 0) / piece["hazard"]
            return {**piece, "knot": knot, "variance": variance, "mean": -relative[:, 1:]}

        store = None if self.store is None else Store(self.store.budget)
        return self._with_pieces(map(with_errors, self.pieces()), store, covariance=noise)

    def since(self, stratum: int, start: float) -> Iterator[Block]:
        """One stratum's steps after a time, as if follow-up began there. Below zero, that is all of them."""
        strata = np.array([stratum])
        before = {name: values[0] for name, values in self.at(strata, np.array([start])).items()}
        for piece in self.pieces(strata):
            if (chosen := (piece["stratum"] == stratum) & (piece["time"] > start)).any():
                steps = take(piece, chosen)
                yield steps if start < 0 else self.between(before, steps) | {"time": steps["time"] - start}

    def between(self, first: Block, last: Block) -> dict[str, Array]:
        """The columns for the hazard that is met after the steps `first`, up to the steps `last`."""
        with np.errstate(all="ignore"):
            found = dict(last) | {name: last[name] - first[name] for name in ("hazard", "product") if name in last}
            if "variance" not in last:
                return found
            early, late = (np.nan_to_num(steps["variance"] * steps["hazard"] ** 2) for steps in (first, last))
            shared = early if self.covariance is None else self._shared_noise(first["knot"], last["knot"])
            moments = [steps["mean"] * steps["hazard"][..., None] for steps in (first, last)]
            return found | {
                "variance": np.maximum(early + late - 2 * shared, 0) / found["hazard"] ** 2,
                "mean": (moments[1] - moments[0]) / found["hazard"][..., None],
            }

    def noise_of_sum(self, weight: Floats, steps: Block) -> Floats:
        """The variance (k,), given the coefficients, of the sum over strata of `weight` (s, k) times log H."""
        if self.covariance is None or len(weight) == 1:
            return np.asarray((weight**2 * steps["variance"]).sum(axis=0))
        scale = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        scale[scale == 0] = np.inf
        correlation = self.covariance / scale / scale[:, None]
        errors, knots = weight * np.sqrt(steps["variance"]), np.rint(steps["knot"]).astype(np.intp)
        sums = [e @ correlation[np.ix_(at, at)] @ e for e, at in zip(errors.T, knots.T, strict=True)]
        return np.maximum(sums, 0)

    def _shared_noise(self, first: Floats, last: Floats) -> Floats:
        assert self.covariance is not None
        return np.asarray(self.covariance[np.rint(first).astype(np.intp), np.rint(last).astype(np.intp)])

    def _with_pieces(self, pieces: Iterable[Block], store: Store | None, **changes: Any) -> Self:
        new = self.of(pieces, self.end, self.strata, store)
        return replace(self, stored=new.stored, spans=new.spans, store=store, **changes)

    def require_every_step(self, what: str) -> None:
        """Refuse something that a thinned baseline cannot give."""
        if self.only_at is not None:
            raise DataError(f"{what} needs every event time, and this model was saved with `times`.")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "stored": list(self.pieces()), "store": None}
