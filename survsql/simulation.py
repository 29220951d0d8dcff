"""A simulated cancer registry of any size, with known hazard ratios and a known net survival.

`cause` is 1 for death from the cancer, which has the stated hazard ratios, and 2 for death from other causes, which has
the rates of `write_population`. `true_net_survival` is a patient's chance of surviving five years if only the cancer
could kill; its mean over any group is that group's true net survival.
"""

import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from survsql import progress
from survsql.arrays import Bools, Floats
from survsql.errors import DataError, check_choice
from survsql.files import replacing

_CHUNK_ROWS = 250_000  # part of what a seed means: changing it changes the rows
_FIRST_DIAGNOSIS, _STUDY_END = np.datetime64("2010-01-01"), np.datetime64("2020-01-01")
_YEAR = 365.25

# Each factor's levels, with their shares and log hazard ratios.
FACTORS = {
    "sex": {"F": (0.5, 0.0), "M": (0.5, 0.15)},
    "stage": {"I": (0.3, 0.0), "II": (0.3, 0.4), "III": (0.25, 0.9), "IV": (0.15, 1.6)},
    "site": {"bladder": (0.2, 0.0), "colon": (0.3, 0.1), "kidney": (0.2, -0.1), "lung": (0.3, 0.8)},
}
LOG_HAZARD_RATIOS = {"treated": -0.35, "age": 0.03, "bmi": 0.01, "log(marker)": 0.25}

# The hazard of death from other causes is Gompertz's: its logarithm at age 0 in 2010, then its slopes per year.
_LOG_RATE_AT_BIRTH = {"F": -11.0, "M": -10.5}
_AGEING, _PROGRESS = 0.095, -0.015


def write_registry(path: str | os.PathLike[str], *, rows: int, seed: int, partition_by: Sequence[str] = ()) -> None:
    """Write `rows` patients to a Parquet file, a chunk at a time, or to a new folder of hive partitions."""
    if rows < 1 or seed < 0:
        raise DataError(f"rows must be 1 or more and seed 0 or more; got {rows} and {seed}.")
    if partition_by:
        _write_partitions(Path(path).expanduser(), _chunks(rows, seed), list(dict.fromkeys(partition_by)))
        return
    with replacing(path) as scratch, pq.ParquetWriter(scratch, _patients(0, 1, seed).schema) as writer:
        for chunk in _chunks(rows, seed):
            writer.write_table(chunk)


def write_population(path: str | os.PathLike[str]) -> None:
    """Write the rates of death from other causes by sex, year and age: as CSV if the name says so, or Parquet."""
    grid = np.meshgrid(list(_LOG_RATE_AT_BIRTH), np.arange(2010, 2021), np.arange(111), indexing="ij")
    sex, year, age = (axis.ravel() for axis in grid)
    rate = _other_hazard(sex == "M", year.astype(float) + 0.5, age.astype(float) + 0.5)
    table = pa.table({"sex": sex, "year": year, "age": age, "rate": rate})
    with replacing(path) as scratch:
        (pyarrow.csv.write_csv if Path(path).suffix.lower() == ".csv" else pq.write_table)(table, str(scratch))


def _chunks(rows: int, seed: int) -> Iterator[pa.Table]:
    for first in range(0, rows, _CHUNK_ROWS):
        progress.report("Simulating", first / rows)
        yield _patients(first, min(_CHUNK_ROWS, rows - first), seed)


def _write_partitions(folder: Path, chunks: Iterator[pa.Table], names: list[str]) -> None:
    """The folder appears whole or not at all, and never mixes with earlier files."""
    for name in names:
        check_choice("partition_by", name, FACTORS)
    if not folder.parent.is_dir() or (folder.exists() and (not folder.is_dir() or any(folder.iterdir()))):
        raise DataError(f"Cannot write partitions to {str(folder)!r}: name a new or empty folder in one that exists.")
    with tempfile.TemporaryDirectory(prefix=".survsql-", dir=folder.parent) as scratch:
        whole = Path(scratch, "partitions")
        for i, chunk in enumerate(chunks):
            pq.write_to_dataset(chunk, whole, names, basename_template=f"part-{i:05}-{{i}}.parquet", use_threads=False)
        whole.replace(folder)


def _other_hazard(male: Bools, year: Floats, age: Floats) -> Floats:
    at_birth = np.where(male, _LOG_RATE_AT_BIRTH["M"], _LOG_RATE_AT_BIRTH["F"])
    return np.asarray(np.exp(at_birth + _AGEING * age + _PROGRESS * (year - 2010)))


def _patients(first: int, n: int, seed: int) -> pa.Table:
    random = np.random.default_rng([seed, first])
    diagnosis = _FIRST_DIAGNOSIS + random.integers(0, (_STUDY_END - _FIRST_DIAGNOSIS).astype(int), n)
    age_days = (np.clip(random.normal(66, 12, n), 18, 99) * _YEAR).astype(int)
    age, bmi = np.round(age_days / _YEAR, 2), np.round(random.normal(26, 4, n), 1)
    marker, treated = random.lognormal(0, 0.8, n), random.random(n) < 0.5
    centred = {"treated": treated, "age": age - 66, "bmi": bmi - 26, "log(marker)": np.log(marker)}
    log_hazard = sum(LOG_HAZARD_RATIOS[name] * values for name, values in centred.items())
    factors = {}
    for name, levels in FACTORS.items():
        shares, effects = np.transpose(list(levels.values()))
        drawn = random.choice(len(levels), n, p=shares)
        factors[name] = pa.array(list(levels)).take(drawn)
        log_hazard = log_hazard + effects[drawn]
    death = np.ceil(_YEAR * (random.exponential(size=n) / (0.07 * np.exp(log_hazard))) ** (1 / 0.9))
    last_seen = np.minimum(np.ceil(random.exponential(40 * _YEAR, n)), (_STUDY_END - diagnosis).astype(int))
    year, slope = 2010 + (diagnosis - _FIRST_DIAGNOSIS).astype(int) / _YEAR, _AGEING + _PROGRESS
    at_diagnosis = _other_hazard(np.asarray(pc.equal(factors["sex"], "M")), year, age_days / _YEAR)
    other_death = np.ceil(_YEAR * np.log1p(slope * random.exponential(size=n) / at_diagnosis) / slope)
    days = np.minimum(np.minimum(death, other_death), last_seen).astype(np.int32)
    cause = np.select([death == days, other_death == days], [1, 2]).astype(np.int8)
    dates = {"birth": diagnosis - age_days, "diagnosis": diagnosis, "exit": diagnosis + days}
    covariates = {**factors, "treated": treated, "age": age, "bmi": bmi, "marker": marker}
    truth = {"cause": cause, "true_net_survival": np.exp(-0.07 * np.exp(log_hazard) * 5**0.9).astype(np.float32)}
    return pa.table(
        {"id": first + np.arange(1, n + 1), **dates, "days": days, "died": cause > 0, **covariates, **truth}
    )
