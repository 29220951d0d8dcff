"""Conditional logistic regression: a Cox model with one time, a stratum for each matched set, and discrete ties."""

from typing import Any, ClassVar

from duckdb import DuckDBPyConnection

from survsql.data.cohort import Study
from survsql.data.design import Design
from survsql.data.fields import Field, Labels, survival_fields
from survsql.data.formula import Formula
from survsql.errors import DataError, check_fraction, count_of
from survsql.models.cox.estimation import PartialInference, design_rows, estimate, whole_weights
from survsql.models.cox.exact import DISCRETE
from survsql.results import result


@result
class ConditionalLogisticFit(PartialInference):
    """A fitted conditional logistic regression. `n_events` is the number of cases."""

    _RATIO: ClassVar[str] = "odds_ratio"

    def _title(self) -> str:
        return ", ".join(["Conditional logistic regression", *self._qualifiers(), f"{100 * self.conf_level:g}% limits"])


def conditional_logistic(
    source: Any,
    event: str,
    formula: Formula,
    *,
    strata: Labels,
    cluster: Labels = None,
    offset: str | None = None,
    weights: str | None = None,
    firth: bool = False,
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> ConditionalLogisticFit:
    """Fit a logistic regression to matched sets, conditioning on each set's number of cases.

    Parameters
    ----------
    source, formula, offset, conf_level, connection
        As for `cox`.
    event
        Whether the row is a case.
    strata
        The matched set. One with only cases or only controls adds nothing.
    weights
        How many identical members of its set a row stands for.
    cluster, firth
        As for `cox`. Both need at most one case in each set.

    Examples
    --------
    >>> pairs = pl.DataFrame({"pair": [1, 1, 2, 2, 3, 3], "ill": [1, 0] * 3, "smokes": [1, 0, 1, 0, 0, 1]})
    >>> round(ss.conditional_logistic(pairs, "ill", "smokes", strata="pair").table["odds_ratio"][0], 6)
    2.0
    """
    check_fraction("conf_level", conf_level)
    if not strata:
        raise DataError("strata must name the matched sets.")
    _, *fields = survival_fields("1", event, weights=weights, offset=offset, strata=strata, cluster=cluster)
    rules = [] if weights is None else [whole_weights(weights, "Weights count identical members of a matched set.")]
    study = Study.of(source, [Field("time", "1", "time", "1::DOUBLE"), *fields], connection=connection, rules=rules)
    with study.open() as cohort:
        design = Design.read(cohort, formula)
        cohort.collapse()
        design = design.learned(cohort)
        rows = design_rows(cohort, design)
        if not rows.tally.n_events:
            raise DataError(f"There are no cases in {count_of(rows.tally.n, 'row')}. Check event {event!r}.")
        fit = ConditionalLogisticFit(
            **estimate(rows, DISCRETE, bool(firth)),
            sql=cohort.session.sql,
            conf_level=conf_level,
            ties=DISCRETE,
            _tally=rows.tally,
            _design=design,
            _study=study,
            _fingerprint=rows.fingerprint,
        )
    fit._warn()
    return fit
