"""Standard populations: a weight for each age group."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.reading.files import looks_like_path
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice
from survsql.registry.population import complete_rows, side_table

# The International Cancer Survival Standards, by the first age of each group.
ICSS = {
    "icss1": {15: 7, 45: 12, 55: 23, 65: 29, 75: 29},
    "icss2": {15: 28, 45: 17, 55: 21, 65: 20, 75: 14},
    "icss3": {15: 60, 45: 10, 55: 10, 65: 10, 75: 10},
}


@dataclass(frozen=True)
class Standard:
    """Age groups by their first ages, the last one open, with weights that add up to 1."""

    ages: Floats
    weights: Floats

    @classmethod
    def read(cls, standard: Any, cohort: Cohort) -> Self:
        """From a name, a mapping of first ages to weights, or a source with the columns `age` and `weight`."""
        if isinstance(standard, str) and not looks_like_path(standard):
            if standard.lower().startswith("icss") or cohort.study.source.connection is None:
                check_choice("standard", standard.lower(), ICSS)
            standard = ICSS.get(standard.lower(), standard)
        if isinstance(standard, Mapping):
            pairs = list(standard.items())
        else:
            with side_table("standard", standard, cohort) as table:
                for name in ("age", "weight"):
                    table.add(
                        Field(f"standard_{name}", table.columns.require(name, "it needs age and weight"), "number")
                    )
                pairs = complete_rows(table, "standard_age, standard_weight").rows()
        try:
            ages, weights = np.array(sorted(pairs), dtype=float).T
        except (TypeError, ValueError):
            raise DataError("standard must give a weight for the first age of each group, as numbers.") from None
        if not (np.isfinite([ages, weights]).all() and (ages >= 0).all() and (weights >= 0).all() and weights.any()):
            raise DataError("standard needs finite ages and weights, zero or more, and some weight above zero.")
        if len(repeated := ages[1:][np.diff(ages) == 0]):
            raise DataError(f"standard has the age {repeated[0]:g} more than once.")
        return cls(ages, weights / weights.sum())

    def group_sql(self, age: str) -> str:
        """SQL for the number of an age's group, from 0; -1 below the first."""
        return band_sql(age, self.ages)

    def label(self, group: int) -> str:
        """An age group in a message: '45 to under 55', '75 and over'."""
        ending = f"to under {self.ages[group + 1]:g}" if group + 1 < len(self.ages) else "and over"
        return f"{self.ages[group]:g} {ending}"


def band_sql(value: str, breaks: Floats) -> str:
    """SQL for the place of the last break that is not above a value; -1 if all are."""
    cases = " ".join(f"WHEN {value} < {literal(edge)} THEN {i - 1}" for i, edge in enumerate(breaks))
    return f"CASE {cases} ELSE {len(breaks) - 1} END"
