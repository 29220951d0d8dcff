"""The distributions. Each gives the hazard and the cumulative hazard at some times, as jets of its coordinates.

The coordinates are the linear predictor and then the shapes. To add a family of the form log T = eta + sigma W, write
the hazards of W and add a line to `FAMILIES`.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, cast

import numpy as np

from survsql.arrays import Floats
from survsql.data.breaks import as_numbers, rounded
from survsql.errors import DataError, check_choice
from survsql.numerics import log_gamma
from survsql.numerics.jets import Jet, where
from survsql.numerics.tails import log_cumulative_hazard, log_exp_integral, log_softplus, softplus

MOST_BREAKS = 100


@dataclass(frozen=True)
class Hazards:
    """log h, and log H or H, whichever is natural. On the log scale neither tail is lost to rounding."""

    log_hazard: Jet
    _log_cumulative: Jet | None = None
    _cumulative: Jet | None = None
    _factors: tuple[Jet, Jet] | None = None

    @classmethod
    def with_factor(cls, log_rest: Jet, factor: Jet, log_cumulative: Jet) -> "Hazards":
        """For a hazard with a factor that can be negative, as a spline's slope can. There log h is NaN."""
        with np.errstate(all="ignore"):
            return cls(log_rest + factor.log(), log_cumulative, None, (log_rest, factor))

    @property
    def hazard(self) -> Jet:
        """h, with its sign."""
        return self.log_hazard.exp() if self._factors is None else self._factors[0].exp() * self._factors[1]

    def with_log_cumulative(self, log_cumulative: Jet) -> "Hazards":
        """The same hazard, accumulated from another time."""
        return replace(self, _log_cumulative=log_cumulative, _cumulative=None)

    @property
    def log_cumulative(self) -> Jet:
        """log H"""
        return self._log_cumulative or self.cumulative.log()

    @property
    def cumulative(self) -> Jet:
        """H, which is -log S."""
        return self._cumulative or self.log_cumulative.exp()


@dataclass(frozen=True)
class Family:
    """A distribution of times. `shapes` names its parameters other than the linear predictor's."""

    name: str
    title: str
    shapes: tuple[str, ...]
    is_bulky: bool = field(default=False, kw_only=True)  # its hazards take hundreds of working arrays
    forms: tuple[str, ...] = field(default=("aft",), kw_only=True)  # in which it can be written, its own first
    within: tuple[str, ...] = field(default=(), kw_only=True)  # families that contain it, the best for a test first
    starts_from: tuple[tuple[str, float], ...] = field(default=(), kw_only=True)  # special cases, and their shapes
    signed_shapes: int = field(default=0, kw_only=True)  # how many of the last shapes are not logarithms

    accelerated: ClassVar[bool] = False  # the predictor adds to log time; otherwise, to the log hazard

    @property
    def breaks(self) -> tuple[float, ...]:
        """The times at which the hazard jumps."""
        return ()

    @property
    def joins(self) -> tuple[float, ...]:
        """The times at which the hazard is not smooth."""
        return self.breaks

    @property
    def in_log_time(self) -> bool:
        """Whether the family is written in log t, so that no event can be at 0."""
        return self.accelerated

    @property
    def n_varying(self) -> int:
        """How many coordinates, after the shapes, are further combinations of the last formula's columns."""
        return 0

    def checkpoints(self, coordinates: Sequence[Floats]) -> Sequence[Floats]:
        """If H can fall: increasing log times, close enough together that it hardly turns between them."""
        return ()

    @property
    def latency(self) -> "Family":
        """The distribution among those who are not cured. Only a cure model has another than its own."""
        return self

    def population_sql(self, survival: str, *others: str) -> str:
        """S as SQL, from that of the `latency` and of any linear predictors before the latency's."""
        return survival

    def shape_units(self, mean_time: float) -> Floats | float:
        """Roughly what each shape multiplies."""
        return 1.0

    def typical_log_time(self, coordinates: Sequence[Floats]) -> Floats:
        """Roughly where the events are."""
        return coordinates[0] if self.accelerated else -coordinates[0]

    def at(self, time: Floats, log_time: Floats, coordinates: Sequence[Jet]) -> Hazards:
        """The hazards at these times."""
        raise NotImplementedError


@dataclass(frozen=True)
class LogLinear(Family):
    """log T = eta + sigma W. `standard` gives the hazards of W, from w and the shapes; log sigma is the first shape."""

    standard: Callable[..., Hazards]
    survival_sql: str | None = None  # S as SQL of {w}, if DuckDB can write it

    accelerated: ClassVar[bool] = True

    def at(self, time: Floats, log_time: Floats, coordinates: Sequence[Jet]) -> Hazards:
        eta, *shapes = coordinates
        log_scale = shapes[0] if shapes else Jet(0.0)
        of_w = self.standard((log_time - eta) * (-log_scale).exp(), *shapes)
        return Hazards(of_w.log_hazard - log_scale - log_time, of_w.log_cumulative)


def extreme_value(w: Jet, *_: Jet) -> Hazards:
    """S = exp(-e^w)"""
    return Hazards(w, w)


def logistic(w: Jet, _: Jet) -> Hazards:
    """S = 1 / (1 + e^w)"""
    return Hazards(w - softplus(w), log_softplus(w))


def normal(w: Jet, _: Jet) -> Hazards:
    """S = 1 - Phi(w)"""
    from scipy.special import erfcx

    z = Jet.variable(w.value, 0)
    mills = math.sqrt(math.pi / 2) * erfcx(np.abs(z.value) / math.sqrt(2))
    fall = np.abs(z.value) - 1 / mills
    log_density = z.through(-(z.value**2 + math.log(2 * math.pi)) / 2, -z.value, -1.0)
    log_ratio = z.through(np.log(mills), np.where(z.value >= 0, fall, -fall), 1 + fall / mills)
    return _from_nearer_tail(log_density, log_ratio, [w])


def generalised_gamma(w: Jet, _: Jet, q: Jet) -> Hazards:
    """Prentice's form: q = 1 is the Weibull, q = 0 the log-normal, and q = sigma the gamma."""
    shape = float(q.value)
    far = shape * w.value > 200  # there only the leading term of the short tail is left
    near = np.where(far, 0.0, w.value)
    found = _from_nearer_tail(log_gamma.log_density(near, shape), log_gamma.log_tail_ratio(near, shape), [w, q])
    if not far.any():
        return found
    log_hazard = log_cumulative = Jet(-1e200)  # the short tail is the early one, and both hazards are 0
    if shape > 0:
        log_hazard, log_cumulative = q * w - q.log(), q * w - 2 * q.log()
    return Hazards(where(far, log_hazard, found.log_hazard), where(far, log_cumulative, found.log_cumulative))


def gamma(w: Jet, log_scale: Jet) -> Hazards:
    """T has the mean e^eta and the shape 1 / sigma^2."""
    return generalised_gamma(w, log_scale, log_scale.exp())


def _from_nearer_tail(log_density: Jet, log_ratio: Jet, inner: Sequence[Jet]) -> Hazards:
    """Hazards from the density and the ratio to it of S (where w >= 0) or of 1 - S, as functions of `inner`."""
    upper, log_tail = inner[0].value >= 0, log_density + log_ratio
    log_cumulative = where(upper, (-log_tail).log(), log_cumulative_hazard(log_tail))
    log_hazard = where(upper, -log_ratio, log_density + log_cumulative.exp())
    return Hazards(log_hazard.of(inner), log_cumulative.of(inner))


@dataclass(frozen=True)
class Gompertz(Family):
    """h = exp(eta + slope t). With a negative slope, some never have the event."""

    def shape_units(self, mean_time: float) -> float:
        return mean_time

    def at(self, time: Floats, log_time: Floats, coordinates: Sequence[Jet]) -> Hazards:
        eta, slope = coordinates
        growth = slope * time
        return Hazards(eta + growth, eta + log_exp_integral(slope, growth, log_time))


@dataclass(frozen=True)
class Piecewise(Family):
    """h = e^eta up to the first break, and that times a ratio of its own in each later period."""

    cuts: tuple[float, ...] = ()

    @property
    def breaks(self) -> tuple[float, ...]:
        return self.cuts

    def at(self, time: Floats, log_time: Floats, coordinates: Sequence[Jet]) -> Hazards:
        eta, *log_ratios = coordinates
        edges = [*self.cuts, math.inf]
        log_hazard, exposure = eta, Jet(np.minimum(time, edges[0]))
        for log_ratio, (start, end) in zip(log_ratios, itertools.pairwise(edges), strict=True):
            log_hazard += log_ratio * ((time > start) & (time <= end))
            exposure += log_ratio.exp() * np.clip(time - start, 0, end - start)
        return Hazards(log_hazard, None, eta.exp() * exposure)


_WIDEST = ("generalised-gamma",)
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        LogLinear(
            "exponential",
            "Exponential",
            (),
            extreme_value,
            "exp(-exp({w}))",
            forms=("aft", "ph"),
            within=(*_WIDEST, "weibull", "gamma", "gompertz", "piecewise-exponential"),
        ),
        LogLinear(
            "weibull", "Weibull", ("log_scale",), extreme_value, "exp(-exp({w}))", forms=("aft", "ph"), within=_WIDEST
        ),
        LogLinear("lognormal", "Log-normal", ("log_scale",), normal, within=_WIDEST),
        LogLinear("loglogistic", "Log-logistic", ("log_scale",), logistic, "(1 / (1 + exp({w})))", forms=("aft", "po")),
        LogLinear("gamma", "Gamma", ("log_scale",), gamma, is_bulky=True, within=_WIDEST),
        LogLinear(
            "generalised-gamma",
            "Generalised gamma",
            ("log_scale", "shape"),
            generalised_gamma,
            is_bulky=True,
            starts_from=(("weibull", 1.0), ("lognormal", 0.0)),
            signed_shapes=1,
        ),
        Gompertz("gompertz", "Gompertz", ("slope",), forms=("ph",), signed_shapes=1),
        Piecewise("piecewise-exponential", "Piecewise exponential", (), forms=("ph",)),
    )
}


def family_named(distribution: str, breaks: Sequence[float] | None = None, time_decimals: int | None = None) -> Family:
    """A family from the arguments that choose it. Breaks are rounded as the data are."""
    check_choice("distribution", distribution, FAMILIES)
    family = FAMILIES[distribution]
    if isinstance(family, Piecewise) != (breaks is not None):
        raise DataError("breaks, the times at which the hazard changes, go with 'piecewise-exponential' and no other.")
    if breaks is None:
        return family
    cuts = _read_breaks(breaks, time_decimals)
    periods = itertools.pairwise([*cuts, math.inf])
    shapes = tuple(f"period=({start:.12g}, {end:.12g}{']' if end < math.inf else ')'}" for start, end in periods)
    return replace(cast(Piecewise, family), shapes=shapes, cuts=cuts)


def _read_breaks(breaks: Sequence[float], time_decimals: int | None) -> tuple[float, ...]:
    cuts = as_numbers(breaks)
    if time_decimals is not None and cuts.ndim == 1 and np.isfinite(cuts).all():
        cuts = rounded(cuts, time_decimals)
    if cuts.ndim > 1 or not (np.isfinite(cuts).all() and (cuts >= 0).all() and (np.diff(cuts) > 0).all()):
        raise DataError(f"breaks must be finite times in increasing order; got {breaks!r}.")
    if len(cuts) > MOST_BREAKS:
        raise DataError(f"There are {len(cuts):,} breaks; the limit is {MOST_BREAKS}. For a free baseline use cox.")
    return tuple(cuts[cuts > 0].tolist())
