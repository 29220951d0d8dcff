"""Run the benchmark, and print a Markdown table for each suite. The status is 1 if any answers disagree."""

import argparse
import os
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import chart, splines
from benchmarks.jobs import Job, suites
from benchmarks.runner import Measure, Runner


def _held_to(text: str, target: str, met: bool | None) -> str:
    return text if met is None else f"{text} ({target}: {'met' if met else '**missed**'})"


def _peer_name(program: str) -> str:
    module, name = program.split(".")
    if name in splines.PEERS:
        return name
    return "R" if module == "R" else name.rpartition("_")[0].replace("_parquet", " fit_parquet")


def _cells(job: Job, runner: Runner, ours: Measure, peers: dict[str, Measure]) -> dict[str, str]:
    cells = {
        "Job": job.name,
        "Seconds": _held_to(f"{ours.seconds:.3g}", f"under {job.seconds}", job.seconds and ours.seconds < job.seconds),
        "Peak GB": _held_to(
            f"{ours.gigabytes:.2f}", f"under {job.gigabytes}", job.gigabytes and ours.gigabytes < job.gigabytes
        ),
    }
    if peers:
        ratio = min(peer.seconds for peer in peers.values()) / ours.seconds
        cells["Peers"] = "; ".join(f"{name} {m.seconds:.3g} s, {m.gigabytes:.1f} GB" for name, m in peers.items())
        cells["Faster by"] = _held_to(f"{ratio:.1f}x", f"{job.faster}x", job.faster and ratio >= job.faster)
    if job.floor:
        floor = runner.measure(replace(job.ours, program=job.floor), job.repeats)
        cells["Times the floor"] = f"{ours.seconds / floor.seconds:.1f}"
    if job.base:
        ratio = ours.seconds / runner.measure(job.base, 3).seconds
        cells["Times a plain fit"] = _held_to(
            f"{ratio:.2f}", f"at most {job.within}", job.within and ratio <= job.within
        )
    return cells


def _print_table(rows: list[dict[str, str]]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    for cells in (columns, ["---"] * len(columns), *([row.get(name, "") for name in columns] for row in rows)):
        print("| " + " | ".join(cells) + " |", flush=True)


def main() -> int:
    """Parse the options and run."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(suites())}; all by default")
    parser.add_argument("--only", default="", help="the jobs whose names contain this")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the number of rows by this")
    parser.add_argument("--chart", metavar="FILE", help="draw the speed suite")
    parser.add_argument("--folder", type=Path, help="keep the data files here; by default they are deleted")
    parser.add_argument("--without-fast", action="store_true", help="run survsql without its compiled loops")
    arguments = parser.parse_args()
    if arguments.without_fast:
        os.environ["SURVSQL_FAST"] = "0"
    every, disagreements = suites(arguments.scale), 0
    with tempfile.TemporaryDirectory() as scratch:
        runner = Runner(arguments.folder or Path(scratch))
        for suite in arguments.suites or [
            name for name in every if name not in ("r", "observational", "prediction") or shutil.which("Rscript")
        ]:
            rows, bars = [], []
            for job in (job for job in every[suite] if arguments.only in job.name):
                ours = runner.measure(job.ours, job.repeats)
                peers = {_peer_name(p): runner.measure(replace(job.ours, program=p), job.repeats) for p in job.peers}
                for name, peer in peers.items():
                    if not np.allclose(
                        peer.answer, ours.answer, rtol=0, atol=job.tolerance * np.abs(ours.answer).max()
                    ):
                        disagreements += 1
                        print(f"{job.name}: {name} gives {peer.answer}, survsql {ours.answer}", file=sys.stderr)
                rows.append(_cells(job, runner, ours, peers))
                print(*rows[-1].values(), sep=" | ", file=sys.stderr)
                if job.faster:
                    fastest = min(peers, key=lambda name: peers[name].seconds)
                    bars.append((job.name, ours.seconds, fastest, peers[fastest].seconds))
            if rows:
                print(f"\n## {suite}\n")
                _print_table(rows)
            if arguments.chart and suite == "speed":
                chart.draw(bars, arguments.chart)
    return int(disagreements > 0)


if __name__ == "__main__":
    sys.exit(main())
