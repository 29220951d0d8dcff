"""The package as a whole: what is public is documented and checked."""

import inspect
from pathlib import Path

import pytest

from manual import reference
from manual.surface import members, namespaces, own_names, result_classes
from tests.support.reference import entries

ROOT = Path(__file__).parents[1]


def public_functions():
    return [found for namespace in namespaces() for found in members(namespace).values() if inspect.isfunction(found)]


def public_methods():
    found = (vars(kind).get(name) for kind in result_classes() for name in own_names(kind))
    return list(filter(inspect.isfunction, found))


@pytest.mark.thorough
def test_the_reference_page_is_current():
    assert (ROOT / "docs" / "reference.md").read_text() == reference.overview(), "Run: make pages ARGS=reference"


def test_every_public_function_and_method_has_an_example():
    everything = [*public_functions(), *public_methods()]
    assert len(everything) > 50
    assert sorted({f.__qualname__ for f in everything if ">>>" not in (inspect.getdoc(f) or "")}) == []


def test_no_public_function_swallows_options():
    everything = map(inspect.unwrap, [*public_functions(), *public_methods()])
    swallowing = [f.__qualname__ for f in everything if inspect.getfullargspec(f).varkw]
    assert swallowing == []


def test_every_printed_result_has_a_test_or_a_reason():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    reasons = (ROOT / "docs" / "validation.md").read_text()
    assert [name for name in entries() if f'"{name}"' not in tests and f"`{name}`" not in reasons] == []
