"""Linear algebra on information and covariance matrices that may be singular."""

from collections.abc import Callable

import numpy as np

from survsql.arrays import Bools, Floats

# A column is dependent when the earlier ones leave less than this share of its sum of squares.
DEPENDENT = 1e-11
_LARGE = 64  # columns, from which a matrix that is far from singular is worth a quicker method


def independent_columns(matrix: Floats, magnitude: Floats | None = None) -> Bools:
    """Which columns of a cross-product matrix are not combinations of earlier ones.

    `magnitude` is its diagonal before anything was subtracted from it, which is what rounding error scales with.
    """
    magnitude = np.diag(matrix) if magnitude is None else magnitude
    if (pivots := _pivots(matrix)) is not None and (pivots > 1e3 * DEPENDENT * np.abs(magnitude)).all():
        return np.ones(len(matrix), bool)
    factor = np.zeros_like(matrix)  # Cholesky's, with a column of zeros for each dependent one
    keep = np.zeros(len(matrix), bool)
    for j in range(len(matrix)):
        left = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if left[0] > DEPENDENT * abs(magnitude[j]):
            keep[j] = True
            factor[j:, j] = left / np.sqrt(left[0])
    return keep


def inverse(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix, with eigenvalues made positive so that it always points uphill."""
    if not len(matrix):
        return matrix.copy()
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    scaled = matrix / np.outer(scale, scale)
    if (pivots := _pivots(scaled)) is not None and pivots.min() > 1e-8:
        plain = np.linalg.inv(scaled)
        if 0 < np.trace(plain) < 1e10:  # so no eigenvalue is near zero
            return np.asarray((plain + plain.T) / np.outer(2 * scale, scale))
    values, vectors = np.linalg.eigh(scaled)
    vectors = vectors / scale[:, None]
    return np.asarray((vectors / np.maximum(np.abs(values), 1e-14)) @ vectors.T)


def _pivots(matrix: Floats) -> Floats | None:
    """What the earlier columns leave of each one's sum of squares, if the matrix is large and positive definite."""
    try:
        return np.diag(np.linalg.cholesky(matrix)) ** 2 if len(matrix) >= _LARGE else None
    except np.linalg.LinAlgError:
        return None


def quadratic_form(vector: Floats, covariance: Floats) -> tuple[float, int]:
    """u' V^-1 u over the independent columns of V, and how many those are: a chi-square statistic and its df."""
    keep = independent_columns(covariance)
    return float(vector[keep] @ inverse(covariance[np.ix_(keep, keep)]) @ vector[keep]), int(keep.sum())


def conjugate_gradients(times: Callable[[Floats], Floats], right: Floats, diagonal: Floats, tolerance: float) -> Floats:
    """Solve H X = `right` (n, k), knowing the positive definite H only through `times` and a rough `diagonal`.

    NaN if the residuals do not fall to `tolerance` times their first size.
    """
    solution, residual = np.zeros_like(right), right.copy()
    direction = residual / diagonal[:, None]
    size = (residual * direction).sum(axis=0)
    goal = tolerance**2 * size
    for _ in range(500):
        if not (going := size > goal).any():
            return solution
        image = times(direction)
        step = np.divide(size, (direction * image).sum(axis=0), out=np.zeros_like(size), where=going)
        solution += step * direction
        residual -= step * image
        image = residual / diagonal[:, None]
        size, before = (residual * image).sum(axis=0), size
        direction = image + np.divide(size, before, out=np.zeros_like(size), where=going) * direction
    return np.full_like(right, np.nan)


def secant_update(covariance: Floats, step: Floats, fall: Floats) -> Floats:
    """An inverse information corrected, as by BFGS, to agree that this step made the score fall by so much."""
    unit = step / (step @ fall)
    half = covariance - np.outer(unit, fall @ covariance)
    return np.asarray(half - np.outer(half @ fall - step, unit))


def covariance_root(covariance: Floats) -> Floats:
    """L, with L L' a covariance that may be singular, or have variances of very different sizes."""
    scale = np.sqrt(np.diag(covariance))
    units = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
