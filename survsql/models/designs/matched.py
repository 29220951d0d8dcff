"""Conditional logistic regression: a Cox model with one time, a stratum for each matched set, and discrete ties."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Field, Labels, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.reading.sources import takes_where
from survsql.data.rows.model_rows import ModelRows
from survsql.data.study import Study
from survsql.errors import DataError, count_of
from survsql.fitting.fit import fit
from survsql.fitting.groups import by_group
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood
from survsql.fitting.model import CURVE_METHODS
from survsql.fitting.state import FitState
from survsql.models.cox.estimator import whole_weights
from survsql.models.cox.exact import DISCRETE, ExactLikelihood
from survsql.models.cox.fit import CoxFit
from survsql.models.cox.model import Cox
from survsql.models.designs.matched_residuals import MatchedLikelihood
from survsql.postfit.fit import Fit, as_result
from survsql.results import result


@dataclass(frozen=True)
class ConditionalLogistic(Cox):
    """Odds ratios within matched sets."""

    kind = "conditional-logistic"
    name = "Conditional logistic"
    more_residuals = ("partial",)

    ties: str = DISCRETE

    def check(self, rows: ModelRows) -> None:
        if not rows.tally.n_events:
            event = rows.cohort.fields["event"].text
            raise DataError(f"There are no cases in {count_of(rows.tally.n, 'row')}. Check event {event!r}.")

    def likelihood(self, rows: ModelRows, layout: Layout) -> Likelihood:
        found = super().likelihood(rows, layout)
        if not isinstance(found, ExactLikelihood):
            return found
        return MatchedLikelihood(**{item.name: getattr(found, item.name) for item in fields(found)})

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        """Whatever Cox's model lacks with discrete ties either has no meaning here, or is in `MatchedLikelihood`."""
        reason = "Conditioning on each set's number of cases leaves no time and no absolute risk."
        return {**super().unsupported(), **dict.fromkeys((*CURVE_METHODS, "prognostic_index"), reason)}

    @property
    def ratio(self) -> str:
        return "odds_ratio"

    def title(self, state: FitState) -> str:
        return ", ".join(["Conditional logistic regression", *self.qualifiers(state)])


@result
class ConditionalLogisticFit(Fit):
    """A fitted conditional logistic regression. `n_events` is the number of cases."""

    null_loglik = CoxFit.null_loglik
    ties = CoxFit.ties
    firth = CoxFit.firth


@takes_where
@by_group
def conditional_logistic(
    source: Any,
    event: Column,
    formula: Formula,
    *,
    strata: Labels,
    cluster: Labels = None,
    offset: Column | None = None,
    weights: Column | None = None,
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
    if not strata:
        raise DataError("strata must name the matched sets.")
    _, *others = survival_fields("1", event, weights=weights, offset=offset, strata=strata, cluster=cluster)
    rules = [] if weights is None else [whole_weights(weights, "Weights count identical members of a matched set.")]
    study = Study.of(source, [Field("time", "1", "time", "1::DOUBLE"), *others], connection=connection, rules=rules)
    return as_result(ConditionalLogisticFit, fit(ConditionalLogistic(firth=bool(firth)), study, [formula], conf_level))
