"""Sums in SQL that have the same digits in whatever order DuckDB's threads add the rows."""

import math

from survsql.data.cohort import Cohort
from survsql.engine.quoting import literal

_BITS = 120  # of the 127 in a HUGEINT; the rest are a margin for the bound


def exact_sum(term: str, bound: float) -> str:
    """SQL for a sum, added as whole multiples of about 1e-36 of `bound`. That is at least the sum of |term|."""
    if not 1e-200 < bound < 1e200:
        return f"fsum({term})"
    scale = literal(2.0 ** (_BITS - math.ceil(math.log2(1.1 * bound))))  # 1.1: a bound is often a power of 2
    return f"(sum((({term}) * {scale})::HUGEINT)::DOUBLE / {scale})"


def weighted_sum(cohort: Cohort, term: str = "1", largest: float = 1) -> str:
    """SQL for the sum of `weight` times a term of at most `largest`, which adds up exactly if nothing is weighted."""
    weighted = f"weight * ({term})"
    return exact_sum(weighted, cohort.tally.n * largest) if cohort.has("frequency") else f"sum({weighted})"
