"""How a design's columns depend on one another, and on those of a smaller model."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from survsql.arrays import Floats
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.errors import DataError
from survsql.fitting.state import FitState
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.sums import cross_product
from survsql.postfit.inference.hypotheses import Hypothesis, all_zero

NOT_NESTED = "The fit given as `against` is not a special case of this one"


def inflation_factors(fit: FitState) -> Floats:
    """1 / (1 - R²) of each design column on the others; NaN for an aliased one."""
    with fit.rows([column.sql for column in fit.design.columns]) as rows:
        products = _centred_products(rows)
    kept = independent_columns(products) & fit.maximum.free[fit.slopes]
    factors = np.full(len(kept), np.nan)
    factors[kept] = np.diag(inverse(products[np.ix_(kept, kept)])) * np.diag(products)[kept]
    return factors


def nested_hypothesis(fit: FitState, smaller: FitState) -> Hypothesis:
    """What must hold of a fit's parameters to give a smaller model. The caller checks that the likelihoods agree."""
    from scipy.linalg import null_space

    for each in (fit, smaller):
        each.require("against", "A test against another fit")
    ours, theirs = fit.fingerprint, smaller.fingerprint
    if ours is None or theirs is None:
        raise DataError("This needs the rows that the models were fitted to, and a saved model has none.")
    if ours.outcomes != theirs.outcomes:
        raise DataError(
            f"The two models were fitted to different rows (n = {fit.tally.n:,.12g} and {smaller.tally.n:,.12g}), "
            "or with "
            "different times, strata, weights, offsets or clusters. If missing covariates dropped rows from one, "
            "name the terms to test instead: tests(terms) refits on the same rows."
        )
    free = fit.maximum.free
    estimated = {name for name, is_free in zip(smaller.names, smaller.maximum.free, strict=True) if is_free}
    shared = free & np.array([name in estimated for name in fit.names], bool)
    same_coding = {v.text: v for v in fit.design.variables}
    if shared.sum() == len(estimated) and all(same_coding.get(v.text) == v for v in smaller.design.variables):
        return all_zero(~shared, free)
    # The columns differ, as for a straight line within a spline: write the smaller model's in terms of ours.
    shared[fit.slopes] = False
    slopes = _slopes(fit, smaller)
    basis = np.zeros((len(free), slopes.shape[1]))
    basis[fit.slopes] = slopes
    basis = np.hstack([basis, np.eye(len(free))[:, shared]])
    units = np.sqrt(np.diag(fit.maximum.covariance))[free]
    standard = basis[free] / units[:, None]
    across = null_space((standard / np.linalg.norm(standard, axis=0)).T).T
    constraints = np.zeros((len(across), len(free)))
    constraints[:, free] = np.where(np.abs(across) > 1e-12, across, 0.0) / units
    return Hypothesis(basis, constraints)


def _slopes(fit: FitState, smaller: FitState) -> Floats:
    """The regression (p, k) of the smaller model's columns on the fit's, which must leave no residual."""
    other = replace(smaller.design, stem="nested")
    theirs = [column.sql for column in compress(other.columns, smaller.maximum.free[smaller.slopes])]
    with fit.reopened() as cohort:
        cohort.add(*other.fields(cohort.columns))
        cohort.collapse()
        products = _centred_products(load_rows(cohort, [column.sql for column in fit.design.columns] + theirs))
    p = len(fit.design.columns)
    ours = np.flatnonzero(fit.maximum.free[fit.slopes])
    slopes = np.zeros((p, len(theirs)))
    slopes[ours] = inverse(products[np.ix_(ours, ours)]) @ products[ours, p:]
    squares = np.diag(products)[p:]
    if (squares - (slopes * products[:p, p:]).sum(axis=0) > 1e-9 * squares).any():
        raise DataError(f"{NOT_NESTED}: it has a term that this one lacks. Call tests on the larger fit.")
    return slopes


def _centred_products(rows: ModelRows) -> Floats:
    return rows.blocks.sum(partial(_block_products, mean=rows.means - rows.centre))


def _block_products(block: Block, mean: Floats) -> Floats:
    return cross_product(block["x"] - mean, block["weight"])
