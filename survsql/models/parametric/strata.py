"""A model for log time with a scale of its own in each stratum, as R's `survreg` has with `strata()`.

Within a stratum it is the plain model, with some of the parameters. So the likelihood and the curves are those of the
plain model, a stratum at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.data.formula.variables import level_name
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import Block, take
from survsql.engine.row_values import RowValues
from survsql.errors import DataError
from survsql.fitting.likelihood import Geometry
from survsql.fitting.predictor import Predictor, RowSql
from survsql.fitting.state import FitState
from survsql.models.parametric.contributions import ARRAYS, evaluate_block, expected_events, row_scores
from survsql.models.parametric.families import Family
from survsql.models.parametric.layout import FamilyLayout
from survsql.models.parametric.likelihood import FullLikelihood
from survsql.models.parametric.predictor import FamilyCurves
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import run_starts
from survsql.postfit.prediction.curves import Columns

MOST_STRATA = 200


def with_scales(family: Family, strata: Strata) -> Family:
    """The family with a name for each stratum's scale. It lays out the parameters, and gives no hazards."""
    if family.shapes[:1] != ("log_scale",):
        raise DataError(
            f"strata give each stratum its own scale, and the {family.name} model has none. Use the formula."
        )
    if len(strata) > MOST_STRATA:
        raise DataError(f"There are {len(strata):,} strata; the limit is {MOST_STRATA}. For more, use cox.")
    labels = [", ".join(map("{}={}".format, strata.texts, map(level_name, row))) for row in strata.labels.iter_rows()]
    return replace(family, shapes=(*(f"log_scale:{label}" for label in labels), *family.shapes[1:]))


def places_by_stratum(plain: FamilyLayout, n_strata: int) -> Ints:
    """(strata, plain.size): where each stratum's parameters are among them all."""
    places, scale = np.tile(np.arange(plain.size), (n_strata, 1)), plain.size - plain.n_shapes
    places[:, scale] += np.arange(n_strata)
    places[:, scale + 1 :] += n_strata - 1
    return places


@dataclass(frozen=True)
class StratifiedLikelihood(FullLikelihood):
    """`places` has a row for each stratum of these rows, which need not be all of the model's."""

    plain: FullLikelihood
    places: Ints

    def evaluate(self, parameters: Floats, wanted: Bools | None = None, *, curved: bool = True) -> Evaluation:
        wanted = np.ones(len(parameters), bool) if wanted is None else wanted
        return self.rows.blocks.sum(partial(_evaluate, self.plain.layout, self.places, parameters, wanted, curved))

    def score(self, parameters: Floats, wanted: Bools) -> Floats:
        return self.evaluate(parameters, wanted, curved=False).score

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        """The scale of a stratum that has no rows here is aliased."""
        whole = super().geometry(point, wanted)
        present = np.isin(np.arange(len(point)), self.places[self._has_rows])
        return whole._replace(products=whole.products * present)

    def starts(self, asked: Bools) -> list[Floats]:
        starts = self.plain.starts(np.asarray(asked[self.places].any(axis=0)))
        found = np.zeros((len(starts), len(asked)))
        found[:, self.places] = np.array(starts)[:, None]
        return list(found)

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.rows.blocks, partial(_row_scores, self.plain.layout, self.places, parameters))

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.rows.blocks, partial(_row_events, self.plain.layout, self.places, parameters))

    def curvature_rate(self, parameters: Floats, information: Floats, mask: Bools) -> float:
        return math.inf

    @cached_property
    def _has_rows(self) -> Bools:
        return np.asarray(self.rows.blocks.sum(partial(_count_rows, len(self.places))) > 0)


@dataclass(frozen=True)
class StratifiedCurves(Predictor):
    """The plain model's curves in each stratum, and the covariance of all the parameters."""

    has_steps = False

    labels: Strata
    curves: list[FamilyCurves]
    places: Ints
    covariance: Floats

    @classmethod
    def of(cls, state: FitState, family: Family, strata: Strata) -> Self:
        """The curves of a fit."""
        whole = FamilyCurves.of(state, family)
        places = places_by_stratum(whole.layout, len(strata))
        curves = [
            replace(whole, estimate=whole.estimate[at], covariance=whole.covariance[np.ix_(at, at)]) for at in places
        ]
        return cls(strata, curves, places, whole.covariance)

    @property
    def strata(self) -> Strata:
        return self.labels

    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        return self._gathered(block, lambda curves, rows: {"H": curves.cumulative_hazard(rows, times)})["H"]

    def with_errors(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        return self._pair(block, lambda curves, rows: curves.with_errors(rows, times))

    def influence(self, block: Block, times: Floats, weights: Floats) -> Floats:
        sums = np.zeros((len(times), len(self.covariance)))
        for code, rows in _by_stratum(block):
            sums[:, self.places[code]] += self.curves[code].influence(take(block, rows), times, weights[rows])
        return sums

    def variance(self, influence: Floats, times: Floats) -> Floats:
        return np.asarray(np.maximum(np.einsum("ij,ij->i", influence @ self.covariance, influence), 0))

    def hazard(self, block: Block, times: Floats, z: float) -> Columns:
        """As `FamilyCurves.hazard`."""
        return self._gathered(block, lambda curves, rows: curves.hazard(rows, times, z))

    def quantiles(self, block: Block, probs: Floats, z: float, conf_type: str) -> Columns:
        return self._gathered(block, lambda curves, rows: curves.quantiles(rows, probs, z, conf_type))

    def areas(self, block: Block, taus: Floats) -> tuple[Floats, Floats]:
        return self._pair(block, lambda curves, rows: curves.areas(rows, taus))

    def survival_sql(self, time: float, sql: RowSql) -> str:
        return sql.by_stratum(self.labels, [curves.survival_sql(time, sql) for curves in self.curves])

    def _pair(self, block: Block, of: Callable[[FamilyCurves, Block], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        found = self._gathered(block, lambda curves, rows: dict(zip(("value", "error"), of(curves, rows), strict=True)))
        return found["value"], found["error"]

    def _gathered(self, block: Block, of: Callable[[FamilyCurves, Block], Columns]) -> Columns:
        found: Columns = {}
        for code, rows in list(_by_stratum(block)) or [(0, np.zeros(0, np.intp))]:
            for name, values in of(self.curves[code], take(block, rows)).items():
                found.setdefault(name, np.empty((len(block["x"]), values.shape[1])))[rows] = values
        return found


def _by_stratum(block: Block) -> Iterator[tuple[int, Ints]]:
    order = np.argsort(block["stratum"], kind="stable")
    starts = run_starts(block["stratum"][order])
    return zip(block["stratum"][order[starts]].tolist(), np.split(order, starts[1:]), strict=False)


def _own(block: Block, rows: Ints) -> Block:
    return {name: block[name].take(rows, axis=0) for name in ARRAYS if name in block}


def _count_rows(n_strata: int, block: Block) -> Ints:
    return np.bincount(block["stratum"], minlength=n_strata)


def _evaluate(
    layout: FamilyLayout, places: Ints, parameters: Floats, wanted: Bools, curved: bool, block: Block
) -> Evaluation:
    loglik, score, information = 0.0, np.zeros(len(parameters)), np.zeros((len(parameters),) * 2)
    for code, rows in _by_stratum(block):
        at = places[code]
        found = evaluate_block(_own(block, rows), layout, parameters[at], wanted[at], curved=curved)
        loglik += found.loglik
        score[at] += found.score
        information[np.ix_(at, at)] += found.information
    return Evaluation(loglik, score, information)


def _row_scores(layout: FamilyLayout, places: Ints, parameters: Floats, block: Block) -> Floats:
    scores = np.zeros((len(block["x"]), len(parameters)))
    for code, rows in _by_stratum(block):
        scores[np.ix_(rows, places[code])] = row_scores(_own(block, rows), layout, parameters[places[code]])
    return scores


def _row_events(layout: FamilyLayout, places: Ints, parameters: Floats, block: Block) -> Floats:
    expected = np.empty(len(block["x"]))
    for code, rows in _by_stratum(block):
        expected[rows] = expected_events(_own(block, rows), layout, parameters[places[code]])
    return np.column_stack([block["event"], expected])
