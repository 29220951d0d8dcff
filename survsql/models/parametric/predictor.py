"""A fitted model's curves for new rows, and their limits by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block, concatenate
from survsql.models.parametric.families import Family, Hazards
from survsql.models.parametric.layout import Layout
from survsql.numerics.inference import critical_value, survival_limits
from survsql.numerics.jets import Jet, where

_LONGEST = 600.0  # the search for a quantile stays within e to this power, either way
# The area under a curve is taken in panels of log time, which end where the cumulative hazard reaches these levels...
_LEVELS = np.log([1e-12, 1e-8, 1e-5, 1e-3, 0.02, 0.15, 0.6, 1.5, 4, 10, 22, 45])
_STEPS = np.array([0, 1.5, 4, 9, 18, 36])  # ...and this far before the horizon, and before the middle of the curve
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)

Columns = dict[str, Floats]


def log_time_at(family: Family, coordinates: Sequence[Floats], log_cumulative: Floats) -> Floats:
    """The log times (n,) at which log H reaches these values, or NaN: Newton's method, kept within a bracket."""
    shape = np.broadcast_shapes(np.shape(coordinates[0]), log_cumulative.shape)
    low, high = np.full(shape, -_LONGEST), np.full(shape, _LONGEST)

    def excess(log_time: Floats) -> tuple[Floats, Floats]:
        found = family.at(np.exp(log_time), log_time, [Jet(value) for value in coordinates])
        reached = found.log_cumulative.value
        return reached - log_cumulative, np.exp(log_time + found.log_hazard.value - reached)

    never = ~(excess(high)[0] > 0)
    here = np.clip(np.broadcast_to(family.typical_log_time(coordinates), shape), low, high)
    for iteration in range(100):
        above, slope = excess(here)
        low, high = np.where(above < 0, here, low), np.where(above < 0, high, here)
        newton = here - above / slope
        trusted = (newton >= low) & (newton <= high) & np.isfinite(slope) & (iteration < 12 or iteration % 2 == 0)
        arrived = trusted & (np.abs(above) < 1e-6) & (np.abs(newton - here) < 1e-13)
        done = never | arrived | (np.abs(above) < 1e-13) | (high - low < 1e-13)
        if done.all():
            break
        here = np.where(done, here, np.where(trusted, newton, (low + high) / 2))
    return np.where(never, np.nan, here)


@dataclass(frozen=True)
class Curves:
    """Pure functions from a block of new rows, and k points, to arrays (n, k).

    `estimate` and `covariance` are for covariates less `centre`.
    """

    layout: Layout
    estimate: Floats
    covariance: Floats
    centre: Floats
    conf_level: float

    def coordinates(self, block: Block) -> list[Floats]:
        """The values of the rows' coordinates."""
        rows = {**block, "x": block["x"] - self.centre}
        return [jet.value for jet in self.layout.coordinates(rows, self.estimate)]

    def survival(self, block: Block, times: Floats, conf_type: str) -> Columns:
        """S, its standard error, and limits."""

        def columns(rows: Block, coordinates: list[Jet]) -> Columns:
            started = rows["point"] > 0
            log_cumulative = where(started, self._at(rows["point"], coordinates).log_cumulative, Jet(-np.inf))
            value, error = log_cumulative.value, self._std_err(log_cumulative, rows)
            survival, width = np.exp(-np.exp(value)), critical_value(self.conf_level) * error
            lower, upper = np.exp(-np.exp(value + width)), np.exp(-np.exp(value - width))
            if conf_type != "log-log":
                lower, upper = survival_limits(survival, np.exp(value) * error, conf_type, self.conf_level)
            std_err = np.exp(value - np.exp(value)) * error
            return {"survival": survival, "std_err": std_err, "lower": lower, "upper": upper}

        return self._crossed(block, times, columns)

    def survival_alone(self, block: Block, times: Floats) -> Floats:
        """S with no limits, which costs much less."""

        def columns(rows: Block, coordinates: list[Jet]) -> Columns:
            cumulative = self._at(rows["point"], [Jet(jet.value) for jet in coordinates]).cumulative
            return {"survival": np.where(rows["point"] > 0, np.exp(-cumulative.value), 1.0)}

        return self._crossed(block, times, columns)["survival"]

    def hazard(self, block: Block, times: Floats) -> Columns:
        """h, its standard error, and limits from the log scale."""

        def columns(rows: Block, coordinates: list[Jet]) -> Columns:
            log_hazard = self._at(rows["point"], coordinates).log_hazard
            if self.layout.family.latency.accelerated and self.layout.family.shapes:
                log_hazard = where(rows["point"] > 0, log_hazard, Jet(np.nan))
            return self._from_logarithm("hazard", log_hazard.value, self._std_err(log_hazard, rows))

        return self._crossed(block, times, columns)

    def quantiles(self, block: Block, probs: Floats) -> Columns:
        """The times by which these shares have failed, with limits from the log scale."""

        def columns(rows: Block, coordinates: list[Jet]) -> Columns:
            levels = np.log(-np.log1p(-rows["point"]))
            log_time = log_time_at(self.layout.family, [jet.value for jet in coordinates], levels)
            found = self._at(np.exp(log_time), coordinates)
            # As the parameters move, log H must stay where it is: log time makes up for it, at the rate t h / H.
            slope = np.exp(log_time + found.log_hazard.value - levels)
            limits = self._from_logarithm("time", log_time, self._std_err(found.log_cumulative, rows) / slope)
            return {name: limits[name] for name in ("time", "lower", "upper")}

        return self._crossed(block, probs, columns)

    def restricted_mean(self, block: Block, taus: Floats) -> Columns:
        """The area under S, its standard error, and limits."""

        def columns(rows: Block, coordinates: list[Jet]) -> Columns:
            tau = rows["point"]
            log_time, weights = self._panels(np.log(np.where(tau > 0, tau, 1.0)), [jet.value for jet in coordinates])
            spread = [Jet(_repeated(jet.value, weights.shape[1]), jet.first) for jet in coordinates]
            log_cumulative = self._at(np.exp(log_time).ravel(), spread).log_cumulative
            cumulative = np.exp(np.minimum(log_cumulative.value, 7.0))
            density = np.exp(log_time.ravel() - cumulative) * (weights * (tau > 0)[:, None]).ravel()
            integrand = Jet(density, {k: -density * cumulative * d for k, d in log_cumulative.first.items()})
            area = where(density != 0, integrand, Jet(0.0)).each(lambda part: part.reshape(weights.shape).sum(axis=1))
            mean, std_err = np.minimum(area.value, tau), self._std_err(area, rows)
            width = critical_value(self.conf_level) * std_err
            limits = {"lower": np.maximum(mean - width, 0), "upper": np.minimum(mean + width, tau)}
            return {"mean": mean, "std_err": std_err, **limits}

        return self._crossed(block, taus, columns, per_row=len(_NODES) * (24 + len(self.layout.family.breaks)))

    def coordinate(self, block: Block, k: int) -> tuple[Floats, Floats]:
        """The k-th linear predictor (n,), and its standard error."""
        value = self.coordinates(block)[k]
        return value, self._std_err(Jet.variable(value, k), {"x": block["x"] - self.centre})

    def _crossed(
        self, block: Block, points: Floats, columns: Callable[[Block, list[Jet]], Columns], per_row: int = 1
    ) -> Columns:
        """The columns for every row at every point, a slice at a time."""
        n, k, parts = len(block["x"]), len(points), []
        pairs = {"x": np.arange(n).repeat(k), "point": np.tile(points, n)}
        for part in self.layout.slices(pairs, tuple(pairs), per_row):
            rows = {name: block[name][part["x"]] for name in ("x", "offset") if name in block} | {
                "point": part["point"]
            }
            rows["x"] = rows["x"] - self.centre
            parts.append(columns(rows, self.layout.coordinates(rows, self.estimate)))
        return {name: values.reshape(n, k) for name, values in concatenate(parts).items()}

    def _at(self, time: Floats, coordinates: Sequence[Jet]) -> Hazards:
        return self.layout.family.at(time, np.log(np.where(time == 0, 1e-300, time)), coordinates)

    def _std_err(self, jet: Jet, rows: Block) -> Floats:
        gradient = self.layout.gradient(jet, rows["x"])
        return np.asarray(np.sqrt(np.maximum(np.einsum("ij,ij->i", gradient @ self.covariance, gradient), 0)))

    def _from_logarithm(self, name: str, value: Floats, error: Floats) -> Columns:
        width, estimate = critical_value(self.conf_level) * error, np.exp(value)
        limits = {"lower": np.exp(value - width), "upper": np.exp(value + width)}
        return {name: estimate, "std_err": estimate * error, **limits}

    def _panels(self, log_tau: Floats, coordinates: list[Floats]) -> tuple[Floats, Floats]:
        """Gauss-Legendre nodes in log time, and their weights, both (n, m)."""
        family, n, end = self.layout.family, len(log_tau), log_tau[:, None]
        own = [_repeated(value, len(_LEVELS)) for value in coordinates[len(self.layout.widths) - 1 :]]
        marks = np.fmin(log_time_at(family.latency, own, np.tile(_LEVELS, n)).reshape(n, len(_LEVELS)), end)
        middle = marks[:, [np.searchsorted(_LEVELS, 0) - 1]]
        jumps = np.minimum(np.log(np.array(family.breaks, float)), end)
        edges = np.sort(np.hstack([marks, end - _STEPS, middle - _STEPS[1:], jumps]), axis=1)
        half = np.diff(edges)[:, :, None] / 2
        size = (n, half.shape[1] * len(_NODES))
        return (edges[:, :-1, None] + half * (_NODES + 1)).reshape(size), (half * _WEIGHTS).reshape(size)


def _repeated(value: Floats, count: int) -> Floats:
    return value.repeat(count) if np.ndim(value) else value
