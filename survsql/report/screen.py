"""The screening table with which model building starts: each variable against survival, on its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import journal
from survsql.curves.comparing.rank_tests import logrank
from survsql.curves.survival.product_limit import kaplan_meier
from survsql.data.fields import Column, Labels, Names, survival_fields
from survsql.data.formula.variables import Variable
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.data.types import is_numeric
from survsql.errors import check_choice, check_fraction, quiet
from survsql.models.cox.estimator import whole_weights
from survsql.models.cox.model import TIES
from survsql.numerics.inference import CONF_TYPES, chi_square_p_value
from survsql.postfit.inference.tables import coefficient_table
from survsql.registry.suppression import blanked
from survsql.report.entries import ratio_cell
from survsql.report.refitting import GIVEN, as_factor, cox_on, values_of
from survsql.report.result import Report, blocks_of, whole_counts, with_labels_checked
from survsql.report.sheet import Row, Sheet, Wording
from survsql.report.small_counts import HIDDEN, hidden_levels
from survsql.report.variables import among, is_code, levels_in, listed_variables
from survsql.results import nan_to_null, result

_MEDIANS = ("median", "median_lower", "median_upper")
_RATIOS = ("hazard_ratio", "lower", "upper")
_TESTS = ("p_logrank", "p_likelihood_ratio")
_SCHEMA = (
    dict.fromkeys(("variable", "level"), pl.String)
    | dict.fromkeys(("n", "n_event", *_MEDIANS, *_RATIOS, *_TESTS), pl.Float64)
    | {"status": pl.String}
)


@takes_where
def screening(
    source: Any,
    time: Column,
    event: Column,
    columns: Labels,
    *,
    categorical: Names = None,
    weights: Column | None = None,
    ties: str = "efron",
    conf_type: str = "log-log",
    conf_level: float = 0.95,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    digits: int | None = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "Screening":
    """Tabulate each variable against survival: medians, hazard ratios, and the log-rank and likelihood-ratio tests.

    Each variable is taken on its own, in all the rows that have a value of it.

    Parameters
    ----------
    source, time, event, weights, ties, conf_type, conf_level, time_decimals, connection
        As for `efficacy`.
    columns
        The columns or expressions to screen. A measurement has a hazard ratio for each unit, and no medians.
    categorical, labels, title
        As for `characteristics`.
    digits
        As for `model`.

    Examples
    --------
    >>> ss.report.screening(trial, "weeks", "relapsed", "arm").table["median"].to_list()
    [23.0, 8.0]
    """
    wording = Wording.of(labels, title, digits)
    check_choice("ties", ties, TIES)
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_fraction("conf_level", conf_level)
    rules = [] if weights is None else [whole_weights(weights, "Weights count identical subjects.")]
    fields = survival_fields(time, event, weights=weights)
    study = Study.of(source, fields, connection=connection, rules=rules, time_decimals=time_decimals)
    with study.open() as cohort:
        variables, tally = listed_variables(cohort.columns, columns, "columns"), cohort.tally
    as_levels, rows = among(variables, "categorical", categorical), []
    for variable in variables:
        with quiet(), values_of(study, variable, "variable") as (own, item, values):
            is_measured = (
                is_numeric(own.types[item.name]) and variable.name not in as_levels and not is_code(own, values)
            )
            levels = [] if is_measured else levels_in(own, item, values)
        term = Variable(GIVEN, variable.name) if is_measured else as_factor(variable.name, [text for text, _ in levels])
        state = cox_on(study, term, variable.text, ties, conf_level)
        maximum = state.maximum
        statistic = 2 * (maximum.loglik - state.details.null_loglik) if maximum.is_settled else np.nan
        p_model = chi_square_p_value(statistic, int(maximum.free.sum()))
        ratios = [
            (*(row[key] if row["status"] == "ok" else None for key in _RATIOS), row["status"])
            for row in coefficient_table(state).to_dicts()
        ]
        if len(levels) < 2:
            counts = (state.tally.n, state.tally.n_events)
            rows.append((variable.name, None, *counts, *[None] * 3, *ratios[0][:3], None, p_model, ratios[0][3]))
            continue
        with quiet():
            options: dict[str, Any] = {"group_by": variable.text, "weights": weights, "time_decimals": time_decimals}
            test = logrank(study.source, time, event, **options)
            curves = kaplan_meier(study.source, time, event, conf_type=conf_type, conf_level=conf_level, **options)
        counted, medians = test.table.select("n", "observed"), curves.quantiles([0.5]).select("time", "lower", "upper")
        for i, (*ratio, status) in enumerate([(1.0, None, None, "reference"), *ratios]):
            numbers = (*counted.row(i), *medians.row(i), *ratio, test.p_value, p_model)
            rows.append((variable.name, levels[i][1], *numbers, status))
    report = Screening(
        sql=cohort.session.sql,
        _tally=tally,
        _table=whole_counts(nan_to_null(pl.DataFrame(rows, _SCHEMA, orient="row")), ["n", "n_event"]),
        _name="Each variable on its own",
        _footer=[
            "Each variable is analysed in the rows that have a value of it. A measurement's ratio is for one unit."
        ],
        _wording=wording,
        _conf_level=conf_level,
    )
    return with_labels_checked(report, study)


@result
class Screening(Report):
    """A screening table. `table` has a row for each level of each variable, or one for a measurement."""

    _conf_level: float

    def _laid_out(self) -> Sheet:
        rows, digits = [], journal.time_digits(value for key in _MEDIANS for value in self._table[key])

        def cells(row: Mapping[str, Any]) -> list[str]:
            if row["status"] is None:
                return [HIDDEN] * 4
            median = (
                ""
                if row["level"] is None
                else journal.median(row["median"], row["median_lower"], row["median_upper"], digits)
            )
            ratio = ratio_cell(row, "hazard_ratio", self._wording.decimals(2))
            return [journal.count(row["n"]), journal.count(row["n_event"]), median, ratio]

        for block in blocks_of(self._table, "variable"):
            first, name = block[0], block[0]["variable"]
            is_hidden = any(row["status"] is None for row in block)
            tests = [HIDDEN if is_hidden else journal.p_value(first[key]) for key in _TESTS]
            rows.append(
                Row(self._wording.variable(name), [*(cells(first) if first["level"] is None else [""] * 4), *tests])
            )
            rows += [
                Row(self._wording.level(name, row["level"]), cells(row), True)
                for row in self._wording.ordered(name, block, lambda row: row["level"])
                if row["level"] is not None
            ]
        estimates = [journal.with_level(name, self._conf_level) for name in ("median", "hazard_ratio")]
        header = ["Variable", "n", "Events", *estimates, "Log-rank", "Likelihood ratio"]
        return Sheet("", header, rows, spans=[*[""] * 5, "P value", "P value"])

    def _hiding(self, below: int) -> dict[str, Any]:
        """A level goes whole. Those with no value of the variable count as one more level, which is never shown."""
        parts = []
        for part in self._table.partition_by("variable", maintain_order=True):
            counts = part.select("n", "n_event").to_numpy().astype(float)
            whole = np.vstack([counts, np.array([self.n, self.n_events], float) - counts.sum(axis=0)])
            hidden = hidden_levels(whole[:, :1], whole[:, 1:], below)[:-1]
            part = blanked(blanked(part, hidden, part.columns[2:]), hidden | hidden.any(), _TESTS)
            parts.append(part.with_columns(suppressed=hidden))
        return {"_table": pl.concat(parts)}
