"""`paired`: two treatments compared within pairs, or within the subjects of a two-period crossover trial."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.curves.survival.curve import parts_of
from survsql.curves.survival.product_limit import kaplan_meier
from survsql.curves.survival.survival_curve import KaplanMeier
from survsql.data.causes import Code
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Field, Labels, label_fields, survival_fields
from survsql.data.formula.variables import Level, level_name, level_sql
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Tally
from survsql.data.study import Study
from survsql.errors import DataError, check_fraction, count_of, warn
from survsql.fitting.groups import by_group
from survsql.fitting.state import state_of
from survsql.models.cox.estimator import cox
from survsql.models.cox.fit import CoxFit
from survsql.results import Result, result, tally_of, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@takes_where
@by_group
def paired(
    source: Any,
    time: Column,
    event: Column,
    treatment: Column,
    *,
    pair: Labels,
    period: Column | None = None,
    reference: Code | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "Paired":
    """Estimate a hazard ratio from which member of each pair lasted longer.

    Parameters
    ----------
    source, time, event, conf_level, time_decimals, connection
        As for `cox`. There are two rows for each pair.
    treatment, reference
        A column with two values, and the one to compare against: by default the first in sort order.
    pair
        What the two rows share: the pair's or the subject's id.
    period
        In a crossover trial, a column with two values. The later period gets a hazard ratio of its own.

    Examples
    --------
    >>> eyes = pl.DataFrame({"id": [1, 1, 2, 2, 3, 3], "laser": [0, 1] * 3, "months": [4, 9, 6, 8, 7, 5]})
    >>> round(ss.paired(eyes, "months", "true", "laser", pair="id").table["hazard_ratio"][0], 6)
    0.5
    """
    check_fraction("conf_level", conf_level)
    if not label_fields("pair", pair):
        raise DataError("pair must name one or more columns.")
    if period == treatment:
        raise DataError("period and treatment must be different columns.")
    fields = [*survival_fields(time, event), Field("treatment", treatment, "label"), *label_fields("pair", pair)]
    fields += [] if period is None else [Field("period", period, "label")]
    with Study.of(source, fields, connection=connection, time_decimals=time_decimals).open() as cohort:
        session, dropped = cohort.session, dict(cohort.tally.dropped)
        arms, flipped = _two_levels(cohort, "treatment", reference)
        periods = [] if period is None else _two_levels(cohort, "period", None)[0]
        pairs = session.store("pairs", _pairs(cohort, flipped))
        counts, lone = _preferences(cohort, pairs)
        if lone:
            dropped["no partner"] = lone
            warn(f"Dropped {count_of(lone, 'row')} with no partner.")
        members = f"SELECT unnest([0, 1]) AS arm, unnest([t0, t1]) AS t, unnest([e0, e1]) AS e FROM {pairs} WHERE n = 2"
        curves = kaplan_meier(session.relation(members), "t", "e", group_by="arm", time_decimals=time_decimals)
    names = [f"{treatment}={arms[1]}", *(f"{period}={later}" for later in periods[1:])]
    shown = counts.select(
        *([pl.col("later").replace_strict([0, 1], [arms[1], arms[0]]).alias("first")] if periods else []),
        pl.col("longer_0").alias(f"prefer_{arms[0]}"),
        pl.col("longer_1").alias(f"prefer_{arms[1]}"),
        "no_preference",
    )
    tally = tally_of(curves)
    assert tally is not None
    return Paired(
        sql=session.sql,
        preferences=shown,
        _tally=Tally(tally.n, tally.n_events, dropped),
        _fit=_fit(counts, names, conf_level),
        _curves=curves,
        _arms=arms,
        _labels=(time, treatment),
    )


@result
class Paired(Result):
    """A paired or crossover analysis.

    Attributes
    ----------
    preferences
        How many pairs lasted longer on each treatment; in a crossover, by which treatment came first.
    """

    preferences: pl.DataFrame
    _fit: CoxFit
    _curves: KaplanMeier
    _arms: list[str]
    _labels: tuple[str, str]  # of time and of treatment

    @property
    def table(self) -> pl.DataFrame:
        """As for `cox`: a row for the treatment and, in a crossover, one for the period."""
        return self._fit.table

    def at(self, times: float | Iterable[float]) -> pl.DataFrame:
        """Curves with the paired hazard ratio, about the geometric mean of the two Kaplan-Meier curves.

        The columns are `treatment, time, survival`. Survival is NULL if the ratio is not finite.

        Examples
        --------
        >>> eyes = pl.DataFrame({"id": [1, 1, 2, 2, 3, 3], "laser": [0, 1] * 3, "months": [4, 9, 6, 8, 7, 5]})
        >>> ss.paired(eyes, "months", "true", "laser", pair="id").at(5)["survival"].round(3).to_list()
        [0.564, 0.751]
        """
        separate = self._curves.at(times)
        mean = np.sqrt(separate["survival"].to_numpy().reshape(2, -1).prod(axis=0))
        coef, status = self.table.select("coef", "status").row(0)
        survival = mean ** np.exp([[-coef / 2], [coef / 2]]) if status == "ok" else np.full((2, len(mean)), np.nan)
        columns = {
            "treatment": np.repeat(self._arms, len(mean)),
            "time": separate["time"],
            "survival": survival.ravel(),
        }
        return pl.DataFrame(columns).fill_nan(None)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves of `at`.

        Examples
        --------
        >>> eyes = pl.DataFrame({"id": [1, 1, 2, 2, 3, 3], "laser": [0, 1] * 3, "months": [4, 9, 6, 8, 7, 5]})
        >>> ss.paired(eyes, "months", "true", "laser", pair="id").plot().get_xlabel()
        'months'
        """
        from survsql.plots.time_effects import plot_paired

        end = float(parts_of(self._curves).steps.last_time().max()) or 1.0
        return plot_paired(self, end, self._arms, self._labels, ax)

    def _title(self) -> str:
        kind = "Crossover" if "first" in self.preferences.columns else "Paired"
        return f"{kind} analysis, {100 * self._fit.conf_level:g}% limits"

    def _notes(self) -> list[str]:
        return [*text_table(self.preferences).splitlines(), *state_of(self._fit).problems()]


def _two_levels(cohort: Cohort, name: str, reference: Level | None) -> tuple[list[str], bool]:
    """The names of the two values, reference first, and whether that is against their sort order."""
    select = f"SELECT {level_sql(name, cohort.types[name])} FROM seen ORDER BY {name} ASC LIMIT 6"
    found = [
        value for (value,) in cohort.session.rows(cohort.query(select, seen=f"SELECT DISTINCT {name} FROM cohort"))
    ]
    levels, what = list(map(level_name, found)), cohort.fields[name].described
    if len(levels) != 2:
        raise DataError(f"{what} must have two values; found {', '.join(levels)}.")
    if reference is None or reference == found[0] or level_name(reference) == levels[0]:
        return levels, False
    if reference != found[1] and level_name(reference) != levels[1]:
        raise DataError(f"reference {reference!r} is not a value of {what}. Its values are {', '.join(levels)}.")
    return levels[::-1], True


def _pairs(cohort: Cohort, flipped: bool) -> str:
    """A row for each pair. 0 is the reference treatment, and `later` says whether the other came second."""
    keys = ", ".join(item.name for item in cohort.labels("pair"))
    other = f"treatment {'=' if flipped else '>'} (SELECT min(treatment) FROM cohort)"
    second = "period > (SELECT min(period) FROM cohort)" if cohort.has("period") else other
    members = ", ".join(f"min({v}) FILTER (arm = {k}) AS {v[0]}{k}" for v in ("time", "event") for k in (0, 1))
    return cohort.query(
        f"SELECT concat_ws(', ', {keys}) AS label, count(*) AS n, sum(arm) AS n_other, sum(second) AS n_second,\n"
        f"    max(second) FILTER (arm = 1) AS later, {members}\nFROM coded GROUP BY {keys}",
        coded=f"SELECT *, ({other})::INTEGER AS arm, ({second})::INTEGER AS second FROM cohort",
    )


def _preferences(cohort: Cohort, pairs: str) -> tuple[pl.DataFrame, int]:
    """The counts by sequence, and the number of rows with no partner."""
    wrong = "n > 2 OR (n = 2 AND (n_other <> 1 OR n_second <> 1))"
    ((n_wrong, example, lone),) = cohort.session.rows(
        f"SELECT count(*) FILTER ({wrong}), min(label) FILTER ({wrong}), count(*) FILTER (n = 1) FROM {pairs}"
    )
    if n_wrong:
        raise DataError(
            f"A pair needs one row for each treatment{' and period' * cohort.has('period')}, which fails for "
            f"{count_of(n_wrong, 'pair')} (such as {example}). For larger sets use cox with strata."
        )
    counts = cohort.session.frame(f"FROM _surv_preferences('{pairs}') ORDER BY later DESC")
    if not counts.select("longer_0", "longer_1").to_numpy().any():
        raise DataError("In no pair is one member known to have lasted longer. Check pair and event.")
    return counts, lone


def _fit(counts: pl.DataFrame, names: list[str], conf_level: float) -> CoxFit:
    """The Cox model stratified by pair, with pairs of one kind as one weighted stratum."""
    rows = [
        (2 * later + longer, n, 1 + (arm == longer), arm != longer, arm, int(arm == later))[: 4 + len(names)]
        for later, *preferring in counts.select("later", "longer_0", "longer_1").iter_rows()
        for longer, n in enumerate(preferring)
        for arm in (0, 1)
        if n
    ]
    cells = pl.DataFrame(rows, schema=["kind", "pairs", "t", "e", *names], orient="row")
    fit: CoxFit = cox(cells, "t", "e", names, strata="kind", weights="pairs", ties="breslow", conf_level=conf_level)
    return fit
