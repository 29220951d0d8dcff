"""Running a verb of any kind."""

from collections.abc import Iterator, Mapping
from typing import Any

from survsql.data.reading.sources import Source
from survsql.verbs.calling import Answer as Answer
from survsql.verbs.calling import run_calls
from survsql.verbs.calling import tables_of as tables_of
from survsql.verbs.stored import FitVerb, ModelVerb
from survsql.verbs.verb import Verb


def run_verb(verb: Verb, source: Source | None, arguments: Mapping[str, Any]) -> Iterator[Answer]:
    """The verb's answer, or one for each group."""
    if not isinstance(verb, FitVerb | ModelVerb):
        return run_calls(verb, source, arguments)
    from survsql.verbs.stored_running import fit_models, use_models  # it imports every model

    given = {name: value for name, value in arguments.items() if value is not None}
    return fit_models(verb, source, given) if isinstance(verb, FitVerb) else use_models(verb, source, given)
