"""The package as a whole: what is public is documented and checked."""

import inspect
import re
from pathlib import Path

import pytest

import survsql as ss
from survsql.results import Result
from tests.support.reference import entries

ROOT = Path(__file__).parents[1]


def public_functions():
    for namespace in (ss, ss.planning, ss.registry, ss.selection):
        yield from (found for name in namespace.__all__ if inspect.isfunction(found := getattr(namespace, name)))


def public_methods(kind=Result):
    yield from (found for name, found in vars(kind).items() if inspect.isfunction(found) and name[0] != "_")
    for subclass in kind.__subclasses__():
        yield from public_methods(subclass)


def test_every_public_function_and_method_has_an_example():
    everything = [*public_functions(), *public_methods()]
    assert len(everything) > 50
    assert sorted({f.__qualname__ for f in everything if ">>>" not in (inspect.getdoc(f) or "")}) == []


def test_no_public_function_swallows_options():
    swallowing = [f.__qualname__ for f in [*public_functions(), *public_methods()] if inspect.getfullargspec(f).varkw]
    assert swallowing == []


@pytest.mark.parametrize("page", ["python", "sql", "command-line"])
def test_the_reference_pages_name_everything(page):
    from survsql.verbs import all_verbs

    names = {
        "python": [function.__name__ for function in public_functions()],
        "sql": [verb.macro for verb in all_verbs().values()],
        "command-line": list(all_verbs()),
    }[page]
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", text)] == []


def test_every_printed_result_has_a_test_or_a_reason():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    reasons = (ROOT / "docs" / "validation.md").read_text()
    assert [name for name in entries() if f'"{name}"' not in tests and f"`{name}`" not in reasons] == []
