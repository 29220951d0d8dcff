"""Polynomials that are orthogonal over a cohort's rows, as R's `poly` makes them."""

import math
from collections.abc import Sequence

import numpy as np

from survsql.data.cohort import Cohort
from survsql.engine.quoting import literal


def recurrence(cohort: Cohort, field: str, degree: int) -> tuple[list[float], list[float]]:
    """The constants of P[k+1] = (x - alpha[k]) P[k] - (norm[k] / norm[k-1]) P[k-1], from P[0] = 1.

    norm[k] is the sum of P[k]^2, and alpha[k] the mean of x weighted by P[k]^2; frequency weights count. Each degree
    takes one pass over the rows. The lists end early if the field has too few distinct values.
    """
    alpha: list[float] = []
    norm: list[float] = []
    for k in range(degree + 1):
        square, centre = f"weight * pow({monic(field, alpha, norm)}, 2)", alpha[0] if k else 0.0
        sums = f"SELECT 0 AS k, fsum({square}) AS norm, fsum({square} * ({field} - {literal(centre)})) AS moment"
        table = cohort.summarise("moments", f"{sums} FROM cohort", ["k"])
        ((total, moment),) = cohort.session.rows(f"SELECT norm, moment FROM {table}")
        noise = 0 if k == 0 else norm[-1] * ((1e-14 * centre) ** 2 + (1e-20 * norm[1] / norm[0] if k > 1 else 0))
        if not noise < total < math.inf:
            break
        alpha.append(centre + moment / total)
        norm.append(total)
    return alpha[:degree], norm


def monic(value: str, alpha: Sequence[float], norm: Sequence[float]) -> str:
    """SQL for the polynomial of degree `len(alpha)`, as a product over its roots: those of its Jacobi matrix."""
    if not alpha:
        return "1"
    beside = np.sqrt(np.divide(norm[1 : len(alpha)], norm[: len(alpha) - 1]))
    roots = alpha[0] + np.linalg.eigvalsh(np.diag(np.subtract(alpha, alpha[0])) + np.diag(beside, -1))
    return " * ".join(f"({value} - {literal(root)})" for root in roots)
