"""`contingency_table`: the chi-square tests of a table with any numbers of rows and columns."""

from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.curves.comparing.count_tests import independence_tests
from survsql.data.fields import Column, Field, Labels, label_fields
from survsql.data.groups import label_names, spread_labels
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError, warn
from survsql.numerics.inference import chi_square_p_value
from survsql.results import Table, format_test, result

MOST_CELLS = 100_000
_FEW = 5  # expected in a cell. By Cochran's rule, at most a fifth of the cells may have fewer, and none below 1


@result
class ContingencyTable(Table):
    """A row for each group and outcome: `outcome, observed, expected, share`. `share` is that of the group.

    Attributes
    ----------
    statistic, df, p_value
        Pearson's test that the outcome does not depend on the group, with no continuity correction.
    likelihood_ratio, likelihood_ratio_p_value
        The likelihood-ratio test, on the same degrees of freedom.
    """

    statistic: float
    df: int
    p_value: float | None
    likelihood_ratio: float
    likelihood_ratio_p_value: float | None

    @property
    def n_events(self) -> None:
        """No outcome is singled out as the event."""
        return None

    def _heading(self) -> list[str]:
        reasons = "; ".join(f"{count:,} with {reason}" for reason, count in self.dropped.items())
        return [self._title(), f"n = {self.n:,.12g}" + (f", after dropping {reasons}" if reasons else "")]

    def _notes(self) -> list[str]:
        return [
            format_test("Pearson's chi-square", self.statistic, self.df, self.p_value),
            format_test("Likelihood ratio", self.likelihood_ratio, self.df, self.likelihood_ratio_p_value),
        ]


@takes_where
def contingency_table(
    source: Any,
    outcome: Column,
    group_by: Labels,
    *,
    weights: Column | None = None,
    connection: DuckDBPyConnection | None = None,
) -> ContingencyTable:
    """Count an outcome's categories in each group, and test whether their shares differ: an R by C table.

    Parameters
    ----------
    source, group_by, connection
        As for `kaplan_meier`.
    outcome
        A column or expression with two or more categories.
    weights
        For a table of counts: the number of subjects that each row stands for.

    Examples
    --------
    >>> round(ss.contingency_table(trial, "weeks // 12 > 0", "arm").statistic, 3)
    3.5
    """
    fields = [Field("outcome", outcome, "label"), *label_fields("group", group_by)]
    fields += [] if weights is None else [Field("frequency", weights, "weight")]
    with Study.of(source, fields, connection=connection).open() as cohort:
        cohort.collapse()
        session, tally = cohort.session, cohort.tally
        counts = "SELECT grp, outcome, fsum(weight) AS n FROM cohort GROUP BY ALL"
        cells = cohort.summarise("cells", counts, ["grp", "outcome"])
        ((r, c),) = session.rows(f"SELECT count(DISTINCT grp), count(DISTINCT outcome) FROM {cells}")
        if min(r, c) < 2 or r * c > MOST_CELLS:
            raise DataError(
                f"A table needs 2 or more groups and outcomes, and at most {MOST_CELLS:,} cells. group_by makes {r:,}, "
                f"and {fields[0].described} has {c:,}."
            )
        found = session.frame(f"FROM _surv_every_cell('{cells}') ORDER BY grp ASC, outcome ASC")
        groups = spread_labels(found.select("grp"), label_names(cohort, ("outcome", "observed", "expected", "share")))
    observed = found["n"].to_numpy().reshape(r, c)
    expected, (pearson, likelihood_ratio) = independence_tests(observed)
    if (few := int((expected < _FEW).sum())) > expected.size / 5 or expected.min() < 1:
        warn(f"{few:,} of the {r * c:,} cells expect fewer than {_FEW}, so the p-values are rough. Merge categories.")
    numbers = {"observed": observed, "expected": expected, "share": observed / observed.sum(axis=1, keepdims=True)}
    df = (r - 1) * (c - 1)
    return ContingencyTable(
        sql=session.sql,
        statistic=pearson,
        df=df,
        p_value=chi_square_p_value(pearson, df),
        likelihood_ratio=likelihood_ratio,
        likelihood_ratio_p_value=chi_square_p_value(likelihood_ratio, df),
        _tally=tally,
        _table=groups.hstack(
            pl.DataFrame({"outcome": found["outcome"]} | {k: np.ravel(v) for k, v in numbers.items()})
        ),
        _name=f"{outcome} by {', '.join(groups.columns)}",
    )
