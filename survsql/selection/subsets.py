"""Best subsets: by Mallows' C from score or Wald statistics, which takes no fits, or by likelihood ratio."""

import math

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.data.fields import Names
from survsql.errors import DataError
from survsql.numerics.linear import independent_columns, inverse
from survsql.postfit.fit import Fit
from survsql.selection.models import ChiSquare
from survsql.selection.prepared import selectable
from survsql.selection.repeating import repeatable
from survsql.selection.search import (
    LIKELIHOOD_RATIO,
    TEST_COLUMNS,
    Search,
    Selection,
    cells,
    check_level,
    chosen_method,
    searching,
    warned,
)
from survsql.selection.terms import Candidates, Chosen, Together

MOST_TERMS = 20  # about a million subsets
MOST_FITTED_TERMS = 12  # by likelihood ratio, where each subset is a fit
_VALUES_AT_ONCE = 2**20
_COLUMNS = {
    "rank": pl.Int64,
    "terms": pl.String,
    "n_terms": pl.Int64,
    **TEST_COLUMNS,
    **{f"omitted_{name}": kind for name, kind in TEST_COLUMNS.items()},
    "mallows_c": pl.Float64,
    "chosen": pl.Boolean,
}


@repeatable
def best_subsets(
    fit: Fit,
    *,
    method: str | None = None,
    best: int = 5,
    per_size: bool = False,
    p_global: float | None = None,
    keep: Names = None,
    together: Together = None,
) -> Selection:
    """Rank every subset of a fit's terms, and choose the first.

    A row of the table has a subset's test against the model with only `keep`; the test, `omitted_*`, of the q columns
    that it leaves out of the full model's p; and Mallows' C, which is that statistic + p - 2q.

    Parameters
    ----------
    method
        "score" (the default) and "wald" (the default with a robust variance) rank by C. "likelihood-ratio" fits
        every subset, and ranks by its p-value.
    best, per_size
        How many subsets to list: in all, or of each number of terms.
    p_global
        By likelihood ratio, choose no terms unless the best subset's p-value is below this. The default is 0.05.
    keep, together
        As for `stepwise`.

    Examples
    --------
    >>> found = ss.selection.best_subsets(ss.cox(trial, "weeks", "relapsed", "arm"))
    >>> found.table.select("terms", pl.col("mallows_c").round(2)).rows()
    [('arm', 1.0), ('1', 16.25)]
    """
    state = selectable(fit)
    method = chosen_method(state, "score" if method is None and state.robust is None else method)
    if isinstance(best, bool) or not isinstance(best, int) or best < 1:
        raise DataError(f"best must be a whole number, 1 or more; got {best!r}.")
    if p_global is not None and method != LIKELIHOOD_RATIO:
        raise DataError("p_global is for method='likelihood-ratio'.")
    check_level("p_global", p_global := 0.05 if p_global is None else p_global)
    candidates = Candidates.of(state.design, together)
    kept = candidates.named("keep", keep)
    names = candidates.ordered(candidates.everything - kept)
    _check_size(len(names), method)
    subsets = _subsets(candidates, names)

    def model(i: int) -> Chosen:
        return kept.union(name for name, present in zip(names, subsets[i], strict=True) if present)

    with searching(state, candidates, method) as search:
        if method == LIKELIHOOD_RATIO:
            tests = _by_fitting(search, [model(i) for i in range(len(subsets))])
        else:
            tests = _by_algebra(search, kept, names, subsets)
        statistic, df, omitted, q = tests
        mallows = omitted + search.maximum(candidates.everything).free[~search.models.prepared.constants].sum() - 2 * q
        if method == LIKELIHOOD_RATIO:
            log_p = np.nan_to_num([ChiSquare(s, int(k)).log_p for s, k in zip(statistic, df, strict=True)])
            order = np.lexsort([subsets.sum(axis=1), log_p.round(8)])
            winner = int(order[0]) if log_p[order[0]] < math.log(p_global) else 0
        else:
            order = np.argsort(mallows, kind="stable")
            winner = int(order[0])
        sizes = subsets.sum(axis=1)[order] * per_size
        places = np.concatenate([np.flatnonzero(sizes == size)[:best] for size in np.unique(sizes)])
        rows = [
            (
                place + 1,
                " + ".join(candidates.ordered(model(i))) or "1",
                len(model(i)),
                *cells(ChiSquare(statistic[i], int(df[i]))),
                *cells(ChiSquare(omitted[i], int(q[i]))),
                mallows[i],
                i == winner,
            )
            for place in np.union1d(places, np.flatnonzero(order == winner)).tolist()
            for i in [int(order[place])]
        ]
        search.maximum(model(winner))
        search.model = model(winner)
        title = f"Best of {len(subsets):,} subsets ({method})"
        outcome = search.outcome(title, pl.DataFrame(rows, _COLUMNS, orient="row"))
    return Selection(**warned(outcome))


def _check_size(n_terms: int, method: str) -> None:
    most = MOST_FITTED_TERMS if method == LIKELIHOOD_RATIO else MOST_TERMS
    if n_terms > most:
        raise DataError(
            f"{n_terms} terms have up to 2^{n_terms} subsets; the limit by {method} is {most} terms, or {2**most:,} "
            "subsets. Name some in keep or together, or use stepwise."
        )


def _subsets(candidates: Candidates, names: list[str]) -> Bools:
    """(subsets, names): those that respect the hierarchy. The first is empty, and the last is full."""
    codes = np.arange(2 ** len(names), dtype=np.int32)
    for i, name in enumerate(names):
        needed = sum(1 << j for j, other in enumerate(names) if other in candidates.needs[name])
        codes = codes[((codes >> i) & 1 == 0) | (codes & needed == needed)]
    bits = np.unpackbits(codes.astype("<u4").view(np.uint8).reshape(-1, 4), axis=1, bitorder="little")
    return bits[:, : len(names)].astype(bool)


def _by_fitting(search: Search, models: list[Chosen]) -> Floats:
    """(4, subsets): the statistic and df of each subset, and of what it leaves out."""
    search.model = models[-1]
    return np.array([[*search.compare(models[0], model), *search.compare(model, models[-1])] for model in models]).T


def _by_algebra(search: Search, kept: Chosen, names: list[str], subsets: Bools) -> Floats:
    """The same from one vector and its covariance: the score with only `kept` fitted, or the full model's estimates."""
    candidates, models = search.candidates, search.models
    full, base = search.maximum(candidates.everything), search.mask(kept)
    if not full.free[~base].all() or (search.method == "wald" and not full.converged):
        raise DataError(
            f"Subsets cannot be ranked by {search.method} statistics while the full model has a coefficient that is "
            "aliased or infinite. Drop that term, or use method='likelihood-ratio'."
        )
    owner = {j: i for i, name in enumerate(names) for j in candidates.columns([name])}
    present = subsets[:, np.array([owner[j] for j in sorted(owner)], int)]
    if search.method == "wald":
        search.model = candidates.everything
        vector, matrix = full.estimate[~base], models.variance(search.mask(search.model))[np.ix_(~base, ~base)]
    else:
        search.model = kept
        fitted, (_, score, information) = models.maximum(base).free, models.evaluation(base)
        slopes = information[np.ix_(~base, fitted)] @ inverse(information[np.ix_(fitted, fitted)])
        vector = score[~base] - slopes @ score[fitted]
        matrix = information[np.ix_(~base, ~base)] - slopes @ information[np.ix_(fitted, ~base)]
    if not independent_columns(matrix).all():
        other = "Use fewer terms." if models.prepared.state.robust is not None else "Use another method."
        raise DataError(f"The {search.method} statistic of all the terms together is undefined. {other}")
    forms = _quadratic_forms(vector, matrix, ~present if search.method == "wald" else present)
    omitted = forms if search.method == "wald" else np.maximum(forms[-1] - forms, 0)
    return np.array([np.maximum(omitted[0] - omitted, 0), present.sum(axis=1), omitted, (~present).sum(axis=1)])


def _quadratic_forms(vector: Floats, matrix: Floats, chosen: Bools) -> Floats:
    """u' V^-1 u over each row's chosen columns. Rows with equally many are solved at once."""
    scale = np.sqrt(np.diag(matrix))
    vector, matrix = vector / scale, matrix / np.outer(scale, scale)
    forms, sizes = np.zeros(len(chosen)), chosen.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        for part in np.array_split(rows, min(len(rows), len(rows) * size**2 // _VALUES_AT_ONCE + 1)):
            columns = np.nonzero(chosen[part])[1].reshape(len(part), size)
            solved = np.linalg.solve(matrix[columns[:, :, None], columns[:, None, :]], vector[columns][:, :, None])
            forms[part] = (solved[:, :, 0] * vector[columns]).sum(axis=1)
    return forms
