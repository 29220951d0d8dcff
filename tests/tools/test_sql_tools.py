"""The example project of dbt, and the manual's recipes for SQLAlchemy and JupySQL. The numbers are R's."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

from tests.support.compare import assert_close, assert_columns

# These libraries raise deprecation warnings of their own.
pytestmark = [pytest.mark.tools, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
ROOT = Path(__file__).parents[2]
AT_TEN_WEEKS = [0.752941176, 0.380952381]


@pytest.fixture(autouse=True)
def _beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("*.duckdb", "target"))
    monkeypatch.chdir(tmp_path)
    for name, value in {"HOME": tmp_path, "DO_NOT_TRACK": 1, "PLOOMBER_STATS_ENABLED": "false"}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setenv("PLOOMBER_VERSION_CHECK_DISABLED", "true")


def recipe(tool):
    page = (ROOT / "docs" / "sql-tools.md").read_text()
    return re.findall(rf"^```python {tool}\n(.*?)^```", page, re.MULTILINE | re.DOTALL)


def dbt(*words):
    command = [Path(sys.executable).with_name("dbt"), *words]
    done = subprocess.run(command, cwd="examples/dbt", env=os.environ, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_dbt_builds_the_example_and_scores_again_without_fitting():
    assert "PASS=8" in dbt("build")
    assert "PASS=1" in dbt("run", "--select", "relapse_risk")
    with duckdb.connect("examples/dbt/remission.duckdb") as con:
        assert_columns(con.sql("FROM curves WHERE weeks = 10 ORDER BY arm").pl(), {"survival": AT_TEN_WEEKS})
        assert_columns(con.sql("FROM logrank LIMIT 1").pl(), {"statistic": 16.7929409})
        assert_columns(con.sql("FROM hazard_ratios").pl(), {"hazard_ratio": 4.81687388})
        risks = con.sql("SELECT round(risk_by_week_10, 3), count(*) FROM relapse_risk GROUP BY 1 ORDER BY 1")
        assert risks.fetchall() == [(0.197, 21), (0.653, 21)]
        assert not con.sql("FROM duckdb_functions() WHERE function_name LIKE '%surv_%'").fetchall()


def test_sqlalchemy_gives_every_connection_of_its_pool_the_macros():
    (code,), names = recipe("sqlalchemy"), {}
    exec(code, names)
    assert_close([row["survival"] for row in names["rows"]], AT_TEN_WEEKS)
    engine, text = names["engine"], names["sa"].text
    with engine.begin() as first:
        first.execute(text("CREATE TABLE m AS FROM surv_fit('examples/freireich.csv', weeks, relapsed, 'arm')"))
    with engine.connect() as first, engine.connect() as second:
        query = text("SELECT hazard_ratio FROM surv_model_coefficients('m')")
        assert_close([each.execute(query).scalar() for each in (first, second)], [4.81687388] * 2)
    engine.dispose()


def test_jupysql_runs_the_macros_in_a_cell():
    from IPython.core.interactiveshell import InteractiveShell

    shell = InteractiveShell.instance()
    for cell in recipe("jupysql"):
        shell.run_cell(cell).raise_error()
    ((term, ratio, *_),) = shell.user_ns["ratios"]
    assert term == "arm=placebo"
    assert_close(ratio, 4.52307206)
