"""Set-up shared by the tests and by the examples in docstrings."""

import os
from pathlib import Path

import duckdb
import matplotlib
import polars as pl
import pytest
from hypothesis import HealthCheck, settings

import survsql
from tests.support import reference, strict_duckdb

ROOT = Path(__file__).parent

strict_duckdb.turn_on(duckdb)
os.environ["PYTHONPATH"] = os.pathsep.join([str(ROOT / "tests" / "support" / "startup"), str(ROOT)])
matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
collect_ignore = ["survsql/__main__.py", "survsql/dbt.py", "tests/support/startup"]


def pytest_addoption(parser):
    parser.addoption("--spark-connect", action="store_true", help="run the Spark tests on a local Spark Connect server")
    parser.addoption("--require-reference", action="store_true", help="fail a test that lacks ../shared/reference")


def pytest_configure(config):
    reference.is_required = config.getoption("--require-reference")


@pytest.fixture(scope="session")
def trial():
    """Freireich's leukaemia trial: arm, weeks, relapsed."""
    return pl.read_csv(ROOT / "examples" / "freireich.csv")


@pytest.fixture(autouse=True, scope="session")
def _names_in_docstrings(doctest_namespace, trial):
    doctest_namespace.update(ss=survsql, pl=pl, trial=trial)


@pytest.fixture(autouse=True)
def _tidy(request, monkeypatch):
    """Examples in docstrings write to a folder of their own, and no test leaves a figure open."""
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def many_blocks(monkeypatch):
    """Make a few hundred rows take the paths of some millions: many blocks and chunks, and a start from a sample."""
    from survsql.engine import session, tuning

    sizes = {"SAMPLE_ROWS": 8, "MOST_CELLS": 0, "BLOCK_ROWS": 64, "BAND_SLOTS": 16, "REGROUP_BYTES": 4096}
    for name, size in {**sizes, "WARM_START_ROWS": 200}.items():
        monkeypatch.setattr(tuning, name, size)
    monkeypatch.setattr(session, "BATCH_ROWS", 37)


@pytest.fixture
def tiny_blocks(many_blocks, monkeypatch):
    """As `many_blocks`, with every one on disk."""
    from survsql.engine import budget

    monkeypatch.setattr(budget.Budget, "has_room", lambda self, size: False)


@pytest.fixture(params=["in memory", "many", pytest.param("spilled", marks=pytest.mark.thorough)])
def any_blocks(request):
    """Run a test as it is, with `many_blocks`, and with `tiny_blocks`."""
    if request.param != "in memory":
        request.getfixturevalue("many_blocks" if request.param == "many" else "tiny_blocks")
