"""`nested_case_control`: a sample of each case's risk set, and the Cox model fitted to it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.fields import Column, Field, Labels, label_fields, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.groups import label_names, spread_labels
from survsql.data.reading.sources import takes_where
from survsql.data.reshaping.derived import carry_columns, making_room, select_list
from survsql.data.reshaping.risk_set_sampling import sample_risk_sets, with_values
from survsql.data.rows.row_output import row_relation
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.engine.spool import to_frame
from survsql.errors import DataError, count_of, warn
from survsql.fitting.state import state_of
from survsql.models.designs.matched import ConditionalLogisticFit, conditional_logistic
from survsql.results import Result, Table, result

MOST_CONTROLS = 200
_SET_COLUMNS = ("set_id", "is_case", "set_time", "n_risk")


@takes_where
def nested_case_control(
    source: Any,
    time: Column,
    event: Column,
    *,
    id: Column,
    controls: int = 4,
    seed: int = 0,
    entry: Column | None = None,
    strata: Labels = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "CaseControlSample":
    """For each event, draw controls without replacement from the others at risk then.

    A subject can be a control for several cases, and can later be a case. Each of several tied cases has its own set.

    Parameters
    ----------
    source, time, event, entry, time_decimals, connection
        As for `cox`. With start-stop rows, a control comes with the row that holds at the case's time.
    id
        The subject. With `seed` it settles the sample, whatever the order of the rows.
    controls
        How many to draw for each case. A case with fewer at risk gets them all.
    strata
        What a control must share with its case.
    seed
        The same seed gives the same sample.

    Examples
    --------
    >>> sample = ss.nested_case_control(trial.with_row_index("id"), "weeks", "relapsed", id="id", controls=2)
    >>> sample.table.columns[:5], sample.table.height
    (['set_id', 'is_case', 'set_time', 'n_risk', 'id'], 90)
    """
    for name, value, allowed in (("controls", controls, range(1, MOST_CONTROLS + 1)), ("seed", seed, range(2**63))):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or int(value) not in allowed:
            raise DataError(f"{name} must be a whole number from {allowed[0]} to {allowed[-1]}; got {value!r}.")
    fields = (*survival_fields(time, event, entry=entry, strata=strata), Field("id", id, "label"))
    with Study.of(source, fields, connection=connection, time_decimals=time_decimals).open() as cohort:
        session, kept = cohort.session, making_room(carry_columns(cohort), _SET_COLUMNS)
        if not cohort.tally.n_events:
            raise DataError(f"There are no events in {count_of(cohort.tally.n, 'row')}. Check event {event!r}.")
        members, sampled = sample_risk_sets(cohort, int(controls), int(seed))
        ((short,),) = session.rows(f"SELECT count(*) FROM {members} WHERE is_case = 1 AND n_risk <= {controls}")
        values = cohort.query(
            f"SELECT s.row AS survsql_row, {select_list(kept)}\nFROM cohort JOIN {sampled} AS s USING (id, time)"
        )
        types = {name: cohort.types[field] for name, field in kept.items()}
        rows = row_relation(session, with_values(session, members, values), types)
    if short:
        warn(f"{count_of(short, 'case')} had fewer than {controls} others at risk, and got all that there were.")
    matched = tuple(item.text for item in label_fields("stratum", strata))
    return CaseControlSample(
        sql=session.sql, rows=rows, controls=int(controls), seed=int(seed), _tally=cohort.tally, _strata=matched
    )


@result
class CaseControlSample(Result):
    """Matched sets drawn from a cohort. `n` and `n_events` are the cohort's.

    Attributes
    ----------
    rows
        The sample as a relation: `set_id, is_case, set_time, n_risk`, then the source's columns.
    controls, seed
        How it was drawn.
    """

    rows: DuckDBPyRelation
    controls: int
    seed: int
    _strata: tuple[str, ...]

    @property
    def table(self) -> pl.DataFrame:
        """`rows`, as a Polars frame."""
        return to_frame(self.rows.to_arrow_table())

    def fit(self, formula: Formula, source: Any = None, *, conf_level: float = 0.95) -> ConditionalLogisticFit:
        """Estimate hazard ratios by conditional logistic regression on the sets.

        `source` is `rows` with more columns, such as assays made only for the sample. By default it is `rows`.

        Examples
        --------
        >>> sample = ss.nested_case_control(trial.with_row_index("id"), "weeks", "relapsed", id="id")
        >>> sample.fit("arm").table["term"].to_list()
        ['arm=placebo']
        """
        rows = self.rows if source is None else source
        fit: ConditionalLogisticFit = conditional_logistic(
            rows, "is_case", formula, strata="set_id", conf_level=conf_level
        )
        return fit

    def baseline(self, fit: ConditionalLogisticFit) -> Table:
        """The cohort's `cumulative_hazard` and `survival` where every covariate is zero, in each matching stratum.

        `fit` comes from this sample's `fit`. Each set stands for its risk set, so its step is
        1 / (n_risk times the set's mean of exp(x'b)) (Borgan and Langholz).

        Examples
        --------
        >>> sample = ss.nested_case_control(trial.with_row_index("id"), "weeks", "relapsed", id="id")
        >>> sample.baseline(sample.fit("arm")).table.columns
        ['time', 'cumulative_hazard', 'survival']
        """
        if not isinstance(fit, ConditionalLogisticFit) or not fit.converged:
            raise DataError("baseline needs a converged fit from this sample's fit method.")
        if fit.n_dropped or fit.n_events != self.n_events:
            raise DataError("The baseline needs every set whole, and this fit left rows out. Fill in missing values.")
        state = state_of(fit)
        terms = zip(state.design.columns, state.maximum.estimate, strict=True)
        log_risk = " + ".join([*(f"({column.sql}) * {literal(b)}" for column, b in terms), "0"])
        with state.rows([]):
            pass  # it refuses a source that has changed
        with state.reopened() as cohort:
            cohort.add(*(Field(name, name, "number") for name in ("set_id", "set_time", "n_risk")))
            cohort.add(*label_fields("group", self._strata))
            cohort.tally  # noqa: B018 (it raises)
            frame = cohort.session.frame(
                cohort.query(
                    "FROM _surv_sampled_baseline('members') ORDER BY grp ASC, time ASC",
                    members=f"SELECT grp, set_id, set_time, n_risk, exp({log_risk}) AS risk FROM cohort",
                )
            )
            table = spread_labels(frame, label_names(cohort, frame.columns))
        return Table(_table=table, _name="Baseline from a nested case-control sample", _tally=self._tally)

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return self.rows.__arrow_c_stream__(requested_schema)

    def _frames(self) -> Iterator[pl.DataFrame]:
        return map(to_frame, self.rows.to_arrow_reader())

    def _shown(self) -> pl.DataFrame:
        return to_frame(self.rows.limit(10).to_arrow_table())

    def _title(self) -> str:
        return f"Nested case-control sample, {count_of(self.controls, 'control')} per case, seed {self.seed}"

    def _notes(self) -> list[str]:
        return [f"{count_of(len(self.rows), 'row')} in the sample"]
