"""Options that many public functions share, each written once as a decorator."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, Protocol, TypeVar, overload

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

_SECTION = "Parameters\n----------\n"


class Extended(Protocol[P, R_co]):
    """A function with a shared option. A call without that option is typed as it was."""

    @overload
    def __call__(self, *arguments: P.args, **options: P.kwargs) -> R_co: ...
    @overload
    def __call__(self, *arguments: Any, **options: Any) -> Any: ...


class Decorator(Protocol):
    """What `shared_option` makes."""

    def __call__(self, function: Callable[P, R]) -> Extended[P, R]: ...


def shared_option(handle: Callable[..., Any]) -> Decorator:
    """Make a decorator that gives a function the one keyword-only option of `handle`, and its documentation.

    When that option is given, `handle` is called with the function, the source, and all the other arguments by name.
    """
    (option,) = (p for p in inspect.signature(handle).parameters.values() if p.kind is p.KEYWORD_ONLY)
    described = (inspect.getdoc(handle) or "").partition(_SECTION)[2]

    def decorate(function: Callable[..., Any]) -> Any:
        own = inspect.signature(function)
        signature = own.replace(parameters=[*own.parameters.values(), option])

        @functools.wraps(function)
        def extended(*arguments: Any, **options: Any) -> Any:
            if option.name == "where":  # every function with a source has it, and has it once
                _check_weights_used(signature, arguments, options)
            if (value := options.pop(option.name, None)) is None:
                return function(*arguments, **options)
            return handle(function, **own.bind(*arguments, **options).arguments, **{option.name: value})

        before, _, after = (inspect.getdoc(function) or "").partition("\n\nExamples\n")
        heading = "\n" if _SECTION in before else f"\n\n{_SECTION}"
        extended.__doc__ = textwrap.dedent(f"{before}{heading}{described}\n\nExamples\n{after}")
        extended.__signature__ = signature  # type: ignore[attr-defined]
        return extended

    return decorate


def _check_weights_used(signature: inspect.Signature, arguments: Sequence[Any], options: Mapping[str, Any]) -> None:
    """Tell a source that has a column `weight` of its own making when a function that takes weights goes without it."""
    source: Any = arguments[0] if arguments else options.get("source")
    takes_weights = "weights" in signature.parameters or "sampling_weights" in signature.parameters
    if not (takes_weights and hasattr(type(source), "__survsql_unweighted__")):
        return
    if options.get("sampling_weights") is None and not re.search(r"(?i)\bweight\b", str(options.get("weights"))):
        source.__survsql_unweighted__()
