"""Standardised survival and restricted means, with their variances and their covariances between groups.

Each estimate is a weighted mean, over the rows, of a prediction. Its variance has two parts. The first, by the delta
method, comes from the error of the fit. The second, for `variance="population"`, comes from the rows being a sample: it
is the variance of a mean of the predictions, and it is paired across the groups. If the model is right, the two parts
are uncorrelated.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.data.fields import Labels, Times, label_fields
from survsql.data.reading.sources import Source
from survsql.data.rows.model_rows import ModelRows
from survsql.engine import tuning
from survsql.engine.blocks import Block, take
from survsql.engine.parallel import total
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.row_values import RowValues
from survsql.errors import DataError, quiet
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.state import FitState
from survsql.postfit.prediction.curves import predictor_of
from survsql.postfit.prediction.new_rows import open_new_rows, prediction_times
from survsql.postfit.standardising.side_by_side import View, side_by_side

_SLICE = 2**18  # predictions made at once
_CLUSTER_VALUES = 32  # groups times times that are summed by cluster at once
_MOST_STEPS, _MOST_WORK = 20_000, 2e7  # of a curve whose every step goes into an area's variance; and rows times steps
_NODES = 64  # that stand in for more steps than that, or for a smooth curve
_MOST_TAUS = 100  # each costs a pass over the rows


class Moments(NamedTuple):
    """Each group's estimates, their variances, and their covariances with the reference group's (groups, m)."""

    at: Floats  # (m,) the times
    values: Floats
    variance: Floats
    covariance: Floats


@dataclass(frozen=True)
class Standardisation:
    """The arguments of `adjusted_curves`, with the labels of the groups that it found, as text."""

    state: FitState
    newdata: Source | None
    group_by: Labels
    texts: list[tuple[str, ...]]
    assigned: bool
    form: str
    of_population: bool

    def survival(self, asked: Times, base: int) -> Moments:
        """Mean survival at these times. `base` is the number of the reference group."""
        times = prediction_times(self.state, asked)
        with quiet():
            predictor = predictor_of(self.state, Request(times, self.form))
        with self._rows(predictor) as (rows, views):
            weight, sums, influences = _sums(rows, views, predictor, times, np.ones(len(times)))
            found = _delta(
                times, sums / weight[:, None], influences, weight, base, partial(predictor.variance, times=times)
            )
            if not self.of_population:
                return found
            return _plus(
                found, _sampling(rows, views, partial(_survival, predictor), times, found.values, weight, base)
            )

    def sampling_variance(self, predictor: Predictor, times: Floats, survival: Floats) -> Floats:
        """What the sampling of the rows adds to the variance of their mean `survival` (groups, m)."""
        with self._rows(predictor) as (rows, views):
            weight = rows.blocks.sum(partial(_weights, views=views))
            return np.asarray(_sampling(rows, views, partial(_survival, predictor), times, survival, weight, 0)[0])

    def restricted_means(self, asked: Times, base: int) -> Moments:
        """The areas under the mean curves. Each is exact; with very many steps its variance is found by quadrature."""
        if len(taus := prediction_times(self.state, asked, "tau")) > _MOST_TAUS:
            raise DataError(f"There are {len(taus):,} values of tau; the limit is {_MOST_TAUS}.")
        with quiet():
            whole = predictor_of(self.state, Request(None, self.form, limits=False))
        with self._rows(whole) as (rows, views):
            weight = rows.blocks.sum(partial(_weights, views=views))
            means = rows.blocks.sum(partial(_area_sums, views=views, predictor=whole, taus=taus)) / weight[:, None]
            parts = []
            for tau, mean in zip(taus, means.T, strict=True):
                times, widths = _quadrature(whole, tau, rows.n_rows)
                with quiet():
                    predictor = predictor_of(self.state, Request(times, self.form))
                variance = partial(predictor.total_variance, times=times)
                parts.append(
                    _delta(
                        times[:1],
                        mean[:, None],
                        _sums(rows, views, predictor, times, widths)[2],
                        weight,
                        base,
                        variance,
                    )
                )
            found = Moments(taus, *np.concatenate([part[1:] for part in parts], axis=2))
            if not self.of_population:
                return found
            return _plus(found, _sampling(rows, views, partial(_areas, whole), taus, means, weight, base))

    @contextmanager
    def _rows(self, predictor: Predictor) -> Iterator[tuple[ModelRows, list[View]]]:
        """`adjusted_curves` has given every warning that there is to give about these rows."""
        fields, connection = (
            label_fields("group", self.group_by),
            None if self.newdata is None else self.newdata.connection,
        )
        with (
            quiet(),
            open_new_rows(self.state, self.newdata, strata=True, fields=fields, connection=connection) as cohort,
        ):
            yield side_by_side(cohort, self.state, predictor.strata, self.texts, assigned=self.assigned)


def curve_sums(rows: Block, predictor: Predictor, times: Floats, widths: Floats | float = 1.0) -> Any:
    """The rows' weight; their weighted sums of S and of S H (k,); and the influence of the latter, times `widths`."""

    def sums(part: Block) -> Any:
        hazard = predictor.cumulative_hazard(part, times)
        survival = np.exp(-hazard)
        weights = survival * np.minimum(hazard, 1e300, out=hazard)
        weights *= part["weight"][:, None]
        influence = predictor.influence(part, times, weights * widths if np.ndim(widths) else weights)
        return part["weight"].sum(), part["weight"] @ survival, weights.sum(axis=0), influence

    with np.errstate(all="ignore"):
        return total(sums(take(rows, part)) for part in _slices(len(rows["weight"]), len(times)))


def _slices(n_rows: int, width: int) -> Iterator[slice]:
    step = max(16, min(_SLICE // width, tuning.BLOCK_ROWS))
    return (slice(start, start + step) for start in range(0, max(n_rows, 1), step))


def _sums(
    rows: ModelRows, views: list[View], predictor: Predictor, times: Floats, widths: Floats
) -> tuple[Floats, Floats, tuple[Any, ...]]:
    """Each group's weight, weighted sums of S, and influence."""
    found = rows.blocks.sum(partial(_group_sums, views=views, predictor=predictor, times=times, widths=widths))
    weight, survival, _, influences = zip(*found, strict=True)
    return np.array(weight), np.array(survival), influences


def _group_sums(block: Block, views: list[View], predictor: Predictor, times: Floats, widths: Floats) -> Any:
    return tuple(curve_sums(view.rows(block)[0], predictor, times, widths) for view in views)


def _weights(block: Block, views: list[View]) -> Floats:
    weight = block["weight"]
    return np.array([(weight if view.group is None else weight[block["group"] == view.group]).sum() for view in views])


def _area_sums(block: Block, views: list[View], predictor: Predictor, taus: Floats) -> Floats:
    groups = (view.rows(block)[0] for view in views)
    return np.array([rows["weight"] @ _areas(predictor, rows, taus) for rows in groups])


def _survival(predictor: Predictor, rows: Block, times: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.exp(-predictor.cumulative_hazard(rows, times))


def _areas(predictor: Predictor, rows: Block, taus: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.clip(predictor.areas(rows, taus)[0], 0, taus) if len(rows["x"]) else np.zeros((0, len(taus)))


def _quadrature(predictor: Predictor, tau: float, n_rows: int) -> tuple[Floats, Floats]:
    """Times, and the widths by which a curve's values there add up to its area."""
    grid = predictor.grid(max(_NODES, min(_MOST_STEPS, _MOST_WORK / n_rows))) if predictor.has_steps else None
    if not tau or (grid is not None and grid[1]):
        times = np.union1d([0.0], [] if grid is None else grid[0][grid[0] < tau])
        return times, np.diff(times, append=tau)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    root = (nodes + 1) / 2  # of time over tau: the square puts more nodes early, where curves change fastest
    return tau * root**2, tau * root * weights


def _delta(
    at: Floats,
    values: Floats,
    influences: tuple[Any, ...],
    weight: Floats,
    base: int,
    variance_of: Callable[[Any], Any],
) -> Moments:
    """The moments that follow from the error of the fit. A covariance follows from the variance of a difference."""
    shares = [_scaled(influence, 1 / size) for influence, size in zip(influences, weight, strict=True)]
    with np.errstate(all="ignore"):
        variance = np.array([variance_of(share) for share in shares]).reshape(values.shape)
        apart = np.array([variance_of(total([share, _scaled(shares[base], -1.0)])) for share in shares])
    covariance = (variance + variance[base] - apart.reshape(values.shape)) / 2
    return Moments(at, *np.where(np.isnan(values), np.nan, [values, variance, covariance]))


def _scaled(influence: Any, factor: float) -> Any:
    return tuple(_scaled(part, factor) for part in influence) if isinstance(influence, tuple) else influence * factor


def _plus(found: Moments, more: Floats) -> Moments:
    return found._replace(variance=found.variance + more[0], covariance=found.covariance + more[1])


@dataclass(frozen=True)
class _Deviations:
    """Each row's share in the error of each group's mean, as a sample of the population's."""

    views: list[View]
    predict: Callable[[Block, Floats], Floats]
    points: Floats
    means: Floats
    weight: Floats
    base: int

    def __call__(self, block: Block) -> Floats:
        """(n, groups, m)"""
        found = np.zeros((len(block["weight"]), *self.means.shape))
        for number, view in enumerate(self.views):
            rows, places = view.rows(block)
            share = rows["weight"][:, None] / self.weight[number]
            found[places, number] = share * (self.predict(rows, self.points) - self.means[number])
        return found

    def of_subjects(self, block: Block) -> Floats:
        """`products`, summed over the subjects that a block's rows stand for."""
        parts = (take(block, part) for part in _slices(len(block["weight"]), self.means.size))
        return total(self.products(None, self(part) / np.sqrt(frequency(part))[:, None, None]) for part in parts)

    def by_cluster(self, block: Block) -> Block:
        """The shares, to be added up within clusters."""
        return {"key": block["cluster"], "values": self(block).reshape(-1, self.means.size)}

    def products(self, keys: Ints | None, shares: Floats) -> Floats:
        """The sums of the squares of independent shares, and of their products with the reference's (2, groups, m)."""
        shares = shares.reshape(-1, *self.means.shape)
        return np.array(
            [np.einsum("igm,igm->gm", shares, shares), np.einsum("igm,im->gm", shares, shares[:, self.base])]
        )


def _sampling(
    rows: ModelRows,
    views: list[View],
    predict: Callable[[Block, Floats], Floats],
    points: Floats,
    means: Floats,
    weight: Floats,
    base: int,
) -> Floats:
    """The variances of the means of the predictions, and their covariances with the reference's (2, groups, m)."""
    if not rows.cohort.has("cluster"):
        return rows.blocks.sum(_Deviations(views, predict, points, means, weight, base).of_subjects)
    step, found = max(1, _CLUSTER_VALUES // len(views)), []
    for part in (slice(start, start + step) for start in range(0, len(points), step)):
        deviations = _Deviations(views, predict, points[part], means[:, part], weight, base)
        found.append(RowValues.of(rows.blocks, deviations.by_cluster).sum_by_key(deviations.products))
    return np.concatenate(found, axis=2)
