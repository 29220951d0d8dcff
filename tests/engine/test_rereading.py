"""Models too large for memory, whose rows stay in their source and are read again for each pass."""

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.engine import budget, tuning
from survsql.engine.rereading import RereadBlocks
from survsql.errors import quiet
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated

thorough = pytest.mark.thorough


class Passes:
    """Counts the passes after the first, and calls `before` at the start of each."""

    def __init__(self):
        self.n, self.before = 0, lambda: None


@pytest.fixture
def passes(monkeypatch):
    seen, read = Passes(), RereadBlocks._read

    def counted(blocks):
        seen.n += 1
        seen.before()
        return read(blocks)

    monkeypatch.setattr(RereadBlocks, "_read", counted)
    return seen


@pytest.fixture
def path(tmp_path):
    rows = simulated().with_columns(
        w=1 + pl.col("id") % 3,
        why=pl.col("event") * (1 + pl.col("id") % 2),
        ward=pl.col("id") % 12,
        patchy=pl.when(pl.col("id") > 70).then("z"),
    )
    rows.write_parquet(tmp_path / "rows.parquet")
    return tmp_path / "rows.parquet"


def cox(source, formula="x + age + arm", time="time", **options):
    return ss.cox(source, time, "event", formula, **options)


def test_a_large_model_takes_few_passes_and_no_disk(passes, monkeypatch):
    random, n = np.random.default_rng(1), 400_000
    x = random.normal(size=(10, n))
    death = random.exponential(900, n) * np.exp(-0.3 * x[0] + 0.2 * x[9])
    rows = pl.DataFrame({f"x{j}": values for j, values in enumerate(x)})
    terms, rows = rows.columns, rows.with_columns(time=np.ceil(np.minimum(death, 1000)), event=death < 1000)
    expected = cox(rows, terms)
    monkeypatch.setattr(budget.ScratchFile, "append", lambda *_: pytest.fail("It wrote to disk."))
    con = ss.connect(memory_limit="100MB")
    con.register("registry", rows)
    fit = cox("registry", terms, connection=con)
    assert 0 < passes.n <= 7
    assert_columns(fit.table, expected.table.select("coef", "std_err"), 1e-7, atol=1e-9)
    assert_close([fit.loglik, fit.null_loglik], [expected.loglik, expected.null_loglik], 1e-12)


def test_tests_and_limits_agree_with_r(path, tiny_blocks, passes):
    fit, answers = cox(path, entry="entry", strata="site"), r_answers("cox_options")
    assert_close(fit.tests().table["statistic"], answers["overall"])
    assert_close(fit.profile_limits("x").table.select("lower", "upper").row(0), answers["profile"])
    assert passes.n


CALLS = {
    "strata and weights": lambda rows: cox(rows, strata="site", weights="w").tests().table,
    "missing values": lambda rows: cox(rows, "patchy + x", where="id <> 200").tests().table,
    "clusters": lambda rows: cox(rows, cluster="id % 50", sampling_weights="sw", offset="off").table,
    "weibull": lambda rows: ss.parametric(rows, "exact", "event", "x + arm", entry="entry").table,
}
MORE_CALLS = {
    "many levels": lambda rows: cox(rows, "x + C(ward)").tests().table,
    "many levels, dense": lambda rows: cox(rows, "x + C(ward)", strata="site").ph_test().table,
    "far strata": lambda rows: cox(rows, "I(x + 1000 * ward)", strata="ward").tests().table,
    "breslow": lambda rows: cox(rows, ties="breslow", weights="sw").tests().table,
    "exact ties": lambda rows: cox(rows, "x", ties="exact-marginal").table,
    "firth": lambda rows: cox(rows, "x", firth=True).tests().table,
    "baseline": lambda rows: cox(rows, strata="site").baseline([5, 10]).table,
    "goodness": lambda rows: cox(rows).goodness_of_fit(3).table,
    "time effects": lambda rows: cox(rows, "x").time_effects(breaks=[5]).table,
    "stepwise": lambda rows: ss.selection.stepwise(cox(rows, "x + z")).fit.table,
    "fine-gray": lambda rows: ss.fine_gray(rows, "time", "why", "x + z", of=1).table,
    "logistic": lambda rows: ss.logistic(rows, "event", "x + arm").table,
}


@pytest.mark.parametrize("name", [*CALLS, *(pytest.param(name, marks=thorough) for name in MORE_CALLS)])
def test_the_answer_is_that_from_memory(name, path, passes, request, monkeypatch):
    with quiet():
        expected = (CALLS | MORE_CALLS)[name](path)
        request.getfixturevalue("tiny_blocks")
        monkeypatch.setattr(tuning, "MOST_SAMPLED_ROWS", 40)
        assert_columns((CALLS | MORE_CALLS)[name](path), expected, 1e-6, atol=1e-9)
    assert passes.n


@pytest.mark.parametrize(("most", "is_reread"), [(10, False), (100, True)])
def test_too_many_event_times_go_to_disk_whenever_that_shows(most, is_reread, path, passes, request, monkeypatch):
    expected = cox(path, time="exact", entry="entry").table
    request.getfixturevalue("tiny_blocks")
    monkeypatch.setattr(tuning, "reread_times", lambda *_: most)
    assert_columns(cox(path, time="exact", entry="entry").table, expected, 1e-7)
    assert bool(passes.n) == is_reread


@pytest.mark.parametrize(
    "change",
    [
        pl.col("x") + 1e-9 * (pl.int_range(400) == 399),
        pl.col("x").reverse(),
        pl.when(pl.col("id") != 7).then("x"),
        pl.col("time") + 1000.5,
        pl.col("site").cast(pl.String) + "b",
    ],
)
def test_a_file_that_changes_between_passes_is_refused(change, path, tiny_blocks, passes):
    rows = pl.read_parquet(path).cast({"site": pl.String})
    rows.write_parquet(path)
    passes.before = lambda: passes.n == 2 and rows.with_columns(change).write_parquet(path)
    with pytest.raises(ss.DataError, match="gave other rows when it was read again"):
        cox(path, strata="site")
    assert passes.n == 2


def test_a_view_must_be_repeatable_but_need_not_keep_its_order(path, passes, request):
    expected, con = cox(path), duckdb.connect()
    con.read_parquet(str(path)).to_table("kept")
    con.execute("CREATE VIEW noisy AS SELECT * REPLACE (x + random() AS x) FROM kept")
    request.getfixturevalue("tiny_blocks")
    with pytest.raises(ss.DataError, match=r"must not use random\(\)"):
        cox("noisy", connection=con)
    shuffled = cox(con.sql("FROM kept ORDER BY random()"))
    assert_columns(shuffled.table, expected.table, 1e-7)
    assert_close(shuffled.null_loglik, expected.null_loglik, SAME)
    assert con.sql("SELECT count(*) FROM duckdb_tables()").fetchall() == [(1,)]
