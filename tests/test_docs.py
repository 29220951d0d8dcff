"""Every python, sql and sh block of the README and the docs runs, a page at a time, in order.

They run in a folder that holds `examples/` and a small simulated `registry.parquet`. Of a sh block, the lines that
call survsql are run. A block of any other language, such as `text`, is not; tests/spark runs `python spark`.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import survsql as ss
from survsql.simulation import write_registry
from tests.support.doors import run_cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    return re.findall(r"^```(python|sql|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.thorough
@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    write_registry("registry.parquet", rows=5000, seed=0)
    names, con = {}, ss.connect()
    for language, code in blocks_of(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sql":
            for statement in con.extract_statements(code):
                rows = con.sql(statement.query)
                assert rows is None or rows.fetchall(), statement.query
        else:
            for words in (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()):
                if words[:1] == ["survsql"]:
                    status, _, err = run_cli(*words[1:])
                    assert status == 0, err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_shows_what_its_example_prints(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    code, shown = re.search(r"```python\n(.*?)```\n\n```text\n(.*?)```", PAGES[0].read_text(), re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown
