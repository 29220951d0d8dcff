"""A chosen model remembers the search that chose it, so that internal validation can repeat the search."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

from survsql.fitting.state import ChosenBy, state_of
from survsql.models.catalogue import result_of
from survsql.selection.search import Selection

P = ParamSpec("P")
S = TypeVar("S", bound=Selection)


def repeatable(search: Callable[P, S]) -> Callable[P, S]:
    """Decorate a search whose first argument is `fit`."""

    @functools.wraps(search)
    def remembering(*arguments: P.args, **options: P.kwargs) -> S:
        found, named = search(*arguments, **options), dict(options)
        start = state_of(arguments[0] if arguments else named.pop("fit"))
        chosen_by = ChosenBy(start, functools.partial(_again, remembering, arguments[1:], named))
        return replace(found, fit=result_of(replace(state_of(found.fit), chosen_by=chosen_by)))

    return remembering


def _again(search: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any], fit: Any) -> Any:
    return search(fit, *arguments, **options)
