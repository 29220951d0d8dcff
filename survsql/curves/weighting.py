"""How a row counts in an estimate and in its robust variance, with frequencies, sampling weights and clusters."""

from collections.abc import Callable

from survsql.data.cohort import Cohort


def is_robust(cohort: Cohort) -> bool:
    """Whether the variance must be the robust one."""
    return cohort.has("sampling_weight") or cohort.has("cluster")


def weight_columns(cohort: Cohort) -> str:
    """SQL for a row's `weight` in the estimates and, if the variance is robust, for its `cluster` and `size`.

    A row adds `size` times one subject's influence to its unit, which is its cluster or else the row alone. A row of f
    independent subjects adds f squares to the variance, so its size has the root of f.
    """
    if not is_robust(cohort):
        return "weight"
    sampled = " * sampling_weight" * cohort.has("sampling_weight")
    size = "cohort.weight" if cohort.has("cluster") else "sqrt(cohort.weight)"
    return f"cohort.weight{sampled} AS weight, {size}{sampled} AS size, cluster"


def weighted_rows(cohort: Cohort) -> tuple[str, Callable[[str], str]]:
    """The name of a step whose `weight` includes any sampling weight, and what puts a SELECT after that step."""
    if not cohort.has("sampling_weight"):
        return "cohort", cohort.query
    weighted = "SELECT * REPLACE (weight * sampling_weight AS weight) FROM cohort"
    return "weighted", lambda select: cohort.query(select, weighted=weighted)
