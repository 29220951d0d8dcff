"""Reports as files and through the doors, their numbers as text, and what suppression leaves."""

import csv
import html
import itertools
import re

import docx
import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import survsql as ss
from survsql import journal
from tests.support.compare import assert_columns
from tests.support.data import simulated
from tests.support.doors import run_cli, through
from tests.support.printing import printed

HOSTILE = r"=<b>a</b> & {{x_1}} | 5% $y$ \input{z} *w* [l](u) ≥65"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (journal.ratio(0.588, 0.4237, 0.8158), "0.59 (0.42 to 0.82)"),
        (journal.ratio(1.0004, 1.0001, 1.0007), "1.0004 (1.0001 to 1.0007)"),
        (journal.ratio(0.03, 0.0012, 0.7), "0.03 (0.0012 to 0.70)"),
        (journal.ratio(None, None, None), "not estimable"),
        (journal.number(6.25, 1), "6.3"),
        (journal.number(-0.001, 1), "0.0"),
        *zip(
            map(journal.p_value, [0.00099, 0.001, 0.04996, 0.05, 0.123, 1]),
            ["<0.001", "0.001", "0.04996", "0.050", "0.12", ">0.99"],
            strict=True,
        ),
    ],
)
def test_numbers_print_as_in_a_journal(text, expected):
    assert text == expected


@pytest.fixture(scope="module")
def hostile(trial):
    """A table with the same awkward text as its title, a spanner, a variable and a level."""
    fit = ss.cox(trial, "weeks", "relapsed", "arm")
    labels = {"arm": HOSTILE, "arm=placebo": HOSTILE + "\x00\n"}
    return ss.report.model(fit, fit, names=[HOSTILE, "b"], labels=labels, title=HOSTILE)


def test_a_label_stays_text_in_every_format(hostile, tmp_path):
    def written(suffix):
        hostile.write(path := tmp_path / f"table.{suffix}")
        return path.read_text(encoding="utf-8")

    assert written("html").count(html.escape(HOSTILE)) == 5
    latex = r"\{\{x\_1\}\} $|$ 5\% \$y\$ \textbackslash{}input\{z\} *w* [l](u) $\geq$65"
    assert written("tex").count(latex) == 5
    assert written("md").count(r"=&lt;b>a&lt;/b> &amp; \{\{x\_1\}\} \| 5% \$y\$ \\input\{z\} \*w\* \[l\](u) ≥65") == 6
    assert list(csv.reader(written("csv").splitlines()))[1][0] == "'" + HOSTILE
    hostile.write(tmp_path / "table.docx")
    rows = [[cell.text for cell in row.cells] for row in docx.Document(tmp_path / "table.docx").tables[0].rows]
    assert (rows[0][3], rows[2][0], rows[4][1:4]) == (HOSTILE, HOSTILE, ["21", "21", "4.82 (2.15 to 10.81)"])


def test_another_suffix_is_refused(hostile, tmp_path):
    with pytest.raises(ss.DataError, match="end the name with"):
        hostile.write(tmp_path / "table.pdf")


TIMED = {"time": "time", "event": "event"}


@pytest.mark.parametrize("door", ["sql", "cli"])
@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("characteristics", {"columns": ["age", "site"], "group_by": "arm", "sampling_weights": "sw", "suppress": 40}),
        ("regression-table", TIMED | {"formula": "arm + x", "univariable": True}),
        ("regression-table", {"time": "time", "event": "cause", "formula": "arm", "of": 2}),
        ("efficacy", TIMED | {"group_by": "z", "strata": ["site", "arm"], "times": [10], "reference": 1}),
        ("subgroups", TIMED | {"formula": "z + x", "exposure": "z", "by": ["site", "arm"]}),
        ("screening", TIMED | {"columns": ["z", "age"]}),
    ],
)
@pytest.mark.thorough
def test_each_door_gives_pythons_table(door, verb, options):
    expected = through("python", verb, simulated(), **options)
    found = through(door, verb, simulated(), **options)
    assert_columns(
        found, {name: values.to_list() for name, values in expected.to_dict().items() if values.dtype.is_numeric()}
    )
    assert found.select(expected.select(pl.col(pl.String)).columns).rows() == expected.select(pl.col(pl.String)).rows()


@pytest.mark.thorough
def test_the_command_line_prints_and_writes_the_table(tmp_path):
    command = ["efficacy", "examples/freireich.csv", "--time=weeks", "--event=relapsed", "--group-by=arm"]
    assert "4.82 (2.15 to 10.81)" in run_cli(*command)[1]
    assert run_cli(*command, "--labels", '{"arm=placebo": "Dummy"}', "--output", tmp_path / "t.md")[0] == 0
    assert "| Dummy (n = 21) |" in (tmp_path / "t.md").read_text()


@pytest.mark.parametrize("seed", range(6))
def test_no_small_count_can_be_worked_out_from_table_one(seed):
    """A reader's best bound on each small count, by linear programming over all that is published."""
    counts = np.random.default_rng(seed).choice([0, 1, 3, 8, 12, 30, 40], (4, 3))
    cells = list(itertools.product(["a", "b", "c", None], "xyz"))
    rows = pl.DataFrame(cells, ["v", "g"], orient="row").with_columns(w=counts.ravel()).filter(pl.col("w") > 0)
    table = ss.report.characteristics(rows, "v", group_by="g", weights="w").suppress(5).table
    known = []
    for row in table.to_dicts():
        in_group = np.array([row["g"] in (None, g) for _, g in cells])
        at, missing = (np.array([v == level for v, _ in cells]) & in_group for level in (row["level"], None))
        known += [(at, row["n"]), (missing, row["n_missing"]), (in_group, row["n_total"])]
        known.append((at - (row["percent"] or 0) / 100 * (in_group & ~missing), None if row["percent"] is None else 0))
    matrix, values = zip(*((a, b) for a, b in known if b is not None), strict=True)
    for j in np.flatnonzero((counts.ravel() > 0) & (counts.ravel() < 5)):
        best = linprog(-np.eye(12)[j], A_eq=np.array(matrix, float), b_eq=values, bounds=(0, 1000))
        assert -best.fun > 5 - 1e-6


@pytest.mark.thorough
def test_suppression_takes_a_small_level_whole_and_one_more_with_it():
    rows = simulated().with_columns(arm=pl.when(pl.int_range(400) < 3).then(pl.lit("rare")).otherwise("arm"))
    fit = ss.cox(rows, "time", "event", "arm + x")
    with pytest.warns(ss.DataWarning, match="no estimate"):
        by_arm = ss.report.subgroups(ss.cox(rows, "time", "event", "z"), "z", "arm")
    for report in (ss.report.model(fit), by_arm, ss.report.screening(rows, "time", "event", "arm")):
        hidden = report.suppress()
        gone = hidden.table.filter("suppressed")
        assert "rare" in gone["level"]
        assert gone.height == 2
        assert gone.select("n", "n_event", "hazard_ratio", "lower").null_count().row(0) == (2,) * 4
        assert {cell for line in printed(hidden) if line[0] == "rare" for cell in line[1:]} == {"*"}
        assert (hidden.n, hidden.sql) == (None, "")
    assert not any(re.fullmatch("[1-4]", text.get_text()) for text in ss.report.model(fit).suppress().plot().texts)


@pytest.mark.thorough
def test_suppression_of_rates_and_extremes(trial):
    table = ss.report.efficacy(trial, "weeks", "relapsed", "arm", times=[1, 8]).suppress().table
    assert table.filter(statistic="survival", arm="placebo")["suppressed"].to_list() == [True, False]
    assert not table.filter(statistic="hazard_ratio")["suppressed"].any()
    assert ss.report.efficacy(trial, "weeks", "relapsed", "arm").suppress(10).table["estimate"].null_count() == 5
    assert ss.report.characteristics(trial, "weeks").suppress().table.select("min", "max").row(0) == (None, None)
