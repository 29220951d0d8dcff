"""The tests run with DuckDB's deprecated bare table names turned off. A user's still work while DuckDB allows them."""

import subprocess
import sys

import duckdb
import pytest

import survsql as ss
from tests.support import strict_duckdb
from tests.support.compare import assert_close
from tests.support.data import B

TABLE = "CREATE TABLE cohort AS FROM given"
BARE = "FROM query_table(cohort)"


def connected():
    return ss.connect().register("given", B).execute(TABLE)


def test_they_are_off_in_the_tests():
    con = connected()
    assert len(con.sql("FROM query_table('cohort')").fetchall()) == 8
    with pytest.raises(duckdb.BinderException, match="identifier"):
        con.sql(BARE)


def test_they_are_off_in_a_process_that_a_test_starts(tmp_path):
    code = f"import duckdb; duckdb.connect().execute('CREATE TABLE cohort (i INT)').sql({BARE!r})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert "BinderException" in done.stderr


def test_they_work_with_duckdbs_own_setting(monkeypatch):
    monkeypatch.setattr(duckdb, "connect", strict_duckdb.usual_connect)
    con = connected()
    assert_close(con.sql("FROM surv_cox(cohort, t, e, formula := 'x')").pl()["coef"], 0.775156450)
    assert con.sql("FROM surv_risk_table(cohort, t, e)").pl()["n_risk"].sort().to_list() == list(range(1, 9))
    step = "WITH early AS (FROM cohort WHERE t < 3) FROM surv_km(early, t, e)"
    assert con.sql(step).pl()["survival"].to_list() == [0.5, 0]
