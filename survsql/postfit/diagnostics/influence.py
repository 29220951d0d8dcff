"""Measures of each subject's influence on any fit, from its score L and the model-based covariance V.

V L approximates how far the estimates would fall without the subject. L includes the subject's sampling weight.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql.arrays import Floats
from survsql.numerics.linear import covariance_root

KINDS = ("dfbeta", "dfbetas", "displacement", "lmax")


@dataclass(frozen=True)
class Influence:
    """One of `KINDS`, as a function of scores. A coefficient with no variance gets NaN."""

    kind: str
    matrix: Floats  # what the scores are multiplied by

    @classmethod
    def of(cls, kind: str, covariance: Floats, to_given: Floats, squares: Floats | None) -> Self:
        """`to_given` takes these parameters to the coefficients as reported. Only "lmax" needs `squares`, L'L."""
        if squares is not None:
            return cls(kind, _lmax_direction(squares, covariance)[:, None])
        if kind == "displacement":
            return cls(kind, covariance)
        variance = np.diag(to_given @ covariance @ to_given.T)
        with np.errstate(invalid="ignore"):
            units = np.where(variance > 0, np.sqrt(variance) if kind == "dfbetas" else 1.0, np.nan)
        return cls(kind, covariance @ to_given.T / units)

    def __call__(self, scores: Floats, to_working: Floats) -> Floats:
        """(n, p) if it is per coefficient, and otherwise (n, 1). `to_working` takes the scores to these parameters."""
        scores = scores @ to_working
        change = scores @ self.matrix
        if self.kind == "displacement":
            return np.asarray(np.einsum("ij,ij->i", change, scores))[:, None]
        return np.abs(change) if self.kind == "lmax" else change


def _lmax_direction(squares: Floats, covariance: Floats) -> Floats:
    """The a (p,) for which L a is the leading unit eigenvector of the n-by-n matrix L V L'.

    `squares` is L'L, over all subjects. With V = C C', the p-by-p matrix C' L'L C has the same eigenvalues.
    """
    root = covariance_root(covariance)
    values, vectors = np.linalg.eigh(root.T @ squares @ root)
    with np.errstate(all="ignore"):
        return np.asarray(root @ vectors[:, -1] / np.sqrt(values[-1]))
