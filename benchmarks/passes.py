"""Programs whose cost lies in repetition: many fits, searches after a fit, and passes over rows that are not kept."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

import survsql as ss
from benchmarks.data import view_effects
from benchmarks.ours import Answer

SMALL_FITS = 300  # as in peers.R


def cox_on_view(path: str, time: str, terms: list[str], memory_limit: str) -> Answer:
    """Fails if the fit writes to disk, or misses the effects that the view was made with."""
    con, before = ss.connect(memory_limit=memory_limit), _bytes_written()
    con.execute(f"CREATE VIEW cohort AS {Path(path).read_text()}")
    table = ss.cox("cohort", time, "died", terms, connection=con).table
    if (written := _bytes_written() - before) > 10_000_000:
        raise SystemExit(f"The fit wrote {written / 1e9:.2f} GB.")
    if (np.abs(table["coef"].to_numpy() - view_effects(len(terms))) > 5 * table["std_err"].to_numpy()).any():
        raise SystemExit(f"The fit missed the true effects: {table}")
    return table["coef"]


def _bytes_written() -> int:
    return int(re.findall(r"wchar: (\d+)", Path("/proc/self/io").read_text())[0])


def cox_by_group(path: str, time: str, terms: list[str]) -> Answer:
    n_groups = max(pq.read_metadata(path).num_rows // 1_000, 2)
    return [len(ss.cox(path, time, "died", terms, group_by=f"site % {n_groups}").fits)]


def small_cox(path: str, time: str, terms: list[str]) -> Callable[[], Answer]:
    frame = pl.read_parquet(path)
    return lambda: [ss.cox(frame, time, "died", terms).table["coef"] for _ in range(SMALL_FITS)].pop()


def profile_limits(path: str, time: str, terms: list[str]) -> Callable[[], Answer]:
    fit = ss.cox(path, time, "died", terms)
    return lambda: fit.profile_limits().table["lower"]


def fractional_polynomial(path: str, time: str, terms: list[str]) -> Callable[[], Answer]:
    fit = ss.cox(path, time, "died", terms)
    return lambda: ss.selection.fractional_polynomial(fit, terms[0], shift=7).powers


def restricted_means(path: str, time: str, terms: list[str]) -> Callable[[], Answer]:
    fit = ss.cox(path, time, "died", terms)
    return lambda: fit.restricted_mean(tau=1825).aggregate("avg(mean)").fetchall()[0]


def nested_case_control(path: str, time: str, terms: list[str]) -> Answer:
    numbered = f"SELECT file_row_number AS id, {time}, died, {', '.join(terms)} FROM read_parquet('{path}')"
    return [len(ss.nested_case_control(ss.connect().sql(numbered), time, "died", id="id").rows)]
