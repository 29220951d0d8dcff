"""Which coefficient each column of the design has in each transition: its own, one that is shared, or none."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survsql.arrays import Floats
from survsql.data.formula.design import Design
from survsql.errors import DataError

ANY = "*"
Move = tuple[str, str]  # the states that a transition is from and to


def arrow(move: Move) -> str:
    """A transition as it is written."""
    return " -> ".join(move)


class Coefficient(NamedTuple):
    """A parameter: its column of the design, and the transitions that it acts on, as written and by number."""

    column: int
    move: Move  # a side is `ANY` where it is shared between all such states
    transitions: tuple[int, ...]


@dataclass(frozen=True)
class Effects:
    """The coefficients of each transition's own, in the order of the transitions, and then the shared ones."""

    coefficients: tuple[Coefficient, ...]
    shape: tuple[int, int]  # transitions, and columns of the design

    @classmethod
    def of(cls, design: Design, moves: Sequence[Move], shared: Sequence[str], without: Sequence[str]) -> Self:
        """`shared` and `without` have entries such as "age" or "age on * -> dead"."""
        left_out = {
            (column, q)
            for text in without
            for column, _, transitions in _chosen("without", text, design, moves)
            for q in transitions
        }
        common, taken = [], set(left_out)
        for text in shared:
            for column, move, transitions in _chosen("shared", text, design, moves):
                pairs = [(column, q) for q in transitions if (column, q) not in left_out]
                if taken.intersection(pairs):
                    raise DataError(f"shared: {text!r} covers a term and a transition that an earlier entry covers.")
                taken.update(pairs)
                common += [Coefficient(column, move, tuple(q for _, q in pairs))] * bool(pairs)
        columns = range(len(design.columns))
        own = [Coefficient(j, move, (q,)) for q, move in enumerate(moves) for j in columns if (j, q) not in taken]
        return cls((*own, *common), (len(moves), len(columns)))

    @property
    def matrices(self) -> Floats:
        """(transitions, columns, parameters): each one, times the parameters, gives a transition's coefficients."""
        found = np.zeros((*self.shape, len(self.coefficients)))
        for place, each in enumerate(self.coefficients):
            found[each.transitions, each.column, place] = 1
        return found


def _chosen(name: str, text: str, design: Design, moves: Sequence[Move]) -> list[Coefficient]:
    """The columns that an entry names, each with the transitions that it names."""
    terms = {design.term_label(term): design.columns_of(term) for term in design.terms}
    terms[ANY] = list(range(len(design.columns)))
    term, has_move, written = (text, "", "") if text in terms else text.partition(" on ")
    if term.strip() not in terms:
        raise DataError(
            f"{name}: there is no term {term.strip()!r}. The terms are {', '.join(list(terms)[:-1]) or 'none'}. "
            "To name some transitions, write as in 'age on * -> dead'."
        )
    source, _, target = (side.strip() for side in (written if has_move else f"{ANY} -> {ANY}").partition("->"))
    numbers = tuple(q for q, move in enumerate(moves) if source in (ANY, move[0]) and target in (ANY, move[1]))
    if not numbers:
        listed = ", ".join(map(arrow, moves))
        raise DataError(f"{name}: there is no transition {written.strip()!r}. The transitions are {listed}.")
    return [Coefficient(column, (source, target), numbers) for column in terms[term.strip()]]
