"""The options of a public function, read from its signature and its docstring.

They are read from the source without importing it, so that `--help` and `connect` do not wait for every estimator.
"""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

# column: a column or an expression. columns: one or several (in SQL, a struct). table: a second source.
# formula: text whose columns must be read. expression: the same, or a number.
# The others are constants. Numbers and texts are lists, a code is a number or a text, and a mapping is a struct.
Kind = Literal[
    "column", "columns", "formula", "expression", "table", "mapping",
    "text", "texts", "number", "numbers", "integer", "flag", "code",
]  # fmt: skip

# The first pattern that an annotation matches gives its kind. One that matches none, such as `Axes`, is for Python.
_KINDS: tuple[tuple[str, Kind], ...] = (
    (r"\bColumn\b", "column"),
    (r"\bLabels\b", "columns"),
    (r"\bFormula\b", "formula"),
    (r"\bRowValue\b", "expression"),
    (r"\bRows\b", "table"),
    (r"\bCode\b", "code"),
    (r"\bbool\b", "flag"),
    (r"^Mapping\b", "mapping"),
    (r"(Iterable|Sequence)\[(float|int)\b", "numbers"),
    (r"Sequence\[str\]", "texts"),
    (r"\bfloat\b", "number"),
    (r"\bint\b", "integer"),
    (r"\bstr\b", "text"),
)
_DEFERRAL = re.compile(r"\b[Aa]s for ((?:`\w+`(?:, | and )?)+)")


@dataclass(frozen=True)
class Argument:
    """One option of a macro or a command. One that is left out is not passed on, so Python's default holds."""

    name: str
    kind: Kind
    said: str | Callable[[], str]  # its help, or what finds that: only a few calls need it
    required: bool = False

    @property
    def help(self) -> str:
        """A sentence or two on what it means."""
        return self.said if isinstance(self.said, str) else self.said()


@dataclass(frozen=True)
class Definition:
    """A function, a class or a module of the package."""

    module: str
    node: ast.FunctionDef | ast.ClassDef | ast.Module
    owner: "Definition | None" = None  # the class of a method

    @functools.cache  # noqa: B019 (definitions last as long as the process)
    def find(self, name: str) -> "Definition | None":
        """What a name means in this module or class, following imports, base classes and `name = method(...)`."""
        first, _, rest = name.partition(".")
        found = next(filter(None, self._meanings(first)), None)
        return found.find(rest) if found and rest else found

    def require(self, name: str) -> "Definition":
        """As `find`, for a name that must be there."""
        if (found := self.find(name)) is None:
            raise LookupError(f"{name} is not defined in {self.module}.")
        return found

    @functools.cached_property
    def result(self) -> "Definition | None":
        """The class that this function returns, if it is one of ours."""
        returns = self.node.returns if isinstance(self.node, ast.FunctionDef) else None
        return None if returns is None else module(self.module).find(ast.unparse(returns).strip("'"))

    @functools.cached_property
    def decorators(self) -> list["Definition"]:
        """Our decorators of this function. Each adds its own keyword-only parameters as options."""
        names = [] if isinstance(self.node, ast.Module) else map(ast.unparse, self.node.decorator_list)
        return [found for name in names if (found := module(self.module).find(name))]

    @functools.cache  # noqa: B019
    def arguments(self, skipped: int = 1) -> list[Argument]:
        """This function's options, after the first parameters: the source, or the result that a method belongs to."""
        assert isinstance(self.node, ast.FunctionDef)
        given = self.node.args
        defaults = [*[None] * (len(given.args) - len(given.defaults)), *given.defaults, *given.kw_defaults]
        found = []
        for parameter, default in list(zip([*given.args, *given.kwonlyargs], defaults, strict=True))[skipped:]:
            if kind := _kind(ast.unparse(parameter.annotation or ast.Constant(None)).strip("'"), self.module):
                said = functools.partial(self._help_with_default, parameter.arg, default)
                found.append(Argument(parameter.arg, kind, said, default is None))
        return found + [argument for decorator in self.decorators for argument in decorator.arguments(2)]

    def help(self, name: str, seen: frozenset[object] = frozenset()) -> str:
        """What the docstring says of a parameter or, where it says "as for `other`", what that function's says."""
        text = ast.get_docstring(self.node) or ""
        entry = _entries(text).get(name, "")
        if entry and not _DEFERRAL.match(entry):
            return entry.replace("`", "")
        for other in re.findall(r"\w+(?=`)", " ".join(_DEFERRAL.findall(entry or " ".join(text.split())))):
            package, fit = module(self.module.rpartition(".")[0]), module("survsql.postfit.fit").find("Fit")
            namespace = module(".".join(self.module.split(".")[:2]))
            homes = (self.owner, module(self.module), package, module("survsql"), namespace, fit)
            found = next(filter(None, (home.find(other) for home in homes if home)), None)
            if found and found.node not in seen and (said := found.help(name, seen | {self.node})):
                return said
        return ""

    def _help_with_default(self, name: str, default: ast.expr | None) -> str:
        return self.help(name) + ("" if default is None else _default(default))

    def _meanings(self, name: str) -> Iterator["Definition | None"]:
        is_class, home = isinstance(self.node, ast.ClassDef), module(self.module)
        blocks = (node.body if isinstance(node, ast.If) else [node] for node in self.node.body)  # `if TYPE_CHECKING`
        for node in itertools.chain(*blocks):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == name:
                yield Definition(self.module, node, self if is_class else None)
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("survsql"):
                for alias in (alias for alias in node.names if (alias.asname or alias.name) == name):
                    inner = f"{node.module}.{alias.name}"
                    yield module(inner) if _path(inner) else module(str(node.module)).find(alias.name)
            elif is_class and isinstance(node, ast.Assign) and getattr(node.targets[0], "id", None) == name:
                assert isinstance(node.value, ast.Call)
                yield home.find(ast.unparse(node.value.args[0]))
        for base in self.node.bases if isinstance(self.node, ast.ClassDef) else ():
            yield (found := home.find(ast.unparse(base))) and found.find(name)


@functools.cache
def module(name: str) -> Definition:
    """One of the package's modules."""
    path = _path(name)
    assert path is not None
    return Definition(name, ast.parse(path.read_text(encoding="utf-8")))


@functools.cache
def _kind(annotation: str, home: str) -> Kind | None:
    """The kind of an annotation, or else that of the type alias with which it begins."""
    if kind := next((kind for pattern, kind in _KINDS if re.search(pattern, annotation)), None):
        return kind
    name = annotation.partition(" ")[0]
    for node in module(home).node.body:
        if isinstance(node, ast.Assign) and getattr(node.targets[0], "id", None) == name:
            return _kind(ast.unparse(node.value), home)
        if (
            isinstance(node, ast.ImportFrom)
            and name in (alias.name for alias in node.names)
            and _path(str(node.module))
        ):
            return _kind(name, str(node.module))
    return None


@functools.cache
def _path(name: str) -> Path | None:
    if name.partition(".")[0] != "survsql":
        return None
    stem = Path(__file__).parents[2].joinpath(*name.split("."))
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)


@functools.cache
def _entries(docstring: str) -> dict[str, str]:
    """The section Parameters of a docstring in NumPy's style, by name."""
    section = docstring.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^(\S.*)\n((?: .*\n?)+)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


def _default(node: ast.expr) -> str:
    """A default that is a plain value, for the end of a line of help."""
    try:
        value = ast.literal_eval(node)
    except ValueError:
        return ""
    shown = " ".join(map(str, value)) if isinstance(value, tuple) else value
    return "" if value is None or value is False else f" Default: {shown}."
