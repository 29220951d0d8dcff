"""The reference pages, from the functions' own signatures and docstrings."""

import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from manual.surface import members, namespaces, own_names, result_classes, summary
from survsql.plugin.help_table import help_rows
from survsql.verbs import all_verbs
from survsql.verbs.topics import by_topic

_OVERVIEW = """<!-- Written by `make pages`, from the code. -->
# Every function, macro and command

Only the names on this page are public. To see every option of one, use `help(ss.cox)`, `survsql cox --help` or
`FROM surv_help()`, or the full reference in the site that `make docs` builds. The conventions are in the pages on
[Python](python.md), [SQL](sql.md) and [the command line](command-line.md).
"""
_DOORS = """## Macros and commands

A command has its macro's name, without `surv_` and with hyphens: `surv_life_table` is `survsql life-table`. The
required arguments are in their order in SQL. A command marked \\* takes `--plot`. With `group_by`, one marked † runs
the whole analysis on each group apart.
"""


def overview() -> str:
    """One line for each function, result, macro and command."""
    parts = [_OVERVIEW]
    for namespace in namespaces():
        rows = [(f"`{name}`", ", ".join(_required(item)), summary(item)) for name, item in members(namespace).items()]
        parts += [f"## `{namespace.__name__}`\n", _table(("Name", "Required arguments", "Gives"), rows)]
    results = [
        (f"`{kind.__name__}`", _extends(kind), ", ".join(f"`{name}`" for name in own_names(kind)))
        for kind in result_classes()
    ]
    parts += ["## Results\n", _table(("Class", "Has all that these have", "And also"), results), _DOORS]
    marks = {verb.macro: " \\*" * bool(verb.plot) + " †" * verb.per_group for verb in all_verbs().values()}
    listed = help_rows()
    for topic in dict.fromkeys(row["topic"] for row in listed):
        rows = [
            (f"`{row['macro']}`{marks.get(row['macro'], '')}", ", ".join(row["required"]), _sentence(row["help"]))
            for row in listed
            if row["topic"] == topic
        ]
        parts += [f"### {topic}\n", _table(("Macro", "Required arguments", "Gives"), rows)]
    return "\n".join(parts)


def full_pages() -> dict[str, str]:
    """The pages that give every option, by their file names."""
    pages = {}
    for namespace in namespaces():
        entries = (_entry(name, item, "##") for name, item in members(namespace).items())
        pages[f"1-{namespace.__name__.replace('.', '_')}.md"] = "\n".join([f"# `{namespace.__name__}`\n", *entries])
    pages["2-results.md"] = "\n".join(["# Methods of results\n", *map(_class_entry, result_classes())])
    for number, (topic, verbs) in enumerate(by_topic(all_verbs().values()).items()):
        parts = [f"# SQL and commands: {topic[0].lower() + topic[1:] if topic[:3] != 'Cox' else topic}\n"]
        for verb in verbs:
            rows = [
                (f"`{each.name}`", f"`--{each.name.replace('_', '-')}`", "Required. " * each.required + each.help)
                for each in verb.arguments
            ]
            parts += [f"## `{verb.macro}`\n", f"{_sentence(verb.help)} The command is `survsql {verb.name}`.\n"]
            parts += [
                _table(("In SQL", "Flag", "Meaning"), rows),
                f"The columns include `{', '.join(verb.returns)}`.\n",
            ]
        pages[f"3-doors-{number:02}.md"] = "\n".join(parts)
    return pages


def _class_entry(kind: type) -> str:
    extends = f"It has all that {_extends(kind)} has.\n" if _extends(kind) else ""
    defined = [name for name in own_names(kind) if inspect.getdoc(vars(kind).get(name)) and name not in _fields(kind)]
    methods = (_entry(f"{kind.__name__}.{name}", vars(kind)[name], "###", skip=1) for name in defined)
    return "\n".join([f"## `{kind.__name__}`\n", *_sections(inspect.getdoc(kind) or ""), extends, *methods])


def _entry(name: str, item: Any, heading: str, skip: int = 0) -> str:
    parts = [f"{heading} `{name}`\n"]
    if parameters := _parameters(item)[skip:]:
        plain = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])
        parts.append(f"```python\n{name.rpartition('.')[2]}{plain}\n```\n")
    return "\n".join([*parts, *_sections(inspect.getdoc(item) or "")])


def _sections(docstring: str) -> Iterator[str]:
    """A docstring in NumPy's style, as Markdown."""
    opening, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    yield opening.strip() + "\n"
    for title, text in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{text.strip()}\n```\n"
        elif entries := re.findall(r"^(\S.*)\n((?: +.*\n?)+)", text, flags=re.MULTILINE):
            yield "".join(f"`{names}`\n: {' '.join(said.split())}\n\n" for names, said in entries)
        else:
            yield text


def _parameters(item: Any) -> list[inspect.Parameter]:
    has_call = inspect.isfunction(item) or (inspect.isclass(item) and not issubclass(item, BaseException))
    return list(inspect.signature(item).parameters.values()) if has_call else []


def _required(item: Any) -> list[str]:
    needed = (parameter for parameter in _parameters(item) if parameter.default is parameter.empty)
    return [parameter.name + "=" * (parameter.kind is parameter.KEYWORD_ONLY) for parameter in needed]


def _fields(kind: type) -> Iterable[str]:
    return inspect.get_annotations(kind)


def _extends(kind: type) -> str:
    return next((f"`{base.__name__}`" for base in kind.__mro__[1:] if base in result_classes()), "")


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def _table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines)
