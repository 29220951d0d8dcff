"""Values that are computed for each row, whether from the row alone or from its risk sets too."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block, Blocks
from survsql.engine.budget import Budget
from survsql.engine.parallel import total
from survsql.engine.regroup import sum_by_key
from survsql.engine.risk_sets.sums import RiskSets, RiskSums, Terms
from survsql.engine.spark.blocks import SparkBlocks

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class RowValues(Generic[T]):
    """Sets of blocks, each with a pure function of a block. `each` calls a visitor with every set and its function.

    With several sets the rows have left the source's order. If they are `split`, a row's value is the sum of parts:
    its own, and that of an entry correction, whose weight is negative.
    """

    each: Callable[[Callable[[Blocks, Callable[[Block], T]], Any]], Iterable[Any]]
    n_rows: int
    budget: Budget
    several: bool = False
    split: bool = False

    @classmethod
    def of(cls, blocks: Blocks, function: Callable[[Block], T]) -> "RowValues[T]":
        """Values that each row has on its own."""
        return cls(lambda visit: [visit(blocks, function)], blocks.n_rows, blocks.store.budget)

    @classmethod
    def over(
        cls, risk_sets: RiskSets, terms: Terms, prepare: Callable[[RiskSums], Callable[[Block], T]]
    ) -> "RowValues[T]":
        """Values that depend on the risk sets. `prepare` makes the function of a block from its chunk's sums."""
        several = len(risk_sets.chunks) > 1
        return cls(
            lambda visit: risk_sets.sweep(terms, lambda sums: visit(sums.chunk.blocks, prepare(sums))),
            sum(chunk.blocks.n_rows for chunk in risk_sets.chunks),
            risk_sets.budget,
            several,
            several and bool(risk_sets.sum_blocks(_has_late_entry)),
        )

    def then(self, function: Callable[[Block, T], U]) -> "RowValues[U]":
        """Other values, made from a block and these."""

        def each(visit: Callable[[Blocks, Callable[[Block], U]], Any]) -> Iterable[Any]:
            return self.each(lambda blocks, first: visit(blocks, partial(_chained, first, function)))

        return replace(self, each=each)  # type: ignore[return-value, arg-type]

    def sum(self) -> T:
        """The sum of the values of all the blocks."""
        return total(self.each(lambda blocks, function: blocks.sum(function)))  # type: ignore[no-any-return]

    def __iter__(self) -> Iterator[T]:
        """The value of each block. A set of many blocks is streamed."""
        for values in self.each(lambda blocks, f: list(blocks.map(f)) if len(blocks) <= 4 else blocks.map(f)):
            yield from values

    def sum_by_key(self: "RowValues[Block]", summarise: Callable[[Ints, Floats], U]) -> U:
        """Add up the rows' `values` by their `key`, such as a cluster's, then add up a summary of keys and totals."""
        if self.several:
            return total(sum_by_key(self, self.n_rows, self.budget, summarise))
        return total(self.each(partial(_sum_by_key, summarise)))  # type: ignore[no-any-return]


def _sum_by_key(summarise: Callable[[Ints, Floats], U], blocks: Blocks, function: Callable[[Block], Block]) -> U:
    if isinstance(blocks, SparkBlocks):
        return blocks.sum_by_key(function, summarise)
    return total(sum_by_key(blocks.map(function), blocks.n_rows, blocks.store.budget, summarise))


def _chained(first: Callable[[Block], T], second: Callable[[Block, T], U], block: Block) -> U:
    return second(block, first(block))


def _has_late_entry(block: Block) -> int:
    return int("start" in block)
