"""`poisson`: regression for rates, and for excess rates."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

from duckdb import DuckDBPyConnection

from survsql.data.cohort import Cohort, Study
from survsql.data.design import Design
from survsql.data.fields import Field
from survsql.data.formula import Formula
from survsql.data.model_rows import ModelRows, load_rows
from survsql.data.rules import Rule
from survsql.errors import DataError, check_fraction, count_of
from survsql.models.poisson.likelihood import RateLikelihood
from survsql.postfit.inference.methods import Inference
from survsql.registry.counts import count_fields
from survsql.registry.rate_table import without_margins
from survsql.results import format_value, result


def poisson(
    source: Any,
    n_event: str,
    person_years: str,
    formula: Formula,
    *,
    expected: str | None = None,
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> "PoissonFit":
    """Fit a log-linear model to rates or, given the expected events, to excess rates.

    Parameters
    ----------
    source
        Cells with a count and its person-years, such as the result of `person_years` or `smr`.
    n_event, person_years
        Columns or expressions. To model the SMR itself, give the expected events as `person_years`.
    formula, conf_level, connection
        As for `cox`. The model has an `Intercept`, whose ratio is the rate when every column is zero.
        With `- 1` it has none, and the first factor's ratios are the rates of its levels.
    expected
        The events expected at the population's rates. The mean count is then expected + person-years x exp(x'b), and
        the ratios are of excess hazards.

    Examples
    --------
    >>> fit = ss.registry.poisson(trial, "relapsed", "weeks", "arm")
    >>> round(fit.table["rate_ratio"][1], 3)
    4.603
    """
    check_fraction("conf_level", conf_level)
    fields, rules = count_fields(n_event, person_years)
    if expected is not None:
        fields.append(Field("expected", expected, "number"))
        rules.append(Rule("expected < 0", f"{fields[-1].described} is negative", "Correct those rows.", "raw_expected"))
    study = Study.of(without_margins(source), fields, connection=connection, rules=rules)
    with study.open() as cohort:
        design = Design.read(cohort, formula, intercept="optional")
        cohort.collapse()
        design = design.learned(cohort)
        if not (design.intercept or design.columns):
            raise DataError(f"The formula {formula!r} leaves nothing to fit. Remove `- 1` or `0 +`, or add a term.")
        rows = _cells(cohort, design)
        likelihood = RateLikelihood(rows, design.intercept)
        if not likelihood.totals.events:
            raise DataError(f"There are no events in {count_of(rows.tally.n, 'row')}. Check n_event {n_event!r}.")
        maximum = likelihood.maximise()
    fit = PoissonFit(
        sql=cohort.session.sql,
        loglik=maximum.loglik,
        conf_level=conf_level,
        deviance=max(2 * (likelihood.totals.saturated - maximum.loglik), 0.0),
        df_residual=int(rows.tally.n - maximum.free.sum()),
        _excess=expected is not None,
        _tally=replace(rows.tally, n_events=likelihood.totals.events),
        _design=design,
        _maximum=maximum,
        _study=study,
        _fingerprint=rows.fingerprint,
    )
    fit._warn()
    return fit


def _cells(cohort: Cohort, design: Design) -> ModelRows:
    extra = {"events": "n_event", "person_years": "person_years"}
    extra["expected"] = "expected" if cohort.has("expected") else "0e0"
    return load_rows(cohort, [column.sql for column in design.columns], extra=extra)


@result
class PoissonFit(Inference):
    """A model of rates or of excess rates.

    Attributes
    ----------
    deviance, df_residual
        Twice the log-likelihood's shortfall from a perfect fit to the source's rows, and its degrees of freedom.
    """

    _RATIO: ClassVar[str] = "rate_ratio"

    deviance: float
    df_residual: int
    _excess: bool

    @property
    def _names(self) -> list[str]:
        return ["Intercept"] * self._design.intercept + self._design.names

    @property
    def _design_parameters(self) -> Sequence[int]:
        return range(self._design.intercept, len(self._names))

    @contextmanager
    def _likelihood(self) -> Iterator[RateLikelihood]:
        with self._reopen() as cohort:
            cohort.collapse()
            rows = _cells(cohort, self._design)
            self._check_unchanged(rows)
            yield RateLikelihood(rows, self._design.intercept)

    @property
    def _remedy(self) -> str:
        return "A level has no more events than expected. " * self._excess + super()._remedy

    def _title(self) -> str:
        return f"Poisson regression{' for the excess hazard' * self._excess}, {100 * self.conf_level:g}% limits"

    def _notes(self) -> list[str]:
        return [f"Deviance = {format_value(self.deviance)} on {self.df_residual:,} df", *self._problems()]
