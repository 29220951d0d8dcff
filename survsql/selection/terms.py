"""The candidates of a search: which terms move as one, and which need which."""

import ast
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from survsql.data.fields import Names
from survsql.data.formula.design import Design
from survsql.data.formula.expressions import parse_expression
from survsql.data.formula.terms import Term
from survsql.data.formula.variables import Factor
from survsql.errors import DataError, check_choice

Together = Mapping[str, Sequence[str]] | None
Chosen = frozenset[str]  # a model, as the names of its candidates


@dataclass(frozen=True)
class Candidates:
    """A design's terms under their names, in the formula's order. Usually a name stands for one term."""

    design: Design
    members: Mapping[str, tuple[Term, ...]]

    @classmethod
    def of(cls, design: Design, together: Together = None) -> Self:
        """A candidate for each term, but one for each set of terms in `together`."""
        labels = [design.term_label(term) for term in design.terms]
        if not isinstance(together, Mapping | None):
            raise DataError(f"together must be a dict from a name to a list of terms; got {together!r}.")
        joined: dict[str, str] = {}
        for name, given in (together or {}).items():
            for label in listed("together", given, labels):
                if joined.setdefault(label, name) != name:
                    raise DataError(f"The term {label!r} is in two sets of together.")
        if clashing := set(joined.values()) & (set(labels) - joined.keys()):
            raise DataError(f"The name {min(clashing)!r} in together is that of another term.")
        members: dict[str, tuple[Term, ...]] = {}
        for label, term in zip(labels, design.terms, strict=True):
            name = joined.get(label, label)
            members[name] = (*members.get(name, ()), term)
        return cls(design, members)

    @property
    def everything(self) -> Chosen:
        """The full model."""
        return frozenset(self.members)

    @cached_property
    def needs(self) -> dict[str, Chosen]:
        """The other candidates without which each may not be in a model."""
        owner = {term: name for name, terms in self.members.items() for term in terms}
        powers = {term: _powers(term) for term in owner}
        needs = {name: {name} for name in self.members}
        for term, name in owner.items():
            lower = [other for other in owner if powers[other] < powers[term]]
            needs[name] |= {owner[other] for other in [*lower, *_coded_against(self.design, term)]}
        for name, needed in needs.items():
            for found in needs.values():
                if name in found:
                    found |= needed
        for name, needed in needs.items():
            if circular := [other for other in needed - {name} if name in needs[other]]:
                raise DataError(f"{name} and {circular[0]} each need the other. Put them in one set of together.")
        return {name: frozenset(needed - {name}) for name, needed in needs.items()}

    def completed(self, names: Iterable[str]) -> Chosen:
        """The smallest model that has these candidates."""
        return frozenset().union(*({name} | self.needs[name] for name in names))

    def named(self, option: str, names: Names) -> Chosen:
        """The smallest model that has the candidates which an option names."""
        return self.completed(listed(option, names, list(self.members)))

    def entering(self, model: Chosen) -> list[str]:
        """Those that may be added to a model."""
        return [name for name in self.members if name not in model and self.needs[name] <= model]

    def leaving(self, model: Chosen, kept: Chosen) -> list[str]:
        """Those that may be taken out of it."""
        needed = kept.union(*(self.needs[name] for name in model))
        return self.ordered(model - needed)

    def ordered(self, model: Chosen) -> list[str]:
        """A model's candidates in the formula's order."""
        return [name for name in self.members if name in model]

    def terms(self, model: Chosen) -> list[Term]:
        """A model's terms in the formula's order."""
        present = {term for name in model for term in self.members[name]}
        return [term for term in self.design.terms if term in present]

    def columns(self, model: Iterable[str]) -> list[int]:
        """Where these candidates' columns are in the design."""
        return sorted(j for name in model for j in self._columns[name])

    def is_product(self, name: str) -> bool:
        """Whether a candidate is an interaction."""
        return all(len(term) > 1 for term in self.members[name])

    @cached_property
    def _columns(self) -> dict[str, list[int]]:
        return {name: [j for t in terms for j in self.design.columns_of(t)] for name, terms in self.members.items()}


def listed(option: str, names: Names, known: Sequence[str]) -> list[str]:
    """One name or several, each of which must be known."""
    given: list[Any] = [] if names is None else list(names) if isinstance(names, list | tuple | set) else [names]
    for name in given:
        check_choice(f"A term in {option}", name, known)
    return given


def _powers(term: Term) -> Counter[str]:
    """The power of each column or other variable in a term: `I(age^2):sex` has age twice and sex once."""
    powers = Counter[str]()
    for text in term:
        expression = parse_expression(text)
        base, power = expression.column(expression.tree), 1
        match expression.tree:
            case ast.Call(func=function, args=[ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(k)))]):
                if expression.column(function) == "I" and k > 1:
                    base, power = expression.column(left), k
        powers.update({base.casefold(): power} if base else {text: 1})
    return powers


def _coded_against(design: Design, term: Term) -> list[Term]:
    """The terms that cost this one's factors their reference levels.

    In `x:f + x:g`, g loses a level only because `x:f` spans x. Keeping such terms gives every term the same columns
    in every candidate model as in the full one.
    """
    factors = {variable.text for variable in design.variables if isinstance(variable, Factor)}
    earlier = design.terms[: design.terms.index(term)]
    rests = [set(term) - {text} for text in term if text in factors and len(term) > 1]
    spanning = [[other for other in earlier if rest <= set(other)] for rest in rests]
    return [found[0] for found in spanning if found]
