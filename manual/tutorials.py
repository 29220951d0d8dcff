"""The tutorials: scripts of examples/, each run and written as a page with its output and figures.

A comment at the margin is the page's prose, and the docstring of a Python script is its title.
"""

import contextlib
import io
import itertools
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import polars as pl
from PIL import Image

import survsql
from manual import DOCS, ROOT

_COMMENT = {".py": "#", ".sql": "--"}
_WIDTH = 1000  # pixels, at most


def scripts() -> list[Path]:
    """The examples whose pages the manual's contents list."""
    listed = re.findall(r"\(tutorials/(.*?)\.md\)", (DOCS / "index.md").read_text(encoding="utf-8"))
    return sorted(path for path in (ROOT / "examples").iterdir() if path.suffix in _COMMENT and name_of(path) in listed)


def name_of(script: Path) -> str:
    """The name of a script's page."""
    return script.stem.replace("_", "-")


def write_page(script: Path, folder: Path) -> Path:
    """Run a script in an empty folder, and write its page and images into `folder`."""
    matplotlib.use("Agg")
    source, images = script.relative_to(ROOT).as_posix(), folder / "images" / name_of(script)
    shutil.rmtree(images, ignore_errors=True)
    run = _python_runner() if script.suffix == ".py" else _sql_runner()
    parts = [f"<!-- Written by `make pages`, from {source}. -->"]
    whole_tables = pl.Config(tbl_cols=-1, tbl_rows=24, tbl_width_chars=120, tbl_hide_dataframe_shape=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), whole_tables:
        for is_prose, text in _pieces(script):
            if is_prose:
                parts.append(text)
                continue
            parts.append(f"```{'python' if script.suffix == '.py' else 'sql'}\n{text}\n```")
            if printed := _output(run, text):
                parts.append(f"```text\n{printed}\n```")
            for figure in sorted(Path().glob("*.png"), key=lambda path: path.stat().st_mtime_ns):
                _keep(figure, images)
                parts.append(f"![{figure.stem.replace('-', ' ').capitalize()}](images/{images.name}/{figure.name})")
    parts.append(f"This page is the output of [{source}](../../{source}), which you can run as it is.\n")
    page = folder / f"{name_of(script)}.md"
    folder.mkdir(exist_ok=True)
    page.write_text("\n\n".join(parts), encoding="utf-8")
    return page


def _pieces(script: Path) -> Iterator[tuple[bool, str]]:
    """Prose and code in turn, beginning with the title."""
    mark = _COMMENT[script.suffix]
    title, *lines = script.read_text(encoding="utf-8").splitlines()
    yield True, "# " + title.removeprefix(mark).strip('". ')
    for is_prose, run in itertools.groupby(lines, lambda line: line.startswith(mark)):
        if text := "\n".join(line[len(mark) + 1 :] if is_prose else line for line in run).strip("\n"):
            yield is_prose, text


def _python_runner() -> Callable[[str], None]:
    names: dict[str, Any] = {"__name__": "__main__"}
    return lambda code: exec(compile(code, "tutorial", "exec"), names)


def _sql_runner() -> Callable[[str], None]:
    connection = survsql.connect()

    def run(code: str) -> None:
        for statement in connection.extract_statements(code):
            rows = connection.sql(statement.query)
            if rows is not None and statement.type.name == "SELECT":  # the others give only a count of rows
                rows.show(max_width=120)

    return run


def _output(run: Callable[[str], None], code: str) -> str:
    """What some code prints, after any warnings that it gives."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(code)
    plt.close("all")
    said = dict.fromkeys(f"{warning.category.__name__}: {warning.message}\n" for warning in caught)
    return ("".join(said) + printed.getvalue()).strip("\n")


def _keep(figure: Path, images: Path) -> None:
    """Move a figure into the manual, with few enough colours to make a small file."""
    images.mkdir(parents=True, exist_ok=True)
    with Image.open(figure) as image:
        image.thumbnail((_WIDTH, 2 * _WIDTH))
        image.convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(images / figure.name, optimize=True)
    figure.unlink()
