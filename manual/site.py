"""The site: the pages of docs/, with the full reference, built by Sphinx. Any broken link is an error."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from manual import DOCS, ROOT, reference


def build() -> None:
    """Write build/site."""
    work, site = ROOT / "build" / "site-source", ROOT / "build" / "site"
    for folder in (work, site):
        shutil.rmtree(folder, ignore_errors=True)
    for name in ("docs", "examples", "sql", "tests/r"):  # the pages link to files in the others
        shutil.copytree(ROOT / name, work / name)
    pages = work / DOCS.name
    (pages / "options").mkdir()
    for name, text in reference.full_pages().items():
        (pages / "options" / name).write_text(text, encoding="utf-8")
    contents = pages / "index.md"
    contents.write_text(contents.read_text(encoding="utf-8") + _navigation(contents), encoding="utf-8")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", str(ROOT / "manual"), "--doctree-dir", str(work / "trees")]
    subprocess.run([sys.executable, "-m", "sphinx", *options, str(pages), str(site)], check=True)
    print(f"Open {site / 'index.html'}")


def _navigation(contents: Path) -> str:
    """The sidebar has the headings of the contents page, with the pages that are listed under each."""
    _, *sections = re.split(r"^## (.*)\n", contents.read_text(encoding="utf-8"), flags=re.MULTILINE)
    listed = (re.findall(r"^- \[.*?\]\((.*?)\.md\)", text, flags=re.MULTILINE) for text in sections[1::2])
    groups = [*zip(sections[::2], listed, strict=True), ("Every option", ["options/*"])]
    tree = "\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {}\n\n{}\n```\n"
    return "".join(tree.format(caption, "\n".join(names)) for caption, names in groups)
