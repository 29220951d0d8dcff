"""Verbs for the probabilities of several states."""

from survsql.verbs.curves import LIMITS
from survsql.verbs.verb import Call, Verb, draw

VERBS = [
    Verb(
        "multistate",
        "the probability of being in each of several states",
        ("multistate", (Call("at", when="times"),)),
        f"state:text time probability {LIMITS}",
        plot=draw,
        plot_kinds=("lines", "stacked"),
    ),
    Verb(
        "transitions",
        "the numbers of transitions between states",
        (Call("multistate", through="transitions"),),
        "from_state:text to_state:text n",
    ),
    Verb(
        "time-in-state",
        "the mean time spent in each state",
        ("multistate", "restricted_mean"),
        f"state:text tau mean {LIMITS}",
    ),
    Verb("time-lost", "the mean time spent in absorbing states", ("multistate", "time_lost"), f"tau mean {LIMITS}"),
]
