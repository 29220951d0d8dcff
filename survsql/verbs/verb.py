"""A verb: the Python calls behind one macro and one command. Its options and their help are those of the calls."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from survsql.verbs.signatures import Argument, Definition, Kind, module

_TYPES = {"": "DOUBLE", "text": "VARCHAR", "count": "BIGINT", "int": "INTEGER", "flag": "BOOLEAN"}


@dataclass(frozen=True)
class Call:
    """A public function, such as "registry.smr", or a method of the result before it.

    when, kinds
        In a choice of calls, the option that chooses this one, and the values of the option `kind` that do.
    renamed
        The door's name for an option, by its name in Python, where the two differ.
    forms
        Python's argument takes several types, and a door's takes one. This gives each door option's argument and kind.
    without
        Options that have no place in this verb's columns.
    through
        A function of `adapters.py` that makes the call, and fits its result to a macro's fixed columns.
    """

    target: str
    when: str | None = None
    kinds: tuple[str, ...] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    forms: Mapping[str, tuple[str, Kind]] = field(default_factory=dict)
    without: tuple[str, ...] = ()
    through: str | None = None


@dataclass(frozen=True)
class Bound:
    """A call, with its function's definition, and its options by the door's names with Python's name for each."""

    call: Call
    definition: Definition
    options: Mapping[str, tuple[str, Argument]]
    is_method: bool


@dataclass(frozen=True, eq=False)
class Verb:
    """`survsql <name>` and the table macro `surv_<name>`, with underscores for hyphens.

    calls
        Each takes the result of the one before, and the first takes the source. A tuple is a choice: the last of its
        calls whose `when` option is given, or else the one that has none, or else no call at all.
    columns
        The macro's columns, as "name" for a number or as "name:text", ":count" or ":flag". Each is a column of the last
        result or an attribute of any; one that is neither is NULL. `grp` and `n_dropped` are added.
    columns_with
        Columns that the macro has only when an option is given, by that option.
    echoes
        Result columns that have the type of an argument, by that argument's name; they come first.
        The group is always one. A result names such a column as `name`, or as the user wrote the argument.
    counted
        The estimator needs only counts of identical rows, so SQL may merge them first.
    by_group
        False if `group_by` names the groups to compare, and the result has no row for each.
    title
        The title of the report, where the last call gives a bare frame.
    plot
        Draws the `Answer`, and returns the axes. `plot_kinds` are the values that it takes for `kind`.
    is_document
        The result is a table for a paper: a command prints it as laid out, and writes HTML, LaTeX, Markdown or Word.
    """

    name: str
    help: str
    calls: tuple[str | Call | tuple[Call, ...], ...]
    columns: str
    columns_with: Mapping[str, str] = field(default_factory=dict)
    echoes: Mapping[str, str] = field(default_factory=dict)
    counted: bool = False
    by_group: bool = True
    has_source: bool = True
    title: str | None = None
    plot: Callable[..., Any] | None = None
    plot_kinds: tuple[str, ...] = ()
    is_document: bool = False

    @property
    def source_name(self) -> str:
        """What the macro calls the rows that its column arguments are read from."""
        return "source"

    @property
    def macro(self) -> str:
        """The name in SQL."""
        return "surv_" + self.name.replace("-", "_")

    @property
    def takes_intervals(self) -> bool:
        """Whether a time may be given as an interval, which is read as days. A registry's times are in years."""
        return not self.choices[0][0].target.startswith("registry.")

    @functools.cached_property
    def returns(self) -> dict[str, str]:
        """Every column that the macro can have, with its SQL type."""
        columns = (column.partition(":") for column in " ".join([self.columns, *self.columns_with.values()]).split())
        return {name: _TYPES[kind] for name, _, kind in columns}

    @property
    def choices(self) -> list[tuple[Call, ...]]:
        """`calls`, with every step written as a choice."""
        listed = (Call(step) if isinstance(step, str) else step for step in self.calls)
        return [step if isinstance(step, tuple) else (step,) for step in listed]

    @functools.cached_property
    def steps(self) -> list[list[Bound]]:
        """For each step, the calls to choose from."""
        steps: list[list[Bound]] = []
        for choice in self.choices:
            steps.append([self._bound(call, steps[-1][0].definition.result if steps else None) for call in choice])
        return steps

    @property
    def parameters(self) -> dict[str, bool]:
        """The macro's parameters in order, and whether each is required."""
        return ({"source": True} if self.has_source else {}) | {each.name: each.required for each in self.arguments}

    @functools.cached_property
    def n_fitting(self) -> int:
        """How many of the steps make a model that can be saved, if the others are its methods; and otherwise 0."""
        count = 0
        for step in self.steps:
            made = step[0].definition.result
            if len(step) > 1 or step[0].call.when or not (made and made.find("save") and made.find("term_tests")):
                break
            count += 1
        return count if all(bound.is_method for step in self.steps[1:] for bound in step) else 0

    @property
    def per_group(self) -> bool:
        """Whether the whole chain of calls is made for each group, as it is for models."""
        if not self.steps:
            return False
        first, *later = (step[0] for step in self.steps)
        is_model = any(getattr(found.node, "name", "") == "by_group" for found in first.definition.decorators)
        return is_model and not any("group_by" in bound.options for bound in later)

    @functools.cached_property
    def arguments(self) -> tuple[Argument, ...]:
        """The options of all the calls, in the macro's order. The required ones come first."""
        found = {argument.name: argument for argument in self.options_of_steps()}
        if self.name not in _positions():
            return tuple(found.values())
        required, _, optional = map(str.split, _positions()[self.name].partition("*"))
        names = dict.fromkeys([*required, *optional, *found])
        return tuple(replace(found[name], required=name in required) for name in names)

    def options_of_steps(self) -> list[Argument]:
        """The options of all the calls, in their own order, with the required ones first."""
        found: dict[str, Argument] = {}
        for step in self.steps:
            always = len(step) == 1 and step[0].call.when is None
            for bound in step:
                for name, (_, argument) in bound.options.items():
                    if always or name not in found:
                        found[name] = replace(argument, name=name, required=always and argument.required)
            if kinds := [_described(kind, bound.call) for bound in step for kind in bound.call.kinds]:
                found["kind"] = Argument("kind", "text", f"What to give: {', '.join(kinds)}.")
        return sorted(found.values(), key=lambda argument: not argument.required)

    def _bound(self, call: Call, before: Definition | None) -> Bound:
        method = before and before.find(call.target)
        definition = method or module("survsql").find(call.target) or module(ADAPTERS).require(call.target)
        arguments = {argument.name: argument for argument in definition.arguments(int(self.has_source))}
        if call.through:
            arguments |= {each.name: each for each in module(ADAPTERS).require(call.through).arguments()}
        options = {
            call.renamed.get(name, name): (name, argument)
            for name, argument in arguments.items()
            if name not in call.without
        }
        for name, (own, kind) in call.forms.items():
            options[name] = own, Argument(name, kind, functools.partial(definition.help, own))
        return Bound(call, definition, options, method is not None)


ADAPTERS = "survsql.verbs.adapters"


def draw(answer: Any, **options: str) -> Any:
    """A verb's usual `plot`: that of the last result which has one."""
    return answer.plot(**options)


@functools.cache
def _positions() -> dict[str, str]:
    lines = Path(__file__).with_name("positions.txt").read_text(encoding="utf-8").splitlines()
    return dict(line.split(":") for line in lines if not line.startswith("#"))


def _described(kind: str, call: Call) -> str:
    is_default = kind == call.kinds[0] and (call.when or call.target == "predict")
    return f"{kind} (the default{f' with {call.when}' if call.when else ''})" if is_default else kind
