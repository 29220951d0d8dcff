"""A command's options for its figure. They are those of its result's `plot` method, each with `--plot-` before it."""

import argparse
import ast
import inspect
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from survsql.errors import DataError, check_choice
from survsql.verbs.signatures import Definition, module
from survsql.verbs.verb import Verb

_NUMBERS = r"(Iterable|Sequence)\[float\]"


def _numbers(text: str) -> list[float]:
    return [float(number) for number in text.split(",") if number]


_numbers.__name__ = "number"  # argparse names the type in its message

# The first pattern that an annotation matches says how its flag is read. One that matches none is for Python.
_FORMS: tuple[tuple[str, dict[str, Any]], ...] = (
    (rf"^bool \| {_NUMBERS}", {"nargs": "*", "metavar": "X", "type": _numbers}),
    (r"^bool \| str", {"nargs": "?", "metavar": "NAME", "const": True}),
    (r"^bool\b", {"action": "store_const", "const": True}),
    (_NUMBERS, {"nargs": "+", "metavar": "X", "type": _numbers}),
    (r"Sequence\[str\]|\b(Labels|Names)\b", {"nargs": "+", "metavar": "TEXT"}),
    (r"^(str|Code|Column)\b", {"metavar": "TEXT"}),
    (r"^float\b", {"metavar": "X", "type": float}),
)


class _Option(NamedTuple):
    name: str
    form: dict[str, Any]
    help: str
    can_be_off: bool


def add_plot_options(command: argparse.ArgumentParser, verb: Verb) -> None:
    """Add `--plot`, and the options of the verb's figure."""
    group = command.add_argument_group("the figure")
    group.add_argument("--plot", metavar="FILE", help="write a figure: .png, .pdf or .svg")
    if verb.plot_kinds:
        group.add_argument("--plot-kind", metavar="KIND", help=f"what to draw: {', '.join(verb.plot_kinds)}")
    for name, form, text, can_be_off in _options(verb):
        flag, dest = "plot-" + name.replace("_", "-"), f"plot_{name}"
        group.add_argument(f"--{flag}", dest=dest, help=text.replace("%", "%%"), **form)
        if can_be_off:
            group.add_argument(f"--no-{flag}", dest=dest, action="store_const", const=False, help="Leave that out.")


def plot_options(verb: Verb, arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `plot` that the command line gave."""
    given = {
        name.removeprefix("plot_"): value
        for name, value in vars(arguments).items()
        if name.startswith("plot_") and value is not None
    }
    if "kind" in given:
        check_choice("plot_kind", given["kind"], verb.plot_kinds)
    if (more := sorted(given.keys() - {"kind"})) and not arguments.plot:
        raise DataError(f"--plot-{more[0].replace('_', '-')} is an option of the figure. Name its file with --plot.")
    for name, value in given.items():
        if isinstance(value, list) and all(isinstance(part, list) for part in value):
            given[name] = [number for part in value for number in part] or True
    return given


def _options(verb: Verb) -> Iterator[_Option]:
    """The options of the last result that has a `plot`, if the verb hands them on to it."""
    if not inspect.getfullargspec(verb.plot).varkw:
        return
    results = (bound.definition.result for step in reversed(verb.steps) for bound in step)
    if plot := next(filter(None, (found.find("plot") for found in results if found)), None):
        yield from (option for option in _parameters(plot) if option.name != "kind")


def _parameters(definition: Definition) -> Iterator[_Option]:
    """Those of a method, or the fields of a class of options."""
    node = definition.node
    if isinstance(node, ast.FunctionDef):
        given = [*node.args.args, *node.args.kwonlyargs]
        defaults = [*[None] * (len(node.args.args) - len(node.args.defaults)), *node.args.defaults]
        listed = [(p.arg, p.annotation, d) for p, d in zip(given, [*defaults, *node.args.kw_defaults], strict=True)]
    else:
        listed = [(ast.unparse(f.target), f.annotation, f.value) for f in node.body if isinstance(f, ast.AnnAssign)]
    for name, annotation, default in listed:
        kind = "" if annotation is None else ast.unparse(annotation).strip("'")
        if kind == "FigureOptions":
            yield from _parameters(module(definition.module).require(kind))
        elif form := next((form for pattern, form in _FORMS if re.search(pattern, kind)), None):
            can_be_off = kind.startswith("bool") and getattr(default, "value", None) is not False
            yield _Option(name, form, definition.help(name) or f"The option {name} of Python's plot.", can_be_off)
