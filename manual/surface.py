"""Everything that is public in Python, found from the package itself."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import survsql
from survsql.results import Result, Table


def namespaces() -> list[ModuleType]:
    """`survsql`, and the namespaces in it."""
    return [survsql, *(found for name in survsql.__all__ if inspect.ismodule(found := getattr(survsql, name)))]


def members(namespace: ModuleType) -> dict[str, Any]:
    """A namespace's functions and classes, in alphabetical order."""
    found = {name: getattr(namespace, name) for name in sorted(namespace.__all__, key=str.lower)}
    return {name: item for name, item in found.items() if callable(item)}


@functools.cache
def result_classes() -> list[type]:
    """The classes of results that add something to those that they extend."""
    for module in pkgutil.walk_packages(survsql.__path__, "survsql."):
        if module.name.split(".")[1] not in ("__main__", "plots", "cli", "plugin", "sklearn", "kernels", "dbt"):
            importlib.import_module(module.name)
    found = {kind for kind in _with_subclasses(Result) if kind.__module__.startswith("survsql.") and kind is not Table}
    return sorted(
        (kind for kind in found if kind.__name__[0] != "_" and own_names(kind)), key=lambda kind: kind.__name__
    )


def own_names(kind: type) -> list[str]:
    """The public attributes and methods that a class defines itself."""
    names = dict.fromkeys([*inspect.get_annotations(kind), *vars(kind)])
    return [name for name in names if name[0] != "_" and (name != "table" or kind is Result)]


def summary(item: Any) -> str:
    """The first paragraph of a docstring, on one line."""
    return " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split())


def _with_subclasses(kind: type[Result]) -> Iterator[type]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _with_subclasses(subclass)
