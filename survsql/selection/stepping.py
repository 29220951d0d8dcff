"""Stepwise, forward and backward selection."""

import polars as pl

from survsql.data.fields import Names
from survsql.errors import DataError, check_choice
from survsql.fitting.state import FitState
from survsql.postfit.fit import Fit
from survsql.results import Table, nan_to_null, result
from survsql.selection.prepared import selectable
from survsql.selection.repeating import repeatable
from survsql.selection.search import (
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


@result
class Stepwise(Selection):
    """A stepwise search. The table has `step, action, term, statistic, df, p_value, change, loglik, reason`."""

    _full: FitState
    _candidates: Candidates
    _method: str
    _kept: Chosen
    _path: tuple[Chosen, ...]

    def candidates(self) -> Table:
        """After each step, the test of every term that was free to move. It reads the rows again, and fits them all.

        Examples
        --------
        >>> found = ss.selection.stepwise(ss.cox(trial, "weeks", "relapsed", "arm"))
        >>> found.candidates().table.select("step", "term", "in_model").rows()
        [(0, 'arm', False), (1, 'arm', True)]
        """
        rows, terms = [], self._candidates
        with searching(self._full, terms, self._method) as search:
            for step, model in enumerate(self._path):
                search.start(model, "")
                movable = frozenset(terms.entering(model) + terms.leaving(model, self._kept))
                rows += [(step, name, name in model, *cells(search.test(name))) for name in terms.ordered(movable)]
        schema = {"step": pl.Int64, "term": pl.String, "in_model": pl.Boolean, **TEST_COLUMNS}
        table = nan_to_null(pl.DataFrame(rows, schema, orient="row"))
        return Table(_table=table, _name=f"Tests at each step ({self._method})", _tally=self._tally, sql=self.sql)


@repeatable
def stepwise(
    fit: Fit,
    *,
    direction: str = "both",
    method: str | None = None,
    p_enter: float = 0.15,
    p_remove: float | None = None,
    p_global: float | None = None,
    keep: Names = None,
    together: Together = None,
) -> Stepwise:
    """Choose among the terms of a fit, one step at a time.

    Parameters
    ----------
    fit
        The full model, from any function that fits one by likelihood. Every candidate is fitted to its rows.
    direction
        "forward" only adds terms, and "backward" only removes them from the full model. "both" starts as "forward"
        does, and before each addition removes any term that has become weak.
    method
        "likelihood-ratio", "wald" or "score". The default is the first or, with a robust variance, Wald's.
    p_enter, p_remove
        A term enters below the first and leaves above the second, which is by default 0.05 higher.
    p_global
        Going backward, first test all the candidates at once, and choose none unless p is below this.
    keep
        Terms that are in every model, by their names in `fit.terms`.
    together
        Terms that move as one, under a name: `{"age": ["age", "log(age)"]}`. A factor or a spline always does.

    Examples
    --------
    >>> found = ss.selection.stepwise(ss.cox(trial, "weeks", "relapsed", "arm"))
    >>> found.terms, found.table["action"].to_list()
    (['arm'], ['start', 'enter', 'stop'])
    """
    state = selectable(fit)
    method = chosen_method(state, method)
    check_choice("direction", direction, ("both", "forward", "backward"))
    check_level("p_enter", p_enter)
    p_remove = min(round(p_enter + 0.05, 12), 1.0) if p_remove is None else p_remove
    check_level("p_remove", p_remove)
    if direction == "both" and p_remove < p_enter:
        raise DataError(f"p_remove ({p_remove:g}) is below p_enter ({p_enter:g}): a term could enter only to leave.")
    if p_global is not None:
        check_level("p_global", p_global)
        if direction != "backward":
            raise DataError("p_global is for direction='backward'.")
    candidates = Candidates.of(state.design, together)
    kept = candidates.named("keep", keep)
    with searching(state, candidates, method) as search:
        if direction == "backward":
            path = _backward(search, kept, p_remove, p_global)
        else:
            path = _forward(search, kept, p_enter, p_remove if direction == "both" else None)
        outcome = search.outcome(f"{'Stepwise' if direction == 'both' else direction.title()} selection ({method})")
    return Stepwise(
        **warned(outcome), _full=state, _candidates=candidates, _method=method, _kept=kept, _path=tuple(path)
    )


def _forward(search: Search, kept: Chosen, p_enter: float, p_remove: float | None) -> list[Chosen]:
    search.start(kept, "the terms to keep" if kept else "no terms")
    path = [kept]
    while path.count(search.model) == 1:
        if p_remove is None or not search.prune(kept, p_remove):
            found = search.strongest(search.candidates.entering(search.model), p_enter)
            if found is None:
                search.record("stop", None, None, f"no term is left with p below {p_enter:g}")
                return path
            search.move(*found, f"the smallest p, and below {p_enter:g}")
        path.append(search.model)
    search.record("stop", None, None, "this model came before, so the steps would repeat")
    return path


def _backward(search: Search, kept: Chosen, p_remove: float, p_global: float | None) -> list[Chosen]:
    search.start(search.candidates.everything, "the full model")
    path = [search.model]
    if p_global is not None:
        overall = search.compare(kept, search.model)
        if overall.df and overall.p_value is None:
            raise DataError(f"The {search.method} test of all the terms is undefined. Use the likelihood ratio.")
        if (overall.p_value or 0.0) >= p_global:
            search.maximum(kept)
            search.model = kept
            search.record("stop", None, overall, f"all the terms together have p above {p_global:g}")
            return [*path, kept]
    while search.prune(kept, p_remove):
        path.append(search.model)
    search.record("stop", None, None, f"no term that may leave has p above {p_remove:g}")
    return path
