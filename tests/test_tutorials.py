"""Each tutorial runs from an empty folder, and its page shows the script's code and figures."""

import re

import pytest

from manual import DOCS, tutorials


def without_output(page):
    """The last digits of an output may differ between machines."""
    return re.sub(r"(?<=```\n\n)```text\n.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.mark.thorough
@pytest.mark.parametrize("script", tutorials.scripts(), ids=tutorials.name_of)
def test_the_page_is_what_the_script_gives(script, tmp_path):
    page = tutorials.write_page(script, tmp_path)
    assert without_output(page) == without_output(DOCS / "tutorials" / page.name), f"Run: make pages ARGS={page.stem}"
