"""Means of an excess-hazard model's predictions over groups of patients, with their derivatives by the parameters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Labels, label_fields
from survsql.data.reading.sources import Source, as_source
from survsql.data.rules import Rule, Tally
from survsql.engine import tuning
from survsql.engine.blocks import Block, take
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice
from survsql.fitting.state import FitState
from survsql.models.excess.integrals import Totals, net_with_gradient, totals
from survsql.models.parametric.predictor import FamilyCurves, family_curves
from survsql.postfit.prediction.new_rows import as_rows, open_new_rows
from survsql.postfit.standardising.groups import check_assignable, group_labels_of, rows_by_group
from survsql.registry.dates import YEAR
from survsql.registry.excess.linking import AGE, AGED, BIRTH, CODE, Routes, at_start
from survsql.registry.population import Match, Population
from survsql.registry.standards import Standard
from survsql.registry.timeline import Timeline, completed_age

UNITS = {"years": 1.0, "months": 12.0, "days": YEAR}  # how many make a year

_PLACE = (CODE, BIRTH, AGED, AGE)
_SLICE = 2_000  # rows at a time, each of which takes some thousands of numbers


@dataclass(frozen=True)
class Link:
    """What places a patient in the population table, as the user gave it. `unit` is that of the fit's times."""

    population: Any = None
    birth: str | None = None
    start: str | None = None
    age: str | None = None
    year: str | None = None
    match: Match = None
    unit: str | None = None

    def over(self, defaults: "Link") -> "Link":
        """The same, with whatever was not given taken from `defaults`."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        other_forms = {"birth": "age", "age": "birth", "start": "year", "year": "start"}
        return replace(defaults, **{other_forms[name]: None for name in given if name in other_forms} | given)


class Means(NamedTuple):
    """`values` (groups, ..., 1 + size) has each mean, and then its derivatives by the parameters."""

    labels: pl.DataFrame
    values: Floats
    covariance: Floats
    tally: Tally
    sql: str

    def with_error(self, values: Floats) -> tuple[Floats, Floats]:
        """Some combination of the `values`, and its standard error."""
        gradient = values[..., 1:]
        return values[..., 0], np.sqrt(np.maximum((gradient @ self.covariance * gradient).sum(axis=-1), 0))


@dataclass(frozen=True)
class Standardiser:
    """A fit, and the patients to average its predictions over."""

    state: FitState
    newdata: Any
    link: Link
    group_by: Labels
    method: str
    standard: Any
    connection: DuckDBPyConnection | None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("members", "direct"))
        if not getattr(self.state.model, "excess", False):
            raise DataError("This needs a model of the excess hazard: from registry.excess_hazard, or with background.")
        if self.state.inputs.strata:
            raise DataError("This is not available with strata. Use adjusted_curves, or a spline with varying.")

    @property
    def year(self) -> float:
        """A year, in the unit of the fit's times."""
        if self.link.unit is None:
            raise DataError("Give unit, that of the fit's times: 'years', 'months' or 'days'.")
        check_choice("unit", self.link.unit, UNITS)
        return UNITS[self.link.unit]

    def net_survival(self, times: Floats) -> Means:
        """Mean net survival (groups, times)."""
        return self._means(lambda curves, _: partial(_net, curves=curves, times=times), with_rates=False)

    def totals(self, times: Floats) -> Means:
        """The means of the fields of `Totals` (groups, fields, times)."""
        if self.link.population is None:
            raise DataError("Give population, with birth and start or with age and year, and any match.")
        of_rows = partial(_totals, times=times, year=self.year)
        return self._means(lambda curves, rates: partial(of_rows, curves=curves, population=rates), with_rates=True)

    def _means(
        self, summary: Callable[[FamilyCurves, Population | None], Callable[[Block], Floats]], *, with_rates: bool
    ) -> Means:
        state, curves = self.state, family_curves(self.state)
        if state.inputs.landmark is not None:
            raise DataError("These summaries start at diagnosis. Fit the model without survived_to.")
        is_placed = with_rates or self.standard is not None
        source, rates, standard, dropped = self._placed(with_rates) if is_placed else (self._source(), None, None, {})
        with self._open(source, [Field(name, name, "number") for name in _PLACE if is_placed]) as cohort:
            if self.method == "direct":
                check_assignable(cohort)
            cohort.collapse()
            tally, (labels, texts) = cohort.tally, group_labels_of(cohort)
            columns = [*state.columns, *(_PLACE if is_placed else ())]
            of_block = partial(_by_age, of=summary(curves, rates), width=len(state.columns), standard=standard)
            groups = rows_by_group(cohort, columns, texts, assigned=self.method == "direct")
            sums = [rows.blocks.sum(partial(of_block, group=group)) for rows, group in groups]
        values = np.array([_standardised(*each, standard, text) for each, text in zip(sums, texts, strict=True)])
        tally = replace(tally, dropped={**dropped, **tally.dropped}, has_events=cohort.has("event"))
        return Means(labels, values, curves.covariance, tally, cohort.session.sql)

    def _source(self) -> Source:
        study = self.state.study
        if self.newdata is not None:
            own = None if study is None or isinstance(self.newdata, Source) else study.source.connection
            return as_source(as_rows(self.newdata), self.connection or own)
        with self.state.rows([]):  # which refuses a saved model, and a source that has changed
            assert study is not None
        return study.source

    def _placed(self, with_rates: bool) -> tuple[Source, Population | None, Standard | None, dict[str, int]]:
        """The rows with their places in the population, the two tables, and the counts of the rows left out."""
        timeline = Timeline(self.link.birth, self.link.start, age=self.link.age, year=self.link.year)
        with timeline.open(self._source(), (), self.connection, needs_year=with_rates, needs_end=False) as cohort:
            rates = Population.read(self.link.population, cohort, self.link.match) if with_rates else None
            standard = None if self.standard is None else Standard.read(self.standard, cohort)
            if standard is not None and standard.ages[0] > 0:
                youngest = f"{completed_age(cohort)} < {literal(standard.ages[0])}"
                too_young = Rule(youngest, f"age under {standard.ages[0]:g}, where the standard begins")
                cohort.study = replace(cohort.study, rules=(*cohort.study.rules, too_young))
            return at_start(cohort, rates), rates, standard, dict(cohort.tally.dropped)

    @contextmanager
    def _open(self, source: Source, fields: list[Field]) -> Iterator[Cohort]:
        """The fit's own rows are read as it read them, with their weights."""
        fields, study = [*fields, *label_fields("group", self.group_by)], self.state.study
        if self.newdata is None and study is not None:
            opened = replace(self.state, study=replace(study, source=source).adding(*fields)).reopened()
        else:
            opened = open_new_rows(self.state, source, fields=fields, connection=source.connection)
        with opened as cohort:
            yield cohort


def _by_age(
    block: Block, of: Callable[[Block], Floats], width: int, standard: Standard | None, group: int | None
) -> tuple[Floats, Floats]:
    """The weight of a group's rows in each of the standard's age groups, and their sums."""
    rows = {name: block[name] for name in ("weight", "offset") if name in block} | {"x": block["x"][:, :width]}
    rows |= dict(zip(_PLACE, block["x"][:, width:].T, strict=False))
    bands = (
        np.zeros(len(rows["x"]), int) if standard is None else np.searchsorted(standard.ages, rows[AGE], "right") - 1
    )
    step, weights, sums = min(_SLICE, tuning.BLOCK_ROWS), [], []
    with np.errstate(all="ignore"):
        nothing = 0 * of(take(rows, slice(1)) | {"weight": np.zeros(1)})
        for band in range(1 if standard is None else len(standard.ages)):
            places = np.flatnonzero((bands == band) & (group is None or block["group"] == group))
            weights.append(rows["weight"][places].sum())
            sums.append(sum((of(take(rows, places[i : i + step])) for i in range(0, len(places), step)), nothing))
    return np.array(weights), np.array(sums)


def _net(rows: Block, curves: FamilyCurves, times: Floats) -> Floats:
    parts = np.array_split(times, -(-len(times) // 16))
    return np.concatenate([np.tensordot(rows["weight"], net_with_gradient(curves, rows, part), 1) for part in parts])


def _totals(rows: Block, curves: FamilyCurves, population: Population, times: Floats, year: float) -> Floats:
    routes = Routes.of(population, rows[CODE].astype(np.intp), rows[BIRTH], rows[AGED], times.max() / year)
    found: Totals = totals(curves, rows, lambda at: routes.survival(at / year), times, year)
    return np.array(found)


def _standardised(weights: Floats, sums: Floats, standard: Standard | None, group: tuple[str, ...]) -> Floats:
    if standard is None:
        return np.asarray(sums[0] / weights[0])
    for band in np.flatnonzero((weights == 0) & (standard.weights > 0)).tolist():
        within = f" in the group {', '.join(group)}" if group else ""
        raise DataError(
            f"There is no patient aged {standard.label(band)}{within}. "
            "Merge that age group of the standard with the next, or use method='direct'."
        )
    return np.tensordot(standard.weights / np.where(weights > 0, weights, 1), sums, 1)
