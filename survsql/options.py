"""Options that many public functions share, each written once as a decorator."""

import functools
import inspect
import textwrap
from collections.abc import Callable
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
            if (value := options.pop(option.name, None)) is None:
                return function(*arguments, **options)
            return handle(function, **own.bind(*arguments, **options).arguments, **{option.name: value})

        before, _, after = (inspect.getdoc(function) or "").partition("\n\nExamples\n")
        heading = "\n" if _SECTION in before else f"\n\n{_SECTION}"
        extended.__doc__ = textwrap.dedent(f"{before}{heading}{described}\n\nExamples\n{after}")
        extended.__signature__ = signature  # type: ignore[attr-defined]
        return extended

    return decorate
