"""The shape of the package: which way imports run, and that modules keep out of each other's private names."""

import ast
import functools
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "survsql"

# A module imports only from its own layer and those before it. docs/architecture.md has the same list.
LAYERS = [
    {"arrays", "errors", "limits", "files", "journal", "options", "progress"},
    {"kernels"},
    {"numerics"},
    {"engine"},
    {"data"},
    {"results"},
    {"curves"},
    {"fitting"},
    {"postfit"},
    {"models"},
    {"selection", "causal", "registry", "report", "planning", "simulation", "validation", "sklearn"},
    {"plots"},
    {"verbs"},
    {"plugin"},
    {"cli", "dbt", "__main__"},
]
LAYER = {name: i for i, names in enumerate(LAYERS) for name in names}


@functools.cache
def modules():
    paths = sorted(PACKAGE.rglob("*.py"))
    names = (
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__") for path in paths
    )
    return {name: ast.parse(path.read_text()) for name, path in zip(names, paths, strict=True)}


def imports(node, function=None):
    """Each module or name that is imported at run time, and the function that imports it, if any."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom):
            yield from ((f"{child.module}.{alias.name}", function) for alias in child.names)
        elif isinstance(child, ast.Import):
            yield from ((alias.name, function) for alias in child.names)
        elif not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from imports(child, child.name if isinstance(child, ast.FunctionDef) else function)


def own_imports(tree):
    """The modules of ours that one imports, even lazily. A result's `plot` method may hand itself over to `plots`."""
    for name, function in imports(tree):
        if name.startswith("survsql.") and not (name.startswith("survsql.plots.") and "plot" in (function or "")):
            module = name if name in modules() else name.rpartition(".")[0]
            if module != "survsql":
                yield module


def test_imports_run_one_way_through_the_layers():
    wrong = [
        f"{name} imports {other}"
        for name, tree in modules().items()
        for other in own_imports(tree)
        if LAYER[other.split(".")[1]] > LAYER[name.split(".")[1]]
    ]
    assert wrong == []


def test_no_import_cycle_is_hidden_by_a_lazy_import():
    graph = {name: set(own_imports(tree)) for name, tree in modules().items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_slow_and_optional_libraries_are_imported_when_needed():
    slow = {"scipy", "formulaic", "pyspark", "pandas", "pyreadstat", "fastexcel", "rdata", "matplotlib"}
    slow |= {"numba", "great_tables", "docx"}
    wrong = [
        f"{name} imports {other}"
        for name, tree in modules().items()
        for other, function in imports(tree)
        if other.partition(".")[0] in slow and not function and not name.startswith("survsql.plots")
    ]
    assert wrong == []


def private_names_read(tree):
    """Private names that a module takes from others: by import, or as attributes of anything but `self`."""
    own = {"_replace", "_make", "_asdict", "_fields", "_getframe"}  # public in the standard library
    own.add("_sources")  # of DuckDB; `plugin/connection.py` says why, and guards the call
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "id", None) or getattr(node, "attr", None))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("survsql"):
            yield from (alias.name for alias in node.names if alias.name.startswith("_"))
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
            is_private = node.attr.startswith("_") and not node.attr.endswith("__")
            yield from [ast.unparse(node)] * (is_private and node.attr not in own)


def test_modules_do_not_read_each_others_private_names():
    assert [f"{name}: {read}" for name, tree in modules().items() for read in private_names_read(tree)] == []


def test_no_folder_is_a_heap():
    folders = [PACKAGE, *(path for path in PACKAGE.rglob("*") if path.is_dir())]
    assert {str(f.relative_to(PACKAGE)): n for f in folders if (n := len(list(f.glob("*.py")))) > 20} == {}
