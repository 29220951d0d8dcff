"""Verbs for the probabilities of several states, and for models of their transitions."""

from survsql.verbs.curves import LIMITS, TEST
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
    Verb(
        "multistate-cox",
        "Cox models of the transitions between states, or of competing causes",
        ("multistate_cox",),
        "from_state:text to_state:text term:text coef std_err z p_value hazard_ratio lower upper status:text "
        "loglik n n_events converged:flag",
        plot=draw,
    ),
    Verb(
        "multistate-cox-probabilities",
        "each state's probability for new rows, from Cox models of the transitions",
        ("multistate_cox", Call("probabilities", through="labelled")),
        f"label:text state:text time probability {LIMITS} converged:flag",
        echoes={"keys": "keys"},
    ),
    Verb(
        "multistate-cox-time-in-state",
        "the mean time in each state for new rows, from Cox models of the transitions",
        ("multistate_cox", Call("time_in_state", through="labelled")),
        f"label:text state:text tau mean {LIMITS} converged:flag",
        echoes={"keys": "keys"},
    ),
    Verb(
        "multistate-cox-ph-test",
        "test the proportional hazards of each transition",
        ("multistate_cox", "ph_test"),
        f"term:text {TEST} n n_events ignores_robust:flag",
    ),
]
