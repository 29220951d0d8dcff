"""The estimators as the SQL and command-line doors see them. One declaration gives both.

These modules are read on every start of the command line, so only `running` and `adapters` import anything heavy.
"""

import functools

from survsql.verbs import causal, curves, models, studies
from survsql.verbs.verb import Verb


@functools.cache
def all_verbs() -> dict[str, Verb]:
    """Every verb, by its name on the command line."""
    return {verb.name: verb for group in (curves, models, studies, causal) for verb in group.VERBS}
