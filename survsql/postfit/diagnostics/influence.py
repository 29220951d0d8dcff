"""Measures of each subject's influence on any fit, from its score L and the model-based covariance V.

V L approximates how far the estimates would fall without the subject. L includes the subject's sampling weight.
"""

import numpy as np

from survsql.arrays import Floats

KINDS = ("dfbeta", "dfbetas", "displacement", "lmax")
PER_COEFFICIENT = ("dfbeta", "dfbetas")


def influence(kind: str, scores: Floats, covariance: Floats, direction: Floats | None = None) -> Floats:
    """One of `KINDS` for these scores (n, p): (n, p) if it is per coefficient, and otherwise (n, 1).

    "lmax" needs the `direction` from `lmax_direction`. A coefficient with no variance gets NaN.
    """
    if kind == "lmax":
        assert direction is not None
        return np.abs(scores @ direction)[:, None]
    change = scores @ covariance
    if kind == "displacement":
        return np.asarray(np.einsum("ij,ij->i", change, scores))[:, None]
    variance = np.diag(covariance)
    return np.asarray(change / np.where(variance > 0, np.sqrt(variance) if kind == "dfbetas" else 1.0, np.nan))


def lmax_direction(squares: Floats, covariance: Floats) -> Floats:
    """The a (p,) for which L a is the leading unit eigenvector of the n-by-n matrix L V L'.

    `squares` is L'L, over all subjects. With V = C C', the p-by-p matrix C' L'L C has the same eigenvalues.
    """
    scale = np.sqrt(np.diag(covariance))
    units = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    values, vectors = np.linalg.eigh(root.T @ squares @ root)
    with np.errstate(all="ignore"):
        return np.asarray(root @ vectors[:, -1] / np.sqrt(values[-1]))
