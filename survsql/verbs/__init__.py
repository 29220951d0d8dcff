"""The estimators as the SQL and command-line doors see them. One declaration gives both.

These modules are read on every start of the command line, so only those that run a verb import anything heavy.
"""

import functools

from survsql.verbs import causal, curves, excess, figures, models, multistate, prediction, reports, studies
from survsql.verbs.stored import stored_verbs
from survsql.verbs.verb import Verb


@functools.cache
def declared_verbs() -> dict[str, Verb]:
    """The verbs that are written by hand, by their names on the command line."""
    return {
        verb.name: verb
        for group in (curves, models, multistate, prediction, reports, studies, excess, causal, figures)
        for verb in group.VERBS
    }


@functools.cache
def all_verbs() -> dict[str, Verb]:
    """Those verbs, and the ones for stored models that follow from them, which take a moment to find."""
    return declared_verbs() | {verb.name: verb for verb in stored_verbs([*declared_verbs().values(), *excess.MEASURES])}


def find_verb(name: str) -> Verb | None:
    """The verb of this name, if there is one."""
    return declared_verbs().get(name) or all_verbs().get(name)
