"""Screens that test each candidate singly: terms alone, and products added to a model."""

import itertools
from dataclasses import replace

import numpy as np
import polars as pl

from survsql.data.fields import Names
from survsql.data.formula.terms import Term
from survsql.errors import DataError
from survsql.postfit.fit import Fit
from survsql.postfit.inference.tables import wald_table
from survsql.selection.models import ChiSquare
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
from survsql.selection.terms import Candidates, Chosen, Together, listed


@repeatable
def univariable(
    fit: Fit, *, method: str | None = None, p_enter: float = 0.25, keep: Names = None, together: Together = None
) -> Selection:
    """Test each term of a fit on its own, and choose those with p below `p_enter`.

    An interaction or a power is tested with its lower-order terms in the model, and brings them in if it is chosen.
    The table has a row for each term, with an estimate if it has one column. The arguments are as for `stepwise`.

    Examples
    --------
    >>> ss.selection.univariable(ss.cox(trial, "weeks", "relapsed", "arm")).table["statistic"].round(2).to_list()
    [16.35]
    """
    state = selectable(fit)
    method = chosen_method(state, method)
    check_level("p_enter", p_enter)
    candidates = Candidates.of(state.design, together)
    kept, names = candidates.named("keep", keep), list(candidates.members)
    with searching(state, candidates, method) as search:
        tests = {name: search.test(name, candidates.needs[name]) for name in names}
        coef, std_err = np.array([_estimate(search, name) for name in names]).reshape(-1, 2).T
        passed = [name for name in names if is_below(tests[name], p_enter)]
        search.model = candidates.completed(passed) | kept
        reasons = dict.fromkeys(search.model, "a chosen term needs it") | dict.fromkeys(kept, "kept")
        reasons |= dict.fromkeys(passed, f"p below {p_enter:g}")
        rows = [
            (*cells(tests[name]), name in reasons, reasons.get(name) or _failure(tests[name], p_enter))
            for name in names
        ]
        verdicts = pl.DataFrame(rows, {**TEST_COLUMNS, "chosen": pl.Boolean, "reason": pl.String}, orient="row")
        table = wald_table(state, names, coef, std_err).drop("z", "p_value").hstack(verdicts)
        outcome = search.outcome(f"Univariable screen ({method})", table)
    return Selection(**warned(outcome))


@repeatable
def interactions(
    fit: Fit, *, among: Names = None, method: str | None = None, p_enter: float = 0.05, together: Together = None
) -> Selection:
    """Test each product of two main effects, add together those with p below `p_enter`, then prune them.

    The fit's own terms all stay. Two functions of one column
    are not paired. The other arguments are as for `stepwise`.

    Parameters
    ----------
    among
        The main effects to pair. By default, all.

    Examples
    --------
    >>> rows = trial.with_columns(half=pl.int_range(42) % 2)
    >>> found = ss.selection.interactions(ss.cox(rows, "weeks", "relapsed", "arm + half"))
    >>> found.table.filter(action="screen")["term"].to_list(), found.terms
    (['arm:half'], ['arm', 'half'])
    """
    state = selectable(fit)
    method = chosen_method(state, method)
    check_level("p_enter", p_enter)
    own = Candidates.of(state.design, together)
    products = _products(own, among)
    if not products:
        raise DataError("There is no product to test: it takes two main effects whose product is not in the model.")
    terms = sorted([*state.design.terms, *itertools.chain(*products.values())], key=len)
    # The variables keep their places, for those are their names in the fit's rows.
    design = replace(state.design, terms=tuple(terms)).checked()
    if [c for c in design.columns if c.term in state.design.terms] != list(state.design.columns):
        raise DataError("A product would change the coding of one of the fit's interactions. Add its lower terms.")
    with searching(state, Candidates(design, {**own.members, **products}), method) as search:
        search.start(own.everything, "the fit")
        add_products(search, list(products), p_enter)
        outcome = search.outcome(f"Interaction screen ({method})")
    return Selection(**warned(outcome))


def add_products(search: Search, names: list[str], p_enter: float) -> None:
    """Test these candidates singly, enter all that pass, then remove the weakest of them while it no longer does."""
    before, needs = search.model, search.candidates.needs
    tests = {name: search.test(name, before | needs[name]) for name in names}
    passed = [name for name in names if is_below(tests[name], p_enter)]
    for name, test in tests.items():
        search.record("screen", name, test, f"p below {p_enter:g}" if name in passed else _failure(test, p_enter))
    for name in search.candidates.ordered(search.candidates.completed(passed) - before):
        search.move(name, None, "passed the screen" if name in passed else "a term that passed needs it")
    while search.prune(before, p_enter):
        pass
    search.record("stop", None, None, f"no product that may leave has p above {p_enter:g}")


def screen_singly(search: Search, names: list[str], p_enter: float) -> Chosen:
    """Record each candidate's test on its own, and return the smallest model with all that pass."""
    passed = []
    for name in names:
        test = search.test(name, search.candidates.needs[name])
        passed += [name] * is_below(test, p_enter)
        search.record("screen", name, test, f"p below {p_enter:g}" if name in passed else _failure(test, p_enter))
    return search.candidates.completed(passed)


def is_below(test: ChiSquare, level: float) -> bool:
    """Whether a test has a p-value, and it is below this."""
    return test.p_value is not None and test.p_value < level


def _failure(test: ChiSquare, level: float) -> str:
    return "aliased" if not test.df else "the test is undefined" if test.p_value is None else f"p not below {level:g}"


def _estimate(search: Search, name: str) -> tuple[float, float]:
    """The coefficient and standard error of a term with one column."""
    model, columns = search.candidates.completed([name]), search.candidates.columns([name])
    if len(columns) > 1 or np.isnan(coef := search.coefficients(model, [name])[0]):
        return np.nan, np.nan
    return coef, search.std_errs(model, [name])[0]


def _products(own: Candidates, among: Names) -> dict[str, tuple[Term, ...]]:
    mains = [name for name, terms in own.members.items() if all(len(term) == 1 for term in terms)]
    if among is not None:
        mains = own.ordered(frozenset(listed("among", among, mains)))
    reads = {variable.text: frozenset(variable.source_columns) for variable in own.design.variables}
    present, found = set(map(frozenset, own.design.terms)), {}
    for first, second in itertools.combinations(mains, 2):
        pairs = [(a, b) for (a,) in own.members[first] for (b,) in own.members[second] if reads[a] != reads[b]]
        if new := tuple(pair for pair in pairs if frozenset(pair) not in present):
            if f"{first}:{second}" in own.members:
                raise DataError(f"The name {first}:{second} is taken by another term. Rename it in together.")
            found[f"{first}:{second}"] = new
    return dict(found)
