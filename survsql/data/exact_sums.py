"""Sums in SQL that have the same digits in whatever order DuckDB's threads add the rows."""

import math

from survsql.data.cohort import Cohort
from survsql.engine.quoting import literal

_BITS = 120  # of the 127 in a HUGEINT; the rest are a margin for the bound


def exact_sum(term: str, bound: float) -> str:
    """SQL for a sum, added as whole multiples of about 1e-36 of `bound`. That is at least the sum of |term|."""
    if not (scale := exact_scale(bound)):
        return f"fsum({term})"
    return f"(sum((({term}) * {literal(scale)})::HUGEINT)::DOUBLE / {literal(scale)})"


def exact_scale(bound: float) -> float:
    """The power of 2 by which such terms are multiplied; 0 if there is none."""
    if not 1e-200 < bound < 1e200:
        return 0.0
    return 2.0 ** (_BITS - math.ceil(math.log2(1.1 * bound)))  # 1.1: a bound is often a power of 2


def weighted_sum(cohort: Cohort, term: str = "1", largest: float = 1) -> str:
    """SQL for the sum of `weight` times a term of at most `largest`, which adds up exactly if nothing is weighted."""
    weighted = f"weight * ({term})"
    return exact_sum(weighted, cohort.tally.n * largest) if cohort.has("frequency") else f"sum({weighted})"
