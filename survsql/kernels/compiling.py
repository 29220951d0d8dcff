"""Making a Python loop into machine code, when it is first called."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple, ParamSpec, TypeVar, get_type_hints

from survsql.arrays import Floats, Ints

P = ParamSpec("P")
T = TypeVar("T")

_LOOPS: list[tuple[Callable[..., Any], frozenset[str]]] = []


class _Kind(NamedTuple):
    """An array as Numba must know it. The layout "C" is by rows without gaps, and "A" is any."""

    dtype: str
    ndim: int
    layout: Literal["A", "C"] = "C"
    is_output: bool = False


# A loop is compiled once, for the kinds that its annotations name. An array of another kind raises TypeError.
Vector = Annotated[Floats, _Kind("float64", 1)]
Index = Annotated[Ints, _Kind("int32", 1)]
Rows = Annotated[Floats, _Kind("float64", 2)]
AnyMatrix = Annotated[Floats, _Kind("float64", 2, "A")]
OutVector = Annotated[Floats, _Kind("float64", 1, is_output=True)]
OutRows = Annotated[Floats, _Kind("float64", 2, is_output=True)]


@functools.cache
def has_numba() -> bool:
    """Whether Numba is installed, and works with this NumPy."""
    try:
        import numba  # noqa: F401
    except ImportError:
        return False
    return True


def loop(function: Callable[P, T]) -> Callable[P, T]:
    """The function, compiled. It runs without Python's lock, and does not check its indices."""
    return _lazily(function, frozenset({"contract"}))


def summing_loop(function: Callable[P, T]) -> Callable[P, T]:
    """As `loop`, but its sums may be taken in any order, as BLAS takes them. Infinity and NaN keep their meaning."""
    return _lazily(function, frozenset({"contract", "reassoc"}))


def load_all() -> None:
    """Compile every loop now, or read it from the cache, so that no later job waits for that."""
    for function, liberties in _LOOPS:
        _compiled(function, liberties)


def _lazily(function: Callable[P, T], liberties: frozenset[str]) -> Callable[P, T]:
    _LOOPS.append((function, liberties))

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        compiled: Callable[P, T] = _compiled(function, liberties)
        return compiled(*arguments, **options)

    return run


@functools.cache
def _compiled(function: Callable[..., Any], liberties: frozenset[str]) -> Any:
    import numba

    def type_of(hint: Any) -> Any:
        if hint in (int, float, bool):
            return numba.typeof(hint())
        kind: _Kind = hint.__metadata__[0]
        return numba.types.Array(getattr(numba, kind.dtype), kind.ndim, kind.layout, readonly=not kind.is_output)

    hints = get_type_hints(function, include_extras=True)
    signature = tuple(type_of(hint) for name, hint in hints.items() if name != "return")
    build = functools.partial(numba.njit, signature, nogil=True, fastmath=set(liberties), error_model="numpy")
    try:
        return build(cache=True)(function)  # beside the source or, if that is read-only, in the user's cache folder
    except (RuntimeError, OSError):  # there is nowhere to write
        return build()(function)
