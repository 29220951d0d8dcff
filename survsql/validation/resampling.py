"""Bootstrap samples and folds of a fit's rows, as studies that the same model can be fitted to.

The unit is a cluster, a frailty's group or a matched set if the fit has any, and otherwise a subject: a row with a
frequency weight is that many subjects.
The rows are kept once, in an order that depends only on their values, and each resample is streamed from them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from survsql.arrays import Array, Ints
from survsql.data.fields import Field, label_fields
from survsql.data.reading.sources import Source, ordered_levels
from survsql.data.rows.loading import load_rows
from survsql.data.rows.row_output import lasting_budget
from survsql.data.study import Study
from survsql.engine.quoting import identifier
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.fitting.state import FitState
from survsql.models.designs.matched import ConditionalLogistic

_UNIT, _COUNT, _COPY = "survsql_unit", "survsql_count", "survsql_copy"
_DRAWN_AT_ONCE = 2**16  # units; a batch is cut here too, so that the draws do not depend on how DuckDB cut them


class Resampler:
    """A fit's usable rows.

    `copies` says how the copies of a unit in a bootstrap sample relate: "apart" makes each a cluster of its own, as a
    robust test needs, and "together" keeps them in one cluster, as cross-validation within the sample needs.
    """

    def __init__(self, state: FitState, copies: str) -> None:
        with state.reopened() as cohort:
            state.check_unchanged(load_rows(cohort, []))
        with state.reopened() as cohort:
            study, session = cohort.study, cohort.session
            stems = ("cluster", "frailty", *["stratum"] * isinstance(state.model, ConditionalLogistic))
            self._families = {stem: cohort.labels(stem) for stem in stems if cohort.has(stem)}
            self._clustered, self._copies = bool(self._families), copies
            self._counted = not self._clustered and cohort.has("frequency")
            own = [name for name, item in cohort.fields.items() if item.kind != "carried"]
            used = [name for name in cohort.columns.types if name in study.source.used]
            cohort.add(*label_fields("kept", used, "carried"))
            kept = ", ".join(f"kept_{i} AS {identifier(name)}" for i, name in enumerate(used))
            order = next(([item.name for item in labels] for labels in self._families.values()), own)
            values = ", ".join(f"{name} ASC NULLS LAST" for name in order)
            unit = f"{'dense_rank' if self._clustered else 'row_number'}() OVER (ORDER BY {values})"
            select = f"SELECT {kept}, {unit} - 1 AS {_UNIT}, weight AS {_COUNT} FROM cohort ORDER BY {_UNIT} ASC"
            self._rows = Spool(lasting_budget(session))
            for batch in session.batches(cohort.query(select)):
                units = batch.column(_UNIT).to_numpy() // _DRAWN_AT_ONCE
                for start, length in zip(*np.unique(units, return_index=True, return_counts=True)[1:], strict=True):
                    self._rows.append(pa.concat_batches([batch.slice(start, length)]))
            enums = ordered_levels([self._rows.batch(0).select(used)], unordered_too=True)
            zones, value_types = cohort.columns.zones, cohort.columns.value_types
        self._study = replace(study, source=Source(None, study.source.connection, None, enums, value_types, zones))
        self.n_units = int(self._rows.batch(len(self._rows.lengths) - 1).column(_UNIT)[-1].as_py()) + 1
        self.n_subjects = sum(int(sizes.sum()) for sizes in self._sizes())

    def everyone(self) -> Study:
        """The rows as they are."""
        return self._sample(self._sizes())

    def bootstrap(self, random: np.random.Generator) -> Study:
        """As many units as there are, drawn with replacement."""

        def draws() -> Iterator[Ints]:
            to_draw = left = self.n_subjects
            for sizes in self._sizes():
                here = int(random.binomial(to_draw, sizes.sum() / left))
                to_draw, left = to_draw - here, left - int(sizes.sum())
                yield random.multinomial(here, sizes / sizes.sum())

        return self._sample(draws())

    def folds(self, count: int, seed: list[int]) -> Iterator[tuple[Study, Study]]:
        """For each of so many folds of nearly equal size, the rows outside it and those in it."""

        def dealt(fold: int, choose: Callable[[Ints, Ints], Ints]) -> Iterator[Ints]:
            random = np.random.default_rng(seed)
            for sizes in self._sizes():
                order, first = random.permutation(len(sizes)), np.empty_like(sizes)
                first[order] = random.integers(count) + np.cumsum(sizes[order]) - sizes[order]
                yield choose(sizes, sizes // count + ((fold - first) % count < sizes % count))

        for fold in range(count):
            yield self._sample(dealt(fold, np.subtract)), self._sample(dealt(fold, lambda _, inside: inside))

    def _sizes(self) -> Iterator[Ints]:
        """How many times each unit counts, some units at a time."""
        if not self._counted:
            for first in range(0, self.n_units, _DRAWN_AT_ONCE):
                yield np.ones(min(_DRAWN_AT_ONCE, self.n_units - first), np.int64)
            return
        waiting: list[Array] = []
        for batch in self._rows:
            waiting.append(counts := batch.column(_COUNT).to_numpy())
            if (counts % 1).any():
                raise DataError("Resampling needs weights that count subjects. For others, use sampling_weights.")
            if (end := batch.column(_UNIT)[-1].as_py() + 1) % _DRAWN_AT_ONCE == 0 or end == self.n_units:
                yield np.concatenate(waiting).astype(np.int64)
                waiting = []

    def _sample(self, draws: Iterator[Ints]) -> Study:
        rows, part = Spool(self._rows.budget), -1
        drawn: Ints = np.empty(0, np.int64)
        for batch in self._rows:
            units = batch.column(_UNIT).to_numpy()
            if units[0] // _DRAWN_AT_ONCE > part:
                part, drawn = part + 1, next(draws)
            counts = drawn[units % _DRAWN_AT_ONCE]
            if self._counted:
                batch = batch.drop_columns(_COUNT).append_column(_COUNT, pa.array(counts))
                rows.append(batch.filter(pa.array(counts > 0)))
            else:
                copy = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
                rows.append(batch.take(np.repeat(np.arange(len(counts)), counts)).append_column(_COPY, pa.array(copy)))
        return replace(self._study, source=replace(self._study.source, data=rows, used=set()), fields=self._fields())

    def _fields(self) -> tuple[Field, ...]:
        fields = self._study.fields
        if self._counted:
            return tuple(Field("frequency", _COUNT, "weight") if item.name == "frequency" else item for item in fields)
        if self._clustered and self._copies == "apart":
            return (*fields, *(Field(f"{stem}_{len(own)}", _COPY, "label") for stem, own in self._families.items()))
        if not self._clustered and self._copies == "together":
            return (*fields, Field("cluster_0", _UNIT, "label"))
        return fields
