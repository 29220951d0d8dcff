"""The examples run, and print what they should."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import survsql as ss
from tests.support.compare import assert_columns
from tests.support.reference import reference_path

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"


def run_example(name, *arguments):
    command = [sys.executable, "-W", "error::UserWarning", EXAMPLES / name, *map(str, arguments)]
    return subprocess.check_output(command, text=True)


@pytest.mark.thorough
def test_demo(tmp_path):
    assert "Chi-square = 16.793" in run_example("demo.py", tmp_path, 20_000)
    assert (tmp_path / "freireich.png").stat().st_size > 10_000


def assert_prints(printed, *rows):
    """Each row is some cells of a table, in order on one line."""
    for cells in rows:
        assert re.search(" +".join(map(re.escape, cells)), printed), cells


@pytest.mark.thorough
def test_the_pilot_trials_report(tmp_path):
    """The numbers are R's: survfit's medians and restricted means, coxph, and anova for the interaction."""
    assert_prints(
        run_example("trial_report.py", reference_path("adtte.xpt"), tmp_path),
        ["36 (23 to 46)", "33 (27 to 48)", "not reached"],
        ["4.79 (3.02 to 7.59)", "4.17 (2.65 to 6.55)", "reference"],
        ["47.8 (35.6 to 60.0)", "58.5 (45.4 to 71.6)", "131.7 ("],
        ["Sex", "0.091"],
        ["8.37 (3.88 to 18.09)", "7.66 (3.52 to 16.68)"],
    )
    written = {"efficacy.docx", "efficacy.html", "efficacy.tex", "curves.png", "subgroups.docx", "subgroups.png"}
    assert {path.name for path in tmp_path.iterdir()} == written


@pytest.mark.thorough
def test_clinical_trial(tmp_path, monkeypatch):
    """The numbers are R's, from survfit and coxph."""
    monkeypatch.chdir(tmp_path)
    assert_prints(
        run_example("clinical_trial.py"),
        ["not reached (89.5 to not reached)", "68.4 (50.9 to 83.8)"],
        ["0.69 (0.54 to 0.87)", "reference"],
        ["63.4 (57.7 to 68.5)", "52.6 (46.9 to 57.9)"],
    )


@pytest.mark.thorough
def test_clinical_paper(tmp_path, monkeypatch, capsys):
    """The numbers are R's, from coxph and from survfit's incidences of death, which are 0.48049 and 0.57518."""
    monkeypatch.chdir(tmp_path)
    with pytest.warns(ss.DataWarning, match="Dropped 24 of 1,384 rows"):
        runpy.run_path(str(EXAMPLES / "clinical_paper.py"))
    assert_prints(capsys.readouterr().out, ["2.48 (1.79 to 3.43)"], ["1.14 (0.77 to 1.68)"], ["difference", "0.09468"])
    assert {"table1.docx", "table2.docx", "m-protein.png", "competing-risks.png"} < {p.name for p in tmp_path.iterdir()}


def test_sql_only_runs_in_a_bare_duckdb(monkeypatch):
    """The numbers are R's: survfit, survSplit and survdiff."""
    monkeypatch.chdir(ROOT)
    con = duckdb.connect()
    for path in sorted(ROOT.glob("sql/*.sql")):
        con.execute(path.read_text())
    steps = con.extract_statements((EXAMPLES / "sql_only.sql").read_text())
    *_, at_ten, medians, rates, test = (con.sql(step.query) for step in steps)
    at_ten, medians, rates, test = (rows.pl() for rows in (at_ten, medians, rates, test))
    assert_columns(at_ten, {"lower": [0.503199511, 0.183066549], "upper": [0.889361835, 0.577788678]})
    assert_columns(medians, {"arm": ["6-MP", "placebo"], "median": [23, 8]})
    assert_columns(rates, {"rate": [500 / 190, 400 / 169, 1300 / 139, 800 / 43]})
    assert_columns(test, {"chi_square": 15.232850289, "hazard_ratio": 0.239314716})
