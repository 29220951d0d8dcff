import contextlib
import os
import pty
import subprocess
import sys
import termios
from pathlib import Path

import polars as pl
import pytest

import survsql as ss
from survsql import simulation
from tests.support.doors import run_cli

TRIAL = Path(__file__).parents[2] / "examples" / "freireich.csv"
OUTCOME = ("--time", "weeks", "--event", "relapsed")


def test_a_report_goes_to_standard_output():
    status, out, err = run_cli("logrank", TRIAL, *OUTCOME, "--group-by", "arm")
    assert (status, err) == (0, "")
    assert "Chi-square = 16.793 on 1 df" in out


def test_a_table_and_a_plot_go_to_files(tmp_path):
    status, out, _ = run_cli("km", TRIAL, *OUTCOME, "--output", tmp_path / "km.csv", "--plot", tmp_path / "km.png")
    assert (status, out) == (0, "")
    assert pl.read_csv(tmp_path / "km.csv")["n_event"].sum() == 30
    assert (tmp_path / "km.png").read_bytes().startswith(b"\x89PNG")


def test_a_warning_goes_to_standard_error():
    status, out, err = run_cli("km", TRIAL, "--time", "nullif(weeks, 1)", "--event", "relapsed", "--format", "csv")
    assert status == 0
    assert out.startswith("time,n_risk")
    assert err.startswith("survsql: warning: Dropped 2 of 42 rows")


@pytest.mark.parametrize(
    "words",
    [
        ("km", TRIAL, "--time", "week", "--event", "relapsed"),
        ("km", "absent.parquet", *OUTCOME),
        ("km", TRIAL, *OUTCOME, "--memory-limit", "plenty"),
        ("sql", f"FROM surv_km('{TRIAL}', -weeks, relapsed)"),
    ],
)
def test_a_mistake_is_one_message_and_status_2(words):
    status, out, err = run_cli(*words)
    assert (status, out) == (2, "")
    assert err.startswith("survsql: error: ")
    assert "Traceback" not in err


def test_a_query():
    query = f"SELECT round(statistic, 2) AS s FROM surv_logrank('{TRIAL}', weeks, relapsed, group_by := arm) LIMIT 1"
    assert run_cli("sql", query, "--format", "csv") == (0, "s\n16.79\n", "")


def test_simulate_is_seeded_and_has_the_stated_effects(tmp_path):
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        assert run_cli("simulate", tmp_path / f"{name}.parquet", "--rows", 60_000, "--seed", seed)[0] == 0
    a, b, c = (pl.read_parquet(tmp_path / f"{name}.parquet") for name in "abc")
    assert a.height == 60_000
    assert a.equals(b)
    assert not a.equals(c)
    truth = simulation.LOG_HAZARD_RATIOS
    fit = ss.cox(a, "exit - diagnosis", "cause = 1", " + ".join(truth), strata=list(simulation.FACTORS)).table
    assert ((fit["coef"] - pl.Series(truth.values())).abs() < 4 * fit["std_err"]).all()


def test_help_imports_nothing_heavy():
    code = (
        "import sys, survsql.cli.parser as c; c.build_parser(); print({'duckdb', 'numpy', 'polars'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.thorough
def test_a_terminal_shows_progress(tmp_path):
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    code = "import survsql.cli.progress_bar as bar, survsql.cli; bar._DELAY = 0; survsql.cli.main()"
    command = [sys.executable, "-c", code, "simulate", tmp_path / "a.parquet", "--rows", "1500000"]
    with subprocess.Popen(command, stderr=terminal):
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):
            while more := os.read(reader, 4096):
                shown += more
    os.close(reader)
    assert b"Simulating" in shown
    assert b"%|" in shown
