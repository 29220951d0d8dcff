"""A study that keeps to the rows of a larger model, when a smaller one would have more rows that are complete."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.study import Study


@dataclass(frozen=True)
class SameRows(Study):
    """It always reads `covariates`, in the larger model's order, so its rows have that model's fingerprint too."""

    covariates: tuple[Field, ...] = ()

    @classmethod
    def as_in(cls, cohort: Cohort, renamed: Mapping[str, str]) -> Self:
        """The rows of this cohort. `renamed` gives the new model's names for the covariates that it still uses."""
        study = cohort.study
        read = [item for item in cohort.fields.values() if item not in study.fields]
        covariates = (
            replace(item, name=renamed.get(item.name, f"covariate_unused_{i}")) for i, item in enumerate(read)
        )
        rows = (study.source, study.fields, study.rules, study.time_decimals)
        return cls(*rows, tuple(covariates), doubts=study.doubts, landmark=study.landmark)

    @contextmanager
    def open(self) -> Iterator[Cohort]:
        """The cohort, with the covariates."""
        with super().open() as cohort:
            cohort.add(*self.covariates)
            yield cohort
