"""After Ctrl-C, a full disk or an error, nothing is left behind and the connection still works."""

import errno
import os
import signal
import stat
import subprocess
import sys
import threading

import duckdb
import polars as pl
import pytest

import survsql as ss
from survsql import progress
from survsql.engine import budget
from survsql.plugin import calls
from survsql.simulation import write_registry
from tests.support.data import simulated
from tests.support.doors import run_cli

pytestmark = pytest.mark.thorough

STATE = [
    "SELECT name, value FROM duckdb_settings()",
    "SELECT table_name FROM duckdb_tables()",
    "SELECT view_name FROM duckdb_views() WHERE NOT internal",
    "SELECT function_name FROM duckdb_functions() WHERE NOT internal AND database_name NOT IN ('temp', 'system')",
]


@pytest.fixture
def con(tmp_path):
    """A user's own database, which must be the same after the test as before."""
    con = duckdb.connect(tmp_path / "study.duckdb", config={"temp_directory": str(tmp_path)})
    con.from_arrow(simulated().to_arrow()).create("cohort")
    before = [con.sql(query).fetchall() for query in STATE], sorted(tmp_path.rglob("*"))
    yield ss.install(con)
    for thread in threading.enumerate():
        if thread.name.startswith("survsql"):
            thread.join()
    assert ([con.sql(query).fetchall() for query in STATE], sorted(tmp_path.rglob("*"))) == before
    assert not calls.open_calls
    assert con.sql("SELECT n FROM surv_cox('cohort', time, event, 'x')").fetchall() == [(400,)]


def fit(con):
    return ss.cox("cohort", "exact", "event", "x + arm", strata="site", cluster="id", connection=con)


def test_success_leaves_nothing(con, tiny_blocks):
    assert fit(con).ph_test().table.height == 3
    assert ss.logrank("cohort", "time", "event", "arm", connection=con).df == 2


def test_an_error_leaves_a_transaction_open(con):
    con.begin()
    with pytest.raises(ss.DataError, match="negative"):
        ss.kaplan_meier("cohort", "time - 5", "event", connection=con)
    assert ss.kaplan_meier("cohort", "time", "event", connection=con).n == 400
    con.rollback()
    assert ss.kaplan_meier("cohort", "time", "event", connection=con).n == 400


@pytest.mark.parametrize("stage", ["Reading", "Ordering by time", "Iteration 2", "Robust variance"])
def test_ctrl_c_in_python(con, tiny_blocks, monkeypatch, stage):
    with monkeypatch.context() as patch:
        patch.setattr(progress, "listeners", [lambda now, _: now == stage and signal.raise_signal(signal.SIGINT)])
        with pytest.raises(KeyboardInterrupt):
            fit(con)


def test_a_cancelled_query_stops_its_estimator(con, monkeypatch):
    stopped = threading.Event()

    def work_until_cancelled(stage, share):
        con.interrupt()
        for _ in range(6000):
            if progress.should_stop.get()():
                stopped.set()
            progress.checkpoint()
            stopped.wait(0.01)

    with monkeypatch.context() as patch:
        patch.setattr(progress, "listeners", [work_until_cancelled])
        with pytest.raises(duckdb.InterruptException):
            con.sql("FROM surv_cox('cohort', time, event, 'x')").fetchall()
        assert stopped.wait(60)


def test_a_full_disk_while_spilling(con, tiny_blocks, monkeypatch):
    append, written = budget.ScratchFile.append, []

    def fill_up(self, data):
        written.append(data.nbytes)
        if len(written) > 20:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return append(self, data)

    with monkeypatch.context() as patch:
        patch.setattr(budget.ScratchFile, "append", fill_up)
        with pytest.raises(OSError, match="No space left"):
            fit(con)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    simulated().write_parquet(source := tmp_path / "cohort.parquet")
    (output := tmp_path / "km.csv").write_text("earlier")
    limit = "import resource as r, sys, survsql.cli as c; r.setrlimit(r.RLIMIT_FSIZE, (999, 999)); sys.exit(c.main())"
    command = [sys.executable, "-B", "-c", limit, "km", source, "--time=exact", "--event=event", "--output", output]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, output.read_text()) == (2, "earlier")
    assert sorted(tmp_path.iterdir()) == [source, output]


def test_ctrl_c_on_the_command_line_leaves_the_old_file(tmp_path, monkeypatch):
    (output := tmp_path / "registry.parquet").write_text("earlier")
    monkeypatch.setattr(progress, "listeners", [lambda _, share: share and signal.raise_signal(signal.SIGINT)])
    assert run_cli("simulate", output, "--rows", 600_000) == (130, "", "survsql: interrupted\n")
    assert (list(tmp_path.iterdir()), output.read_text()) == ([output], "earlier")


def test_spilled_rows_are_private(tmp_path, monkeypatch):
    write_registry(path := tmp_path / "registry.parquet", rows=300_000, seed=0)
    (spill := tmp_path / "spill").mkdir(mode=0o755)
    con, append, modes = (
        ss.connect(memory_limit="80MB", threads=1, temp_directory=spill),
        budget.ScratchFile.append,
        set(),
    )

    def watched(self, data):
        offset, found = append(self, data), os.fstat(self._file.fileno())
        modes.add((stat.S_IMODE(found.st_mode), found.st_nlink))
        return offset

    monkeypatch.setattr(budget.ScratchFile, "append", watched)
    ss.cox(pl.read_parquet(path), "days", "died", "ns(age, df=6) + ns(bmi, df=6) + stage", connection=con)
    assert modes == {(0o600, 0)}
    ((folder,),) = con.sql("SELECT current_setting('temp_directory')").fetchall()
    assert (os.path.dirname(folder), stat.S_IMODE(os.stat(folder).st_mode)) == (str(spill), 0o700)


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (lambda rows: ss.cox(rows, "t", "e", "C(id)"), "more than 2,000 levels"),
        (lambda rows: ss.cox(rows, "t", "e", "C(a) * C(b)"), "the limit is 3,000"),
        (lambda rows: ss.logrank(rows, "t", "e", "id"), "from 2 to 2,000 groups"),
        (lambda rows: ss.life_table(rows, "t", "e", width=1e-6), "100,000"),
    ],
)
def test_requests_beyond_the_limits_are_refused(estimate, message):
    ids = pl.int_range(50_000)
    with pytest.raises(ss.DataError, match=message):
        estimate(pl.select(id=ids, t=ids % 90 + 1, e=ids % 2, a=ids % 97, b=ids % 89))
