"""A fitted model's curves for new rows, and their limits by the delta method."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Self, cast

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block, concatenate
from survsql.fitting.predictor import Linear, Predictor, Request, RowSql
from survsql.fitting.state import FitState
from survsql.models.parametric.families import Family, Hazards
from survsql.models.parametric.inversion import log_time_at
from survsql.models.parametric.layout import FamilyLayout
from survsql.models.parametric.scoring import survival_sql
from survsql.numerics.jets import Jet, where
from survsql.numerics.sums import sum_by_index
from survsql.numerics.tails import log_complement
from survsql.postfit.prediction.curves import Columns, from_logarithm, warn_if_unsettled

# The area under a curve is taken in panels of log time, which end where the cumulative hazard reaches these levels...
_LEVELS = np.log([1e-12, 1e-8, 1e-5, 1e-3, 0.02, 0.15, 0.6, 1.5, 4, 10, 22, 45])
_STEPS = np.array([0, 1.5, 4, 9, 18, 36])  # ...and this far before the horizon, and before the middle of the curve
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_LARGEST = 600.0  # of log H, which keeps it in range where S is 0 in any case


@dataclass(frozen=True)
class Conditional(Family):
    """A family given survival to a time, from which its own times are counted. That time is the last coordinate."""

    whole: Family

    @classmethod
    def of(cls, family: Family) -> Self:
        """The same family, given survival so far."""
        return cls(family.name, family.title, family.shapes, family)

    @property
    def latency(self) -> Family:
        return self.of(self.whole.latency)

    def checkpoints(self, coordinates: Sequence[Floats]) -> Sequence[Floats]:
        *own, start = coordinates
        return [np.log(np.maximum(np.exp(point) - start, 1e-200)) for point in self.whole.checkpoints(own)]

    def typical_log_time(self, coordinates: Sequence[Floats]) -> Floats:
        return self.whole.typical_log_time(coordinates)

    def at(self, time: Floats, log_time: Floats, coordinates: Sequence[Jet]) -> Hazards:
        *own, start = coordinates
        begun, end = np.broadcast_to(start.value, time.shape), time + start.value
        late = self.whole.at(end, np.where(begun > 0, np.log(end), log_time), own)
        early = self.whole.at(begun, np.log(np.where(begun > 0, begun, 1e-300)), own)
        fall = early.log_cumulative - late.log_cumulative
        share = where(fall.value < 0, log_complement(fall), Jet(-_LARGEST))  # of H that comes after the start
        return late.with_log_cumulative(late.log_cumulative + where(begun > 0, share, Jet(0.0)))


@dataclass(frozen=True)
class FamilyCurves(Predictor):
    """The predictor of a family. Its curves start at time 0, and go on past the end of follow-up.

    `estimate` and `covariance` are for covariates less `centre`.
    """

    has_steps = False

    layout: FamilyLayout
    estimate: Floats
    covariance: Floats
    centre: Floats
    linear: tuple[Linear, ...]  # each formula's predictor

    @classmethod
    def of(cls, state: FitState, family: Family) -> Self:
        """The curves of a fit. A search that found no finite maximum gives them no limits."""
        layout, usable = FamilyLayout.of(family, state.layout.widths, state.means), state.model.is_usable(state)
        linear = tuple(map(state.absolute, range(len(layout.widths))))
        return cls(
            layout, state.estimate_at_means, state.variance_at_means * (1 if usable else np.nan), state.means, linear
        )

    def coordinates(self, block: Block) -> list[Floats]:
        """The values of the rows' coordinates."""
        rows = {**block, "x": block["x"] - self.centre}
        return [jet.value for jet in self.layout.coordinates(rows, self.estimate)]

    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        def columns(rows: Block, family: Family, coordinates: list[Jet]) -> Columns:
            cumulative = _at(family, rows["point"], [Jet(jet.value) for jet in coordinates]).cumulative
            return {"hazard": np.where(rows["point"] > 0, cumulative.value, 0.0)}

        return self._crossed(block, times, columns)["hazard"]

    def with_errors(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        def columns(rows: Block, family: Family, coordinates: list[Jet]) -> Columns:
            found = _log_cumulative(rows, family, coordinates)
            return {"hazard": np.exp(np.minimum(found.value, _LARGEST)), "error": self._std_err(found, rows)}

        found = self._crossed(block, times, columns)
        return found["hazard"], found["error"]

    def influence(self, block: Block, times: Floats, weights: Floats) -> Floats:
        """The weighted sum of the gradients of log H (k, size)."""
        sums = np.zeros((len(times), self.layout.size))
        for rows, family, coordinates in self._pairs(block, times):
            gradient = self.layout.gradient(_log_cumulative(rows, family, coordinates), rows["x"])
            weight = weights[rows["row"], rows["place"]]
            sums += sum_by_index(rows["place"], len(times), weight, np.where(weight[:, None] > 0, gradient, 0.0))
        return sums

    def with_gradients(
        self, block: Block, times: Floats, of: Literal["log_hazard", "log_cumulative"]
    ) -> tuple[Floats, Floats]:
        """log h or log H (n, k) at times above 0, and its derivatives by the parameters (n, k, size)."""
        values, gradients = [], []
        for rows, family, coordinates in self._pairs(block, times):
            jet = getattr(_at(family, rows["point"], coordinates), of)
            values.append(jet.value)
            gradients.append(self.layout.gradient(jet, rows["x"]))
        shape = (len(block["x"]), len(times))
        return np.concatenate(values).reshape(shape), np.concatenate(gradients).reshape(*shape, self.layout.size)

    def variance(self, influence: Floats, times: Floats) -> Floats:
        return np.asarray(np.maximum(np.einsum("ij,ij->i", influence @ self.covariance, influence), 0))

    def survival_sql(self, time: float, sql: RowSql) -> str:
        *others, eta = map(sql.linear, self.linear)
        shapes = self.estimate[self.layout.size - self.layout.n_shapes :]
        return self.layout.family.population_sql(survival_sql(self.layout.family.latency, shapes, eta, time), *others)

    def hazard(self, block: Block, times: Floats, z: float) -> Columns:
        """h, its standard error, and limits from the log scale, which a negative hazard does not have."""
        latency = self.layout.family.latency

        def columns(rows: Block, family: Family, coordinates: list[Jet]) -> Columns:
            at = _at(family, rows["point"], coordinates)
            found = from_logarithm("hazard", at.log_hazard.value, self._std_err(at.log_hazard, rows), z)
            if (negative := np.isnan(at.log_hazard.value)).any():
                found["hazard"][negative] = at.hazard.value[negative]
                found["std_err"][negative] = self._std_err(at.hazard, rows)[negative]
            if latency.in_log_time and latency.name != "exponential":
                at_zero = rows["point"] + rows.get("after", 0) == 0
                return {name: np.where(at_zero, np.nan, values) for name, values in found.items()}
            return found

        return self._crossed(block, times, columns)

    def quantiles(self, block: Block, probs: Floats, z: float, conf_type: str) -> Columns:
        """The limits are from the scale of log time."""

        def columns(rows: Block, family: Family, coordinates: list[Jet]) -> Columns:
            levels = np.log(-np.log1p(-rows["point"]))
            log_time = log_time_at(family, [jet.value for jet in coordinates], levels)
            found = _at(family, np.exp(log_time), coordinates)
            # As the parameters move, log H must stay where it is: log time makes up for it, at the rate t h / H.
            slope = np.exp(log_time + found.log_hazard.value - levels)
            limits = from_logarithm("time", log_time, self._std_err(found.log_cumulative, rows) / slope, z)
            return {name: limits[name] for name in ("time", "lower", "upper")}

        return self._crossed(block, probs, columns)

    def areas(self, block: Block, taus: Floats) -> tuple[Floats, Floats]:
        def columns(rows: Block, family: Family, coordinates: list[Jet]) -> Columns:
            tau = rows["point"]
            log_time, weights = self._panels(rows, family, [jet.value for jet in coordinates])
            spread = [Jet(_repeated(jet.value, weights.shape[1]), jet.first) for jet in coordinates]
            log_cumulative = _at(family, np.exp(log_time).ravel(), spread).log_cumulative
            cumulative = np.exp(np.minimum(log_cumulative.value, 7.0))
            density = np.exp(log_time.ravel() - cumulative) * (weights * (tau > 0)[:, None]).ravel()
            integrand = Jet(density, {k: -density * cumulative * d for k, d in log_cumulative.first.items()})
            area = where(density != 0, integrand, Jet(0.0)).each(lambda part: part.reshape(weights.shape).sum(axis=1))
            return {"area": area.value, "std_err": self._std_err(area, rows)}

        found = self._crossed(block, taus, columns, per_row=len(_NODES) * (24 + len(self.layout.family.joins)))
        return found["area"], found["std_err"]

    def _crossed(
        self, block: Block, points: Floats, columns: Callable[[Block, Family, list[Jet]], Columns], per_row: int = 1
    ) -> Columns:
        """The columns (n, k) for every row at every point."""
        parts = list(itertools.starmap(columns, self._pairs(block, points, per_row)))
        return {name: values.reshape(len(block["x"]), len(points)) for name, values in concatenate(parts).items()}

    def _pairs(self, block: Block, points: Floats, per_row: int = 1) -> Iterator[tuple[Block, Family, list[Jet]]]:
        """Every row at every `point`, a slice at a time, with the family and its coordinates."""
        n, k, family = len(block["x"]), len(points), self.layout.family
        pairs = {"x": np.arange(n).repeat(k), "place": np.tile(np.arange(k), n)}
        for part in self.layout.slices(pairs, tuple(pairs), per_row):
            rows = {name: block[name][part["x"]] for name in ("x", "offset", "after") if name in block}
            rows |= {
                "x": rows["x"] - self.centre,
                "row": part["x"],
                "place": part["place"],
                "point": points[part["place"]],
            }
            coordinates = self.layout.coordinates(rows, self.estimate, curved=False)
            if "after" in rows:
                yield rows, Conditional.of(family), [*coordinates, Jet(rows["after"])]
            else:
                yield rows, family, coordinates

    def _std_err(self, jet: Jet, rows: Block) -> Floats:
        gradient = self.layout.gradient(jet, rows["x"])
        return np.asarray(np.sqrt(np.maximum(np.einsum("ij,ij->i", gradient @ self.covariance, gradient), 0)))

    def _panels(self, rows: Block, family: Family, coordinates: list[Floats]) -> tuple[Floats, Floats]:
        """Gauss-Legendre nodes in log time, and their weights, both (n, m)."""
        n, end = len(rows["point"]), np.log(np.where(rows["point"] > 0, rows["point"], 1.0))[:, None]
        has_cure = self.layout.family.latency is not self.layout.family
        own = [_repeated(value, len(_LEVELS)) for value in coordinates[int(has_cure) :]]
        marks = np.fmin(log_time_at(family.latency, own, np.tile(_LEVELS, n)).reshape(n, len(_LEVELS)), end)
        middle = marks[:, [np.searchsorted(_LEVELS, 0) - 1]]
        breaks = np.array(self.layout.family.joins, float) - np.reshape(rows.get("after", 0.0), (-1, 1))
        jumps = np.fmin(np.log(np.where(breaks > 0, breaks, np.nan)), end)
        edges = np.sort(np.hstack([marks, end - _STEPS, middle - _STEPS[1:], jumps]), axis=1)
        half = np.diff(edges)[:, :, None] / 2
        size = (n, half.shape[1] * len(_NODES))
        return (edges[:, :-1, None] + half * (_NODES + 1)).reshape(size), (half * _WEIGHTS).reshape(size)


def family_curves(state: FitState) -> FamilyCurves:
    """A fit's curves from time 0, whatever its landmark, with a warning if they are not to be trusted."""
    warn_if_unsettled(state)
    return cast(FamilyCurves, state.model.predictor(state, Request()))


def _repeated(value: Floats, count: int) -> Floats:
    return value.repeat(count) if np.ndim(value) else value


def _at(family: Family, time: Floats, coordinates: Sequence[Jet]) -> Hazards:
    return family.at(time, np.log(np.where(time == 0, 1e-300, time)), coordinates)


def _log_cumulative(rows: Block, family: Family, coordinates: Sequence[Jet]) -> Jet:
    return where(rows["point"] > 0, _at(family, rows["point"], coordinates).log_cumulative, Jet(-np.inf))
