"""The result of `prognostic_index`: a frozen score and its risk groups, to apply to any rows."""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import polars as pl
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.curves.survival.curve import read_time
from survsql.curves.survival.survival_curve import KaplanMeier
from survsql.data.fields import Field, Labels, label_fields
from survsql.data.formula.terms import Formula
from survsql.data.rows.row_output import row_relation
from survsql.engine.quoting import identifier
from survsql.engine.spool import empty_batch
from survsql.errors import DataError, check_choice, quiet
from survsql.fitting.fit import fit
from survsql.fitting.state import FitState
from survsql.models.catalogue import result_of
from survsql.models.cox.model import Cox
from survsql.postfit.fit import Fit
from survsql.postfit.measures.methods import Outcomes
from survsql.postfit.prediction.methods import to_sql
from survsql.postfit.prediction.new_rows import checked_batches
from survsql.results import Table, result, tally_of
from survsql.selection import validation
from survsql.selection.distribution import histogram, quantile_breaks
from survsql.selection.prepared import refit
from survsql.selection.scores import Score, new_rows, outcome_study, own_rows
from survsql.selection.validation import Calibration, Separation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class PrognosticIndex(Table):
    """A score that rises with risk. The table has each column's `coef`, and the `points` that the score gives a unit.

    Methods use the fit's own rows unless given `newdata`. Its outcome is read as in the fit, unless `time` and `event`
    (with any `entry` and `weights`) name it.
    """

    _fit: FitState | None
    _score: Score
    _unrounded: Score  # the same terms, on the model's own scale
    _linear: Score  # and with the excluded ones
    _probs: Floats
    _breaks: tuple[float, ...] | None

    @cached_property
    def breaks(self) -> tuple[float, ...]:
        """The scores at which each risk group but the lowest begins."""
        if self._breaks is not None:
            return self._breaks
        if self._fit is None or self._fit.study is None:
            raise DataError("Risk groups need breaks, since a published or saved model has no rows to take them from.")
        return quantile_breaks(own_rows(self._fit), self._score, self._probs)

    def to_sql(self, kind: str = "score") -> str:
        """The "score" or the risk "group" as a SQL expression, for any DuckDB. It is NULL where a value is missing.

        Examples
        --------
        >>> index = ss.selection.prognostic_index(ss.cox(trial, "weeks", "relapsed", "arm"), points=10)
        >>> ss.connect().sql(f"SELECT {index.to_sql()} FROM (SELECT 'placebo' AS arm)").fetchall()
        [(16.0,)]
        """
        check_choice("kind", kind, ("score", "group"))
        return self._score.sql if kind == "score" else self._score.group_sql(self.breaks)

    def predict(
        self,
        newdata: Any = None,
        kind: str = "score",
        *,
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """Each row's `score`, or with `kind="group"` its `risk_group`. The other arguments are as for a fit's.

        Examples
        --------
        >>> index = ss.selection.prognostic_index({"age": 0.5, "I(stage == 'III')": 4}, breaks=[30])
        >>> index.predict({"age": [50, 52], "stage": ["I", "III"]}, "group").fetchall()
        [(1,), (2,)]
        """
        sql, name = self.to_sql(kind), "score" if kind == "score" else "risk_group"
        study = own_rows(self._fit) if newdata is None else new_rows(self._fit, newdata, connection)
        carried = label_fields("key", keys, "carried")
        names = [f"{item.text}_key" if item.text.casefold() == name else item.text for item in carried]
        with self._score.read_by(study, Field("score", "score", "carried", sql), *carried).open() as cohort:
            listed = [f"{item.name} AS {identifier(key)}" for item, key in zip(carried, names, strict=True)]
            listed.append(f"CASE WHEN fault = 0 THEN score END AS {name}")
            select = cohort.unfiltered(f"SELECT fault, {', '.join(listed)} FROM checked")
            empty = empty_batch(cohort.session.relation(f"{select} LIMIT 0").to_arrow_table().schema)
            batches = (batch.remove_column(0) for batch in itertools.chain([empty], checked_batches(cohort, select, 1)))
            types = {key: cohort.types[item.name] for item, key in zip(carried, names, strict=True)}
            return row_relation(cohort.session, batches, types)

    def curves(
        self,
        newdata: Any = None,
        *,
        group_by: Labels = None,
        time: str | None = None,
        event: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        connection: DuckDBPyConnection | None = None,
    ) -> KaplanMeier:
        """Kaplan-Meier curves by `risk_group`, and by any `group_by`, such as treatment.

        Examples
        --------
        >>> index = ss.selection.prognostic_index(ss.cox(trial, "weeks", "relapsed", "arm"))
        >>> index.curves().quantiles([0.5]).select("risk_group", "time").rows()
        [(1, 23.0), (2, 8.0)]
        """
        study = outcome_study(Outcomes(newdata, time, event, entry, weights, connection), self._fit)
        return validation.group_curves(study, self._score, self.breaks, self._level, label_fields("group", group_by))

    def separation(
        self,
        newdata: Any = None,
        *,
        at: float,
        time: str | None = None,
        event: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        connection: DuckDBPyConnection | None = None,
    ) -> Separation:
        """The risk groups at the time `at`, in the fit's rows ("training") and in any `newdata` ("validation").

        Examples
        --------
        >>> index = ss.selection.prognostic_index(ss.cox(trial, "weeks", "relapsed", "arm"))
        >>> round(index.separation(at=10).psep, 3)
        0.372
        """
        at, curves = self._time(at), {}
        if newdata is not None and self._fit is not None and self._fit.study is not None:
            with quiet():
                curves["training"] = self.curves()
        last = self.curves(newdata, time=time, event=event, entry=entry, weights=weights, connection=connection)
        curves["training" if newdata is None else "validation"] = last
        tables = {name: validation.group_summary(found, at) for name, found in curves.items()}
        gaps = {name: validation.separation(table, len(self.breaks) + 1) for name, table in tables.items()}
        return Separation(
            psep=gaps.get("training"),
            osep=gaps.get("validation"),
            sql=last.sql,
            _tally=tally_of(last),
            _table=pl.concat(table.select(pl.lit(name).alias("data"), pl.all()) for name, table in tables.items()),
            _name=f"Risk groups at {at:g}, {100 * self._level:g}% limits",
        )

    def calibration(
        self,
        newdata: Any = None,
        *,
        at: float,
        time: str | None = None,
        event: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        connection: DuckDBPyConnection | None = None,
    ) -> Calibration:
        """The calibration slope, and each risk group's predicted and observed survival at the time `at`.

        Both judge the whole model, with any excluded terms and before rounding. A published index predicts no survival.

        Examples
        --------
        >>> index = ss.selection.prognostic_index(ss.cox(trial, "weeks", "relapsed", "arm"))
        >>> round(index.calibration(at=10).slope, 6)
        1.0
        """
        at, state = self._time(at), self._fit
        study = outcome_study(Outcomes(newdata, time, event, entry, weights, connection), state, strata=True)
        grouping = replace(self._score, design=self._linear.design)
        curves = validation.group_curves(study, grouping, self.breaks, self._level)
        table = validation.group_summary(curves, at).drop("median").with_columns(predicted=pl.lit(None, pl.Float64))
        with quiet():
            slope = validation.slope_of(study, self._linear, state, self._level)
            if state is not None:
                means = validation.mean_predictions(study, grouping, self.breaks, to_sql(state, "survival", at))
                table = table.drop("predicted").join(means, "risk_group").sort("risk_group")
        name = f"Calibration at {at:g}, {100 * self._level:g}% limits"
        return Calibration(**slope, sql=curves.sql, _tally=tally_of(curves), _table=table, _name=name, _time=at)  # type: ignore[arg-type]

    def corrections(
        self,
        newdata: Any = None,
        formula: Formula = None,
        *,
        time: str | None = None,
        event: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        connection: DuckDBPyConnection | None = None,
    ) -> Fit:
        """A fit with the index, before rounding, as an offset. Its `tests()` say whether the index needs changing.

        By default `formula` has the index's own terms, whose coefficients are then corrections to add. Another term's
        coefficient is its added value. A published index is taken for a log hazard, and checked by Cox's model.

        Examples
        --------
        >>> index = ss.selection.prognostic_index({"I(arm == 'placebo')": 1.0})
        >>> round(index.corrections(trial, time="weeks", event="relapsed").table["coef"][0], 3)
        0.572
        """
        study = outcome_study(Outcomes(newdata, time, event, entry, weights, connection), self._fit, strata=True)
        study = self._unrounded.read_by(study, Field("offset_term", self._unrounded.sql, "number"))
        formula = " + ".join(map(":".join, self._score.design.terms)) if formula is None else formula
        if self._fit is None:
            return result_of(fit(Cox(), study, [formula], self._level))
        return result_of(refit(self._fit, study, formula))

    def plot(
        self, newdata: Any = None, *, connection: DuckDBPyConnection | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """A histogram of the scores, with the boundaries of any risk groups.

        Examples
        --------
        >>> ss.selection.prognostic_index(ss.cox(trial, "weeks", "relapsed", "arm")).plot().get_xlabel()
        'Prognostic index'
        """
        from survsql.plots.selection import plot_scores

        study = own_rows(self._fit) if newdata is None else new_rows(self._fit, newdata, connection)
        has_groups = self._breaks is not None or (self._fit is not None and self._fit.study is not None)
        return plot_scores(*histogram(study, self._score), self.breaks if has_groups else (), ax)

    @property
    def _level(self) -> float:
        return 0.95 if self._fit is None else self._fit.conf_level

    def _time(self, at: float) -> float:
        if (time := read_time(at, 9 if self._fit is None else self._fit.inputs.time_decimals, "at")) is None:
            raise DataError("at must be a time; got None.")
        return time
