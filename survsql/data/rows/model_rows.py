"""A cohort read once into blocks, for a model to pass over."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from survsql.arrays import Array, Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.doubts import has_fractions
from survsql.data.rows.design_matrix import DesignMatrix
from survsql.data.rows.label_codes import cluster_key, code_table, label_of, scrambled
from survsql.data.rules import Tally
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks, Store
from survsql.engine.memory import ones
from survsql.engine.resize import resized
from survsql.engine.risk_sets.chunks import arrange, frequency
from survsql.engine.risk_sets.levelling import levelled
from survsql.engine.risk_sets.sums import RiskSets
from survsql.engine.session import Session
from survsql.numerics.sparse_rows import Matrix, SparseRows
from survsql.numerics.sums import column_sums, sum_by_index

CODED = {"stratum": "strata", "cluster": "clusters", "frailty": "groups"}  # families of labels, and their tables


class Fingerprint(NamedTuple):
    """Hashes that do not depend on row order: of the rows without their covariates, and with them."""

    outcomes: int
    everything: int


@dataclass(frozen=True)
class Range:
    """Each column's lowest and highest value. The ranges of separate blocks add up to that of them all."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, x: Matrix, centre: Floats | float = 0.0) -> "Range":
        """The range of the columns of `x` plus `centre`."""
        if isinstance(x, SparseRows):
            return cls(*(extreme + centre for extreme in x.extremes()))
        return cls(x.min(axis=0, initial=np.inf) + centre, x.max(axis=0, initial=-np.inf) + centre)

    def __add__(self, other: "Range") -> "Range":
        return Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class Totals(NamedTuple):
    """What is added up over the blocks as they are made."""

    faults: int  # above 0 if any row broke a rule
    rows: int
    n: float
    n_events: float
    weight: float
    x: Floats  # weighted sums, as are the next three
    event_x: Floats
    event_weight: float
    offset: float
    extremes: Range
    outcomes: int
    everything: int
    fractional: int = 0  # above 0 if any frequency is not a whole number


@dataclass(frozen=True)
class ModelRows:
    """The usable rows of a cohort, as blocks with these arrays:

    - `x` (n, p): the design's columns less `centre`, stored by columns unless read back from disk. Where the
      blocks are asked for `packed`, it may be `SparseRows`;
    - `weight`: frequency times sampling weight, with `frequency` apart if there are sampling weights;
    - `time`, `event` (bool), `entry`, `offset`: where the cohort has them;
    - `stratum`: with strata, its `code` in the table `strata_table`;
    - `cluster`: with clusters, a 64-bit key for the label;
    - `frailty`: with frailty groups, the label's place in sort order;
    - whatever else was asked for.
    """

    cohort: Cohort
    blocks: Blocks
    tally: Tally
    fingerprint: Fingerprint
    n_rows: int
    centre: Floats  # (p,) near the means
    means: Floats  # (p,) weighted
    mean_offset: float
    strata_table: str | None  # columns `label` and `code`, from 0 in sort order
    extent: Floats  # (p,) the furthest that any row is from `means`
    weight_unit: float  # the weight of an average subject, which is 1 unless weights are sampling weights or fractions
    event_sums: tuple[Floats, float] | None = None  # weighted sums over the events: of `x`, and of 1
    can_sample: bool = True  # False where the rows may not come to this process
    width: int = 0  # how many numbers a pass makes from each row, if more than the columns

    @cached_property
    def risk_sets(self) -> RiskSets:
        """The rows arranged by event time. After this, pass over its chunks: `blocks` may be empty."""
        return self.within_strata(self.arranged(self.blocks))

    def within_strata(self, risk_sets: RiskSets) -> RiskSets:
        """Risk sets of these rows, with strata whose covariates or offsets lie far apart moved to the means."""
        if self.strata_table is None:
            return risk_sets
        return RiskSets(levelled(risk_sets.chunks, self.means - self.centre, self.mean_offset, self.extent))

    def arranged(self, blocks: Blocks) -> RiskSets:
        """Other blocks of these rows, arranged by event time."""
        return RiskSets(arrange(blocks, max(self.width, len(self.centre)), partial(new_store, self.cohort.session)))

    def sized_for(self, width: int) -> "ModelRows":
        """The same rows, in blocks and time chunks that suit a pass which makes so many numbers from each row."""
        if self.cohort.study.source.on_spark:
            return self
        return replace(self, blocks=resized(self.blocks, width, new_store(self.cohort.session)), width=width)

    def sampled(self) -> "ModelRows | None":
        """Enough rows to start a large fit from, or None if the whole is small. Call it before `risk_sets`."""
        if self.n_rows < tuning.WARM_START_ROWS or not self.can_sample:
            return None
        step = max(8, min(20, self.n_rows // 30_000), self.n_rows // tuning.MOST_SAMPLED_ROWS)
        blocks = self.blocks.sample(step, new_store(self.cohort.session))
        n_events, rows, events = blocks.packed.sum(_count_events)
        if not n_events or rows[events == 0].any():  # the sample's search would spend long on an infinite coefficient
            return None
        return replace(self, blocks=blocks, n_rows=blocks.n_rows, event_sums=None, can_sample=False)

    def without_covariates(self) -> "ModelRows | None":
        """A few merged rows with no columns and the same risk sets, where they are at hand and spare a costly pass."""
        if self.blocks.outcomes is None or self.cohort.has("entry") or self.cohort.has("offset_term"):
            return None
        blocks = self.blocks.outcomes.with_columns(lambda block: {"x": np.empty((len(block["weight"]), 0))})
        none = np.empty(0)
        return replace(self, blocks=blocks, n_rows=blocks.n_rows, centre=none, means=none, extent=none, event_sums=None)

    def with_indicators(self, group: Callable[[Block], Ints], centre: Floats, place: int) -> "ModelRows":
        """The rows with a column for each group but the first, less `centre`, put into x at this place."""
        blocks = self.blocks.with_columns(partial(_with_indicators, group=group, centre=centre, place=place))
        wider = {name: np.insert(getattr(self, name), place, centre) for name in ("centre", "means")}
        extent = np.insert(self.extent, place, np.ones(len(centre)))
        return replace(
            self, blocks=blocks, centre=wider["centre"], means=wider["means"], extent=extent, event_sums=None
        )


def new_store(session: Session) -> Store:
    """A block store that lasts until the session ends."""
    store = Store(session.budget)
    session.on_exit(store.close)
    return store


def block_query(
    cohort: Cohort,
    columns: Sequence[str],
    extra: Mapping[str, str],
    trusted: Sequence[str] = (),
    tables: Mapping[str, str] | None = None,
) -> tuple[str, str | None]:
    """The query whose batches `to_block` takes, and the table of strata that it joins. See `Cohort.unfiltered`.

    `tables` has the `code_table` of each family of labels that needs one; by default, only the strata get theirs. It is
    joined, which need not keep the rows in order, unless `extra` has an array of that name.
    """
    arrays = {name: name for name in ("time", "entry") if cohort.has(name)}
    arrays["weight"] = "weight * sampling_weight" if cohort.has("sampling_weight") else "weight"
    optional = {
        "event": ("event", "(event = 1)::UTINYINT"),
        "sampling_weight": ("frequency", "weight"),
        "offset_term": ("offset", "offset_term"),
    }
    arrays |= dict(optional[name] for name in optional if cohort.has(name)) | dict(extra)
    arrays |= {f"x{j}": sql for j, sql in enumerate(columns)}
    hashed = {name: item for name, item in cohort.fields.items() if item.kind != "carried"}
    outcomes = [name for name in hashed if not name.startswith("covariate_")]
    arrays |= {"fault": "(fault > 0)::UTINYINT", "outcomes": f"hash(hash({', '.join(outcomes) or 0}))"}
    arrays |= {"everything": f"hash(hash({', '.join(hashed) or 0}))", "copies": "copies::UBIGINT"}
    if not (cohort.is_collapsed or cohort.study.source.copies):  # ones are cheaper to make than to fetch
        del arrays["copies"]
        if not (cohort.has("frequency") or cohort.has("sampling_weight")):
            del arrays["weight"]
    if cohort.has("cluster") and (key := cluster_key(cohort)):
        arrays["cluster"] = key
    if tables is None:
        tables = {"stratum": code_table(cohort, "stratum", "strata")} if cohort.has("stratum") else {}
    joined = "checked"
    for stem, table in tables.items():
        if stem not in arrays:
            arrays[stem] = f"{table}.code"
            joined += f" LEFT JOIN {table} ON {label_of(cohort, stem)} = {table}.label"
    listed = ",\n    ".join(f'{sql} AS "{name}"' for name, sql in arrays.items())
    return cohort.unfiltered(f"SELECT {listed}\nFROM {joined}", trusted), tables.get("stratum")


def rough_centre(batch: pa.RecordBatch, n_columns: int) -> Floats:
    """Column means of one batch: near enough to the true ones to keep large values from cancelling."""
    return _plain(n_columns).rough_centre(usable_rows(batch))


def to_block(
    batch: pa.RecordBatch, centre: Floats, store: Store | None = None, plan: DesignMatrix | None = None
) -> tuple[dict[str, Array], Totals]:
    """A batch of `block_query` as a block, and its totals. `store` is where the block will be kept.

    With a `plan`, the batch has its `selected` arrays in place of the columns.
    """
    plan = plan or _plain(len(centre))
    usable = usable_rows(batch)
    arrays: dict[str, Array] = {
        name: usable.column(name).to_numpy(zero_copy_only=False) for name in usable.schema.names
    }
    n = len(arrays.pop("fault"))
    x: Any = plan.matrix({name: arrays.pop(name) for name in plan.selected}, n, centre, store)
    copies, hashes = arrays.pop("copies", None), [arrays.pop(name) for name in ("outcomes", "everything")]
    # Copies, because any one of a batch's arrays keeps all of the batch in memory.
    block = {name: array.astype(bool if name == "event" else array.dtype) for name, array in arrays.items()}
    if "cluster" in block:
        block["cluster"] = scrambled(block["cluster"])
    weight = block["weight"] if "weight" in block else block.setdefault("weight", ones(n))
    weights = (weight, weight * block.get("event", 0))
    weighted = [column_sums(each, x) for each in weights]
    block["x"], subjects = x, frequency(block)
    totals = [float(each.sum()) for each in weights]
    counts = totals if subjects is weight else (float(subjects.sum()), float((subjects * block.get("event", 0)).sum()))
    return block, Totals(
        batch.num_rows - n,
        n,
        counts[0],
        counts[1],
        totals[0],
        weighted[0],
        weighted[1],
        totals[1],
        float(weight @ block["offset"]) if "offset" in block else 0.0,
        Range.of(x, centre),
        *(int(values.sum() if copies is None else values @ copies) for values in hashes),
    )._replace(fractional=int("weight" in arrays and has_fractions(subjects)))


def finish_rows(
    cohort: Cohort, blocks: Blocks, totals: Totals | None, centre: Floats, strata_table: str | None
) -> ModelRows:
    """The rows, once every block is made. Only if some row broke a rule is the source read again, to say which."""
    tally = cohort.tally if totals is None or totals.faults else Tally(totals.n, totals.n_events)
    assert totals is not None
    cohort.session.expect(totals.rows)
    if totals.fractional and not totals.faults and cohort.has("frequency"):  # with faults, the tally has said so
        cohort.doubt_weights()
    fingerprint = Fingerprint(totals.outcomes % 2**64, totals.everything % 2**64)
    means, mean_offset = centre + totals.x / totals.weight, totals.offset / totals.weight
    extent = np.maximum(totals.extremes.high - means, means - totals.extremes.low)
    unit = totals.weight / max(totals.n, totals.rows)
    event_sums = (totals.event_x, totals.event_weight)
    return ModelRows(
        cohort,
        blocks,
        tally,
        fingerprint,
        totals.rows,
        centre,
        means,
        mean_offset,
        strata_table,
        extent,
        unit,
        event_sums,
    )


def _count_events(block: Block) -> tuple[int, Floats, Floats]:
    """The number of events. Then for each sparse column, the rows and the events at which it is not zero."""
    x: Matrix = block["x"]
    event = block["event"] if "event" in block else np.ones(len(x), bool)
    if not isinstance(x, SparseRows):
        return int(event.sum()), np.zeros(0), np.zeros(0)
    rows, events = (sum_by_index(x.columns, x.shape[1], x.of_values(each)) for each in (np.ones(len(x)), event * 1.0))
    return int(event.sum()), rows, events


def _plain(n_columns: int) -> DesignMatrix:
    return DesignMatrix.of([""] * n_columns, with_codes=False)


def _with_indicators(block: Block, group: Callable[[Block], Ints], centre: Floats, place: int) -> Block:
    indicators = (group(block)[:, None] == np.arange(1, len(centre) + 1)) - centre
    return {"x": np.hstack([block["x"][:, :place], indicators, block["x"][:, place:]])}


def usable_rows(batch: pa.RecordBatch) -> pa.RecordBatch:
    """A batch without the rows that its query marked as unusable."""
    fault = batch.column("fault").to_numpy()
    return batch.filter(pa.array(fault == 0)) if fault.any() else batch
