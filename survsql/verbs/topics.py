"""The topics under which `survsql --help` and `surv_help()` list the verbs."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from survsql.verbs.verb import Verb

COMMON = ("km", "logrank", "cox", "predict", "cumulative-incidence", "life-table", "sql")

# In the order in which they are shown, each with patterns for the Python functions that its verbs call.
_TOPICS = {
    "Survival curves": "kaplan_meier nelson_aalen follow_up_* sample_points turnbull",
    "Comparing groups": "logrank* two_by_two contingency_table",
    "Life tables and hazards": "*life_table* hazard",
    "Cox models": "cox penalised recurrent paired nested_case_control conditional_logistic",
    "Stored models": "load",
    "Competing risks and several states": "cumulative_incidence gray_test fine_gray multistate*",
    "Parametric and cure models": "parametric compare_distributions distribution_curves cure",
    "Other models": "",
    "Choosing terms": "selection.*",
    "Validating predictions": "validation.*",
    "Causal comparisons": "causal.*",
    "Reports": "report.*",
    "Registries": "registry.*",
    "Planning and pooling trials": "planning.*",
}


def topic_of(verb: Verb) -> str:
    """The topic of the last namespace that a verb calls into, or else that of its first function."""
    targets = [choice[0].target for choice in verb.choices]
    target = next((name for name in reversed(targets) if "." in name), targets[0])
    found = (topic for topic, patterns in _TOPICS.items() if any(fnmatchcase(target, p) for p in patterns.split()))
    return next(found, "Other models")


def by_topic(verbs: Iterable[Verb]) -> dict[str, list[Verb]]:
    """The verbs of each topic that has any."""
    found: dict[str, list[Verb]] = {topic: [] for topic in _TOPICS}
    for verb in verbs:
        found[topic_of(verb)].append(verb)
    return {topic: listed for topic, listed in found.items() if listed}
