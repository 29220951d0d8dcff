"""Seeded, unsorted Parquet files for the benchmark, written a chunk at a time."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

FACTOR_LEVELS = {"f0": 2, "f1": 4, "f2": 5, "f3": 6}  # 13 columns
HOSPITALS = 300
FLAGS = [f"flag{k}" for k in range(100)]
_CHUNK = 500_000


@dataclass(frozen=True)
class Data:
    """A file: a `cohort` has every column, a `narrow` one only what a plain Cox fit needs, a `registry` dates.

    One of `hospitals` is narrow, with a factor of many levels and many flags.
    For a `view`, the file holds only the query that makes the rows.
    A `treated` one is narrow, with a treatment that depends on the covariates.
    """

    kind: str
    rows: int
    covariates: int = 10

    def write(self, folder: Path) -> Path:
        """The file's path, after writing it if it is not there."""
        path = folder / f"{self.kind}-{self.rows}-{self.covariates}.parquet"
        if self.kind == "view":
            path.with_suffix(".sql").write_text(self._query())
            return path.with_suffix(".sql")
        if path.exists():
            return path
        needed = 3 * 8 * (self.covariates + 8) * self.rows  # the file, and room to spill it twice
        if (free := shutil.disk_usage(folder).free) < needed:
            raise SystemExit(f"{path.name} needs {needed / 1e9:.0f} GB of disk, and {free / 1e9:.0f} GB is free.")
        if self.kind == "registry":
            from survsql.simulation import write_population, write_registry

            write_registry(path, rows=self.rows, seed=0)
            write_population(population_of(path))
            return path
        with pq.ParquetWriter(path, self._chunk(0, 1).schema) as writer:
            for first in range(0, self.rows, _CHUNK):
                writer.write_table(self._chunk(first, min(_CHUNK, self.rows - first)), row_group_size=125_000)
        return path

    def _query(self) -> str:
        """Uniform covariates and exponential times in days. Each random number is the hash of the one before."""
        n, unit = self.covariates, f"{2.0**-64!r}"
        hashes = ["hash(range) AS h0", *(f"hash(h{j}) AS h{j + 1}" for j in range(n + 1))]
        covariates = [f"h{j}::DOUBLE * {unit} AS x{j}" for j in range(n)]
        log_hazard = " + ".join(f"{effect:e} * x{j}" for j, effect in enumerate(view_effects(n)))
        return f"""WITH hashed AS (SELECT {", ".join(hashes)} FROM range({self.rows})),
drawn AS (
    SELECT {", ".join(covariates)},
        ceil(-2000 * ln((h{n}::DOUBLE + 1) * {unit}) / exp({log_hazard})) AS death,
        ceil(h{n + 1}::DOUBLE * {3650 * 2.0**-64!r}) AS last_seen
    FROM hashed
)
SELECT * EXCLUDE (death, last_seen), least(death, last_seen)::INTEGER AS days, death <= last_seen AS died FROM drawn"""

    def _chunk(self, first: int, n: int) -> pa.Table:
        random = np.random.default_rng(first)
        if self.kind == "paths":
            return _illness_death(random, first, n)
        x, group = random.normal(size=(self.covariates, n)), random.integers(0, 4, n, dtype=np.int32)
        effects = np.zeros(self.covariates)
        effects[:10] = np.linspace(-0.3, 0.3, 10)
        factors = {name: random.integers(0, levels, n) for name, levels in FACTOR_LEVELS.items()}
        log_hazard = effects @ x + 0.1 * group + 0.05 * sum(factors.values()) - 0.5
        labels = {}
        if self.kind == "hospitals":
            labels, effect = _hospitals_and_flags(random, n)
            log_hazard += effect
        death, last_seen = random.exponential(2000, n) / np.exp(log_hazard), random.uniform(0, 3649, n)
        exact = np.round(np.minimum(death, last_seen) + 1e-3, 8)
        columns = {"days": np.ceil(exact).astype(np.int32), "exact": exact, "died": death < last_seen}
        columns |= {f"x{j}": values for j, values in enumerate(x)} | labels
        if self.kind == "cohort":
            columns |= {name: pa.array(list("abcdef")).take(codes) for name, codes in factors.items()}
            columns |= {
                "g": group,
                "entry": np.floor(exact * random.random(n) * random.integers(0, 2, n)).astype(np.int32),
                "site": random.integers(0, 10_000, n, dtype=np.int32),
                "family": random.integers(0, max(self.rows // 5, 1), n, dtype=np.int32),
                "cause": (columns["died"] * random.integers(1, 3, n)).astype(np.int8),
            }
        if self.kind == "treated":
            columns["treated"] = random.logistic(size=n) < 0.2 * x[:10].sum(axis=0) + effects @ x - 1
        return pa.table(columns)


def view_effects(n_covariates: int) -> list[float]:
    """The true log hazard ratios of a `view`."""
    return list(np.linspace(-0.45, 0.45, n_covariates))


def _hospitals_and_flags(random: np.random.Generator, n: int) -> tuple[dict[str, pa.Array], np.ndarray]:
    """The columns, and their effect on the log hazard. Sizes vary tenfold, and flags run from 30% down to 0.1%."""
    size = np.geomspace(1, 10, HOSPITALS)
    hospital = random.choice(HOSPITALS, n, p=size / size.sum())
    effect = 0.3 * np.sin(hospital)
    columns = {"hospital": pa.array([f"H{k:03}" for k in range(HOSPITALS)]).take(hospital)}
    for k, name in enumerate(FLAGS):
        flag = random.random(n) < 0.3 / (1 + k) ** 1.24
        effect += 0.3 * np.cos(k) * flag
        columns[name] = pa.array(flag)
    return columns, effect


def _illness_death(random: np.random.Generator, first: int, n: int) -> pa.Table:
    """Shuffled start-stop rows of n subjects, in days. `state` is 1 for illness, 2 for death and 0 for censoring."""
    x, last_seen = random.normal(size=(2, n)), random.integers(1, 3650, n)
    ill, dead, later = np.ceil(random.exponential(size=(3, n)) * [[2500], [4000], [1200]] / np.exp([0.3, -0.2] @ x))
    stop = np.minimum(np.minimum(ill, dead), last_seen)
    state = np.where(stop == last_seen, 0, np.where(stop == dead, 2, 1))
    goes_on = np.flatnonzero(state == 1)
    end, subject = np.minimum(stop + later, last_seen)[goes_on], np.append(np.arange(n), goes_on)
    columns = {
        "id": first + subject,
        "start": np.append(np.zeros(n), stop[goes_on]).astype(np.int32),
        "stop": np.append(stop, end).astype(np.int32),
        "state": np.append(state, 2 * (end < last_seen[goes_on])).astype(np.int8),
    }
    return pa.table(columns | {"x0": x[0, subject], "x1": x[1, subject]}).take(random.permutation(len(subject)))


def population_of(registry: str | Path) -> Path:
    """The table of population rates that goes with a simulated registry."""
    return Path(registry).with_name("population.parquet")
