"""Terms so nearly collinear that their separate coefficients mean nothing, found from a fit's covariance."""

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.formula.design import Design
from survsql.engine.parallel import single_threaded_blas
from survsql.numerics.linear import inverse

EXTREME = 1e4  # a variance inflation: standard errors are then a hundred times what they would be


@single_threaded_blas()
def near_collinearity(design: Design, covariance: Floats, usable: Bools) -> list[str]:
    """A message about terms that others nearly determine, if any. `covariance` is that of the design's coefficients.

    A term is compared only with those that read other columns of the source. The columns of a spline, the powers of a
    polynomial, and an interaction with its main effects are collinear by construction, and do no harm.
    """
    kept = covariance[np.ix_(usable, usable)]
    if len(design.terms) < 2 or len(kept) < 2 or not np.isfinite(kept).all():
        return []
    information = inverse(kept)
    scale = np.sqrt(np.diag(information))
    correlation = information / np.outer(scale, scale)
    if np.trace(inverse(correlation)) < EXTREME:  # no inflation can exceed the sum of the columns' own
        return []
    sources = {variable.text: set(variable.source_columns) for variable in design.variables}
    reads = {term: set[str]().union(*(sources[text] for text in term)) for term in design.terms}
    terms = [column.term for column, is_usable in zip(design.columns, usable, strict=True) if is_usable]
    found = {}
    for term in dict.fromkeys(terms):
        own = np.array([other == term for other in terms])
        others = np.array([not reads[other] & reads[term] for other in terms])
        if others.any() and (inflation := _inflation(correlation, own, others)) > EXTREME:
            found[design.term_label(term)] = inflation
    if not found:
        return []
    return [
        f"The terms are nearly collinear: the others inflate the variance of {', '.join(found)} up to "
        f"{max(found.values()):.2g} times, so those coefficients cannot be told apart. Drop one of the terms, or "
        "replace it by its difference from another."
    ]


def _inflation(correlation: Floats, own: Bools, others: Bools) -> float:
    """1 / (1 - R²) for the combination of a term's columns that the other columns explain best."""
    within, across = correlation[np.ix_(own, own)], correlation[np.ix_(others, own)]
    left = within - across.T @ inverse(correlation[np.ix_(others, others)]) @ across
    return float(np.abs(np.linalg.eigvals(inverse(left) @ within)).max())
