"""Measuring runs, each in a fresh process."""

import json
import os
import statistics
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from benchmarks import splines
from benchmarks.data import population_of
from benchmarks.jobs import Run

_LONG = 20.0  # seconds beyond which a peer is run once


@dataclass(frozen=True)
class Measure:
    """The median seconds and the highest resident memory of some runs."""

    seconds: float
    gigabytes: float
    answer: list[float]


class Runner:
    """Keeps its files in `folder`, and measures a run only once however many jobs refer to it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._scratch = folder / "scratch"
        self._scratch.mkdir(parents=True, exist_ok=True)
        self._known: dict[str, Measure] = {}

    def measure(self, run: Run, repeats: int) -> Measure:
        """Run it up to `repeats` times."""
        if repr(run) not in self._known:
            command = self._command(run)
            os.sync()  # so that writing the file does not compete with the run
            found = [self._once(command)]
            if not run.program.startswith(("peers", "R.")) or found[0].seconds < _LONG:
                found += [self._once(command) for _ in range(repeats - 1)]
            seconds, peak = statistics.median(m.seconds for m in found), max(m.gigabytes for m in found)
            self._known[repr(run)] = Measure(seconds, peak, found[0].answer)
        return self._known[repr(run)]

    def _command(self, run: Run) -> list[str | Path]:
        path = run.data.write(self._folder)
        if run.program.startswith("R."):
            files = [path, population_of(path)] if run.data.kind == "registry" else [path]
            if run.program[2:] in splines.PEERS:
                return [splines.RSCRIPT, Path(__file__).with_name("splines.R"), run.program[2:], _as_csv(path)]
            return ["Rscript", Path(__file__).with_name("peers.R"), run.program[2:], *map(_as_csv, files)]
        small = replace(run.data, rows=min(run.data.rows, 20_000)).write(self._folder)
        return [sys.executable, "-m", "benchmarks.worker", run.program, small, path, json.dumps(run.options)]

    def _once(self, command: list[str | Path]) -> Measure:
        printed = subprocess.check_output(command, text=True, env={**os.environ, "TMPDIR": str(self._scratch)})
        if left := list(self._scratch.iterdir()):
            raise SystemExit(f"Temporary files were left behind: {left}")
        return Measure(**json.loads(printed.splitlines()[-1]))


def _as_csv(path: Path) -> Path:
    if not (target := path.with_suffix(".csv")).exists():
        pl.scan_parquet(path).cast({pl.Boolean: pl.Int8}).sink_csv(target)
    return target
