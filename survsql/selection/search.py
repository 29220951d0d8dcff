"""What every search shares: models by the names of their terms, the best move from one, and the record of steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.data.formula.terms import write_formula
from survsql.errors import DataError, FitWarning, warn
from survsql.fitting.state import FitState, state_of
from survsql.models.catalogue import result_of
from survsql.numerics.newton import Maximum
from survsql.postfit.fit import Fit
from survsql.postfit.inference.methods import valid_test
from survsql.results import Table, nan_to_null, result
from survsql.selection.models import ChiSquare, Models
from survsql.selection.prepared import Prepared, read
from survsql.selection.terms import Candidates, Chosen

LIKELIHOOD_RATIO = "likelihood-ratio"
TEST_COLUMNS = {"statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
_STEP_COLUMNS = {
    "step": pl.Int64,
    "action": pl.String,
    "term": pl.String,
    **TEST_COLUMNS,
    "change": pl.Float64,
    "loglik": pl.Float64,
    "reason": pl.String,
}


@result
class Selection(Table):
    """The outcome of a search. `table` says how it came about.

    Attributes
    ----------
    fit
        The chosen model, on the rows of the full one. Its p-values and limits take no account of the search.
    """

    fit: Fit

    @property
    def terms(self) -> list[str]:
        """The chosen terms, in the formula's order."""
        return self.fit.terms

    @property
    def formula(self) -> str:
        """The chosen terms as a formula."""
        return write_formula(state_of(self.fit).design.terms)

    def _shown(self) -> pl.DataFrame:
        return self._table.select(column.name for column in self._table if column.count() or not len(column))

    def _notes(self) -> list[str]:
        caution = "After selection, p-values are too small, limits too narrow and effects too large."
        return [*self._footer, f"Chosen: {self.formula}", caution]


def chosen_method(state: FitState, method: str | None) -> str:
    """The test to use: by default the likelihood ratio, and with a robust variance only Wald's."""
    if state.robust is not None and method in ("score", LIKELIHOOD_RATIO):
        raise DataError(f"With a robust variance, terms are selected by method='wald' and not by {method}.")
    return valid_test(state, method)


def check_level(name: str, value: float) -> None:
    """Refuse a threshold that is no p-value."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= 1:
        raise DataError(f"{name} must be above 0 and at most 1; got {value!r}.")


@contextmanager
def searching(state: FitState, candidates: Candidates, method: str) -> Iterator["Search"]:
    """Read the fit's rows once, with the columns of every candidate."""
    design = candidates.design
    with read(state, [column.sql for column in design.columns]) as rows:
        own = [j for term in state.design.terms for j in design.columns_of(term)]
        yield Search(Models(Prepared(state, rows), own), candidates, method)


class Search:
    """A search in progress. `model` is where it stands."""

    def __init__(self, models: Models, candidates: Candidates, method: str) -> None:
        self.models, self.candidates, self.method = models, candidates, method
        self.model: Chosen = frozenset()
        self._steps: list[tuple[Any, ...]] = []
        self._untested: dict[str, None] = {}

    def mask(self, model: Chosen) -> Bools:
        """A model's parameters."""
        return self.models.prepared.mask(self.candidates.columns(model))

    def maximum(self, model: Chosen) -> Maximum:
        """A model's fit, started from the present one."""
        return self.models.maximum(self.mask(model), None if model == self.model else self.mask(self.model))

    def coefficients(self, model: Chosen, names: Sequence[str]) -> Floats:
        """Some candidates' coefficients in a model; NaN for one that is aliased or infinite."""
        found, places = self.maximum(model), self.models.prepared.first + np.array(self.candidates.columns(names), int)
        return np.asarray(np.where(found.free & ~found.infinite, found.estimate, np.nan)[places])

    def std_errs(self, model: Chosen, names: Sequence[str]) -> Floats:
        """Their standard errors."""
        places = self.models.prepared.first + np.array(self.candidates.columns(names), int)
        return np.asarray(np.sqrt(np.abs(np.diag(self.models.variance(self.mask(model)))[places])))

    def compare(self, smaller: Chosen, larger: Chosen, method: str | None = None) -> ChiSquare:
        """Test one model within another."""
        return self.models.test(self.mask(smaller), self.mask(larger), method or self.method, self.mask(self.model))

    def test(self, name: str, model: Chosen | None = None) -> ChiSquare:
        """The test for adding a candidate to a model, by default the present one, or for taking it out."""
        model = self.model if model is None else model
        found = self.compare(model - {name}, model | {name})
        if found.df and math.isnan(found.statistic):
            self._untested[name] = None
        return found

    def strongest(self, names: Sequence[str], p_enter: float) -> tuple[str, ChiSquare] | None:
        """The candidate with the smallest p-value to enter, if that is below `p_enter`."""
        best, bar, here = None, math.log(p_enter), self.mask(self.model)
        bounded = self.method == LIKELIHOOD_RATIO
        guesses = {name: self.compare(self.model, self.model | {name}, "score").log_p for name in names if bounded}
        for name in sorted(names, key=lambda name: np.nan_to_num(guesses.get(name, 0.0))):
            ceilings = self.models.ceilings(here, self.mask(self.model | {name}), passes=3 if best else 0)
            if bounded and any(ceiling.log_p > bar for ceiling in ceilings):
                continue
            found = self.test(name)
            if names.index(name) < names.index(best[0]) if best and _tie(found.log_p, bar) else found.log_p < bar:
                best, bar = (name, found), found.log_p
        return best

    def weakest(self, names: Sequence[str], p_remove: float) -> tuple[str, ChiSquare] | None:
        """The candidate with the largest p-value to leave, if that is above `p_remove`; before any, one with no df."""
        best, bar, here = None, math.log(p_remove), self.mask(self.model)
        ceilings = dict.fromkeys(reversed(names), 0.0)
        for name in names if self.method == LIKELIHOOD_RATIO else ():
            if floor := self.models.at_least(self.mask(self.model - {name}), here):
                ceilings[name] = floor.log_p
        for name in sorted(ceilings, key=lambda name: -ceilings[name]):
            if ceilings[name] < bar:
                break
            found = self.test(name)
            if not found.df:
                return name, found
            if names.index(name) > names.index(best[0]) if best and _tie(found.log_p, bar) else found.log_p > bar:
                best, bar = (name, found), found.log_p
        return best

    def start(self, model: Chosen, reason: str) -> None:
        """Go to a model."""
        self.maximum(model) if self._steps else self.models.maximum(self.mask(model))
        self.model = model
        self.record("start", " + ".join(self.candidates.ordered(model)) or None, None, reason)

    def move(self, name: str, test: ChiSquare | None, reason: str, change: float | None = None) -> None:
        """Add a candidate that is out, or remove one that is in."""
        self.maximum(self.model ^ {name})
        self.model ^= {name}
        self.record("enter" if name in self.model else "remove", name, test, reason, change)

    def prune(self, kept: Chosen, p_remove: float) -> bool:
        """Remove the weakest term, if it is weak enough."""
        if found := self.weakest(self.candidates.leaving(self.model, kept), p_remove):
            self.move(*found, f"the largest p, and above {p_remove:g}" if found[1].df else "aliased")
        return found is not None

    def record(
        self, action: str, term: str | None, test: ChiSquare | None, reason: str, change: float | None = None
    ) -> None:
        """Add a row to the table of steps, with the log-likelihood of the present model."""
        loglik = self.maximum(self.model).loglik
        self._steps.append((len(self._steps), action, term, *cells(test), change, loglik, reason))

    def outcome(self, title: str, table: pl.DataFrame | None = None) -> dict[str, Any]:
        """The arguments of a `Selection` that ends at the present model. The table is by default that of the steps."""
        prepared, mask, terms = self.models.prepared, self.mask(self.model), self.candidates.terms(self.model)
        state = prepared.state
        if tuple(terms) != state.design.terms:
            design = self.candidates.design.with_terms(terms)
            state = prepared.finished(self.maximum(self.model), mask, design)
        notes = [
            f"The {self.method} test of {', '.join(self._untested)} was undefined at some step, which therefore could "
            "not move it. Look for an infinite or aliased coefficient, or select by likelihood ratio."
        ] * bool(self._untested)
        return {
            "fit": result_of(state),
            "sql": prepared.rows.cohort.session.sql,
            "_tally": state.tally,
            "_table": nan_to_null(pl.DataFrame(self._steps, _STEP_COLUMNS, orient="row") if table is None else table),
            "_name": title,
            "_footer": notes + state.problems(),
        }


def warned(outcome: dict[str, Any]) -> dict[str, Any]:
    """Warn of an outcome's problems. Call it once the rows are closed, for reading them again silences warnings."""
    for note in outcome["_footer"]:
        warn(note, FitWarning)
    return outcome


def cells(test: ChiSquare | None) -> tuple[float | None, int | None, float | None]:
    """A test's statistic, df and p-value."""
    return (None, None, None) if test is None else (test.statistic if test.df else None, test.df, test.p_value)


def _tie(a: float, b: float) -> bool:
    """Equal but for rounding. The term that comes first in the formula is then preferred."""
    return math.isclose(a, b, rel_tol=1e-9)
