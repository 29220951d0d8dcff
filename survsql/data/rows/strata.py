"""The strata that a model was fitted with, and finding those of new rows among them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from survsql.arrays import Ints
from survsql.data.cohort import Cohort
from survsql.data.formula.variables import level_name
from survsql.data.rows.model_rows import ModelRows
from survsql.data.types import is_numeric
from survsql.errors import DataError


@dataclass(frozen=True)
class Strata:
    """Row i of `labels` is the stratum with code i. Its columns, `stratum_0`, ..., hold numbers, booleans or text."""

    texts: tuple[str, ...]  # as the user wrote them
    labels: pl.DataFrame

    @classmethod
    def of(cls, rows: ModelRows) -> Self | None:
        """The strata of some rows, if they have any."""
        if rows.strata_table is None:
            return None
        cohort, fields = rows.cohort, rows.cohort.labels("stratum")
        listed = [
            f"{label_sql(cohort, item.name, f'label.{item.name}' if len(fields) > 1 else 'label')} AS {item.name}"
            for item in fields
        ]
        labels = cohort.session.frame(f"SELECT {', '.join(listed)} FROM {rows.strata_table} ORDER BY code ASC")
        return cls(tuple(item.text for item in fields), labels)

    def __len__(self) -> int:
        return self.labels.height

    def codes_of(self, rows: ModelRows) -> Ints:
        """The code here of each stratum of other rows."""
        theirs = self.of(rows)
        assert theirs is not None
        return self.codes(theirs.labels)

    def codes(self, found: pl.DataFrame) -> Ints:
        """The code of each row of labels, read by `label_sql`. A stratum that is not known is refused by name."""
        pairs = [_comparable(self.labels[name], found[name]) for name in self.labels.columns]
        known, given = (pl.DataFrame(list(side)) for side in zip(*pairs, strict=True))
        codes = given.join(known.with_row_index("code"), given.columns, "left", maintain_order="left")["code"]
        if codes.has_nulls():
            unseen = found.filter(codes.is_null()).unique(maintain_order=True)
            raise DataError(
                f"The strata {', '.join(map(repr, self.texts))} have a level that the model has not seen "
                f"(values found: {_listed(unseen, 6)}). It was fitted with {_listed(self.labels, 20)}."
            )
        return codes.to_numpy().astype(np.int32)


def label_sql(cohort: Cohort, name: str, value: str | None = None) -> str:
    """SQL for a stratum's field as a model remembers it: numbers and booleans as they are, anything else as text."""
    kind, value = cohort.types[name], value or name
    if kind.id in ("float", "decimal"):
        return f"{value}::VARCHAR::DOUBLE"  # by its digits, so that a FLOAT 0.1 is the DOUBLE 0.1
    return value if is_numeric(kind) and "huge" not in kind.id else f"{value}::VARCHAR"


def _comparable(known: pl.Series, given: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Both in one type, so that 1 and 1.0 are the same stratum."""
    if known.dtype == given.dtype:
        return known, given
    kinds = (known.dtype, given.dtype)
    common = pl.String if pl.String in kinds else pl.Float64 if pl.Float64 in kinds else pl.Int128
    return known.cast(common), given.cast(common)


def _listed(labels: pl.DataFrame, most: int) -> str:
    shown = [" and ".join(map(level_name, row)) for row in labels.head(most).iter_rows()]
    return ", ".join(shown + ["..."] * (labels.height > most))
