"""How a design's columns depend on one another, and on those of a smaller model."""

from dataclasses import replace
from functools import partial

import numpy as np

from survsql.arrays import Floats
from survsql.data.model_rows import ModelRows, load_rows
from survsql.engine.blocks import Block
from survsql.errors import DataError
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.sums import cross_product
from survsql.postfit.fit import Fit
from survsql.postfit.inference.hypotheses import Hypothesis, all_zero

NOT_NESTED = "The fit given as `against` is not a special case of this one"


def inflation_factors(fit: Fit) -> Floats:
    """1 / (1 - R²) of each design column on the others; NaN for an aliased one."""
    with fit._reopen() as cohort:
        cohort.collapse()
        rows = load_rows(cohort, [column.sql for column in fit._design.columns])
        fit._check_unchanged(rows)
        products = _centred_products(rows)
    kept = independent_columns(products) & fit._maximum.free[list(fit._design_parameters)]
    factors = np.full(len(kept), np.nan)
    factors[kept] = np.diag(inverse(products[np.ix_(kept, kept)])) * np.diag(products)[kept]
    return factors


def nested_hypothesis(fit: Fit, smaller: Fit) -> Hypothesis:
    """What must hold of a fit's parameters to give a smaller model. The caller checks that the likelihoods agree."""
    from scipy.linalg import null_space

    if not isinstance(smaller, Fit):
        raise DataError(f"against must be a fitted model; got a {type(smaller).__name__}.")
    ours, theirs = fit._fingerprint, smaller._fingerprint
    if ours is None or theirs is None:
        raise DataError("This needs the rows that the models were fitted to, and a saved model has none.")
    if ours.outcomes != theirs.outcomes:
        raise DataError(
            f"The two models were fitted to different rows (n = {fit.n:,.12g} and {smaller.n:,.12g}), or with "
            "different times, strata, weights, offsets or clusters. If missing covariates dropped rows from one, "
            "name the terms to test instead: tests(terms) refits on the same rows."
        )
    free = fit._maximum.free
    estimated = {name for name, is_free in zip(smaller._names, smaller._maximum.free, strict=True) if is_free}
    shared = free & np.array([name in estimated for name in fit._names], bool)
    same_coding = {v.text: v for v in fit._design.variables}
    if shared.sum() == len(estimated) and all(same_coding.get(v.text) == v for v in smaller._design.variables):
        return all_zero(~shared, free)
    # The columns differ, as for a straight line within a spline: write the smaller model's in terms of ours.
    shared[list(fit._design_parameters)] = False
    slopes = _slopes(fit, smaller)
    basis = np.zeros((len(free), slopes.shape[1]))
    basis[list(fit._design_parameters)] = slopes
    basis = np.hstack([basis, np.eye(len(free))[:, shared]])
    units = np.sqrt(np.diag(fit._maximum.covariance))[free]
    standard = basis[free] / units[:, None]
    across = null_space((standard / np.linalg.norm(standard, axis=0)).T).T
    constraints = np.zeros((len(across), len(free)))
    constraints[:, free] = np.where(np.abs(across) > 1e-12, across, 0.0) / units
    return Hypothesis(basis, constraints)


def _slopes(fit: Fit, smaller: Fit) -> Floats:
    """The regression (p, k) of the smaller model's columns on the fit's, which must leave no residual."""
    other = replace(smaller._design, stem="nested")
    theirs = [c.sql for c, j in zip(other.columns, smaller._design_parameters, strict=True) if smaller._maximum.free[j]]
    with fit._reopen() as cohort:
        cohort.add(*other.fields(cohort.columns))
        cohort.collapse()
        products = _centred_products(load_rows(cohort, [column.sql for column in fit._design.columns] + theirs))
    p = len(fit._design.columns)
    ours = np.flatnonzero(fit._maximum.free[list(fit._design_parameters)])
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
