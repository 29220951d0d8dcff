"""The result of `time_effects`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.curves.steps import read_times
from survsql.data.model_rows import load_rows
from survsql.engine import progress
from survsql.errors import DataError
from survsql.models.cox.fitted import FittedCox
from survsql.models.cox.time_effects.likelihood import VaryingLikelihood
from survsql.models.cox.time_effects.shapes import Shape, coefficients_at
from survsql.numerics.inference import chi_square_p_value
from survsql.postfit.fit import Fit
from survsql.postfit.inference import hypotheses
from survsql.postfit.inference.methods import Inference
from survsql.postfit.inference.profiles import Profile
from survsql.results import Table, format_test, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VALUES = 50_000_000  # times, times varying columns, times coefficients


@result
class VaryingFit(Inference):
    """A Cox model with effects that vary with time. In `table`, a term's own row is its effect where g(t) is 0.

    Attributes
    ----------
    statistic, df, p_value
        The test that the effects are constant: the likelihood ratio or, with a robust variance, Wald's.
    """

    _constant: FittedCox
    _shape: Shape
    _varying: tuple[int, ...]
    _span: tuple[float, float]  # the first and last event times

    @property
    def terms(self) -> list[str]:
        """The formula's terms, then the change with time of each one that varies."""
        return list(self._term_parameters)

    @property
    def df(self) -> int:
        """The number of coefficients that time adds."""
        return self._no_change.df

    @property
    def statistic(self) -> float | None:
        """The chi-square statistic against proportional hazards."""
        if not self.df or not hypotheses.is_settled(self._maximum):
            return None
        if self._robust is None:
            return max(2 * (self.loglik - self._constant.loglik), 0.0)
        wald = hypotheses.wald_statistic(self._no_change, self._maximum, self._robust)
        return None if math.isnan(wald) else wald

    @property
    def p_value(self) -> float | None:
        """The p-value of `statistic`."""
        return None if self.statistic is None else chi_square_p_value(self.statistic, self.df)

    def at(self, times: float | Iterable[float]) -> pl.DataFrame:
        """Each varying column's effect at these times: `term, time, coef, std_err, z, p_value, hazard_ratio, ...`.

        It is NULL where g(t) is not finite, or where it rests on a coefficient that is aliased or infinite.

        Examples
        --------
        >>> varying = ss.cox(trial, "weeks", "relapsed", "arm").time_effects(transform="identity")
        >>> varying.at([5, 20])["hazard_ratio"].round(2).to_list()
        [4.84, 4.78]
        """
        assert self._study is not None
        asked, names = read_times(times, self._study.time_decimals), self._design.names
        if len(asked) > (most := _MOST_VALUES // (len(self._varying) * len(self._names) or 1)):
            raise DataError(f"There are {len(asked):,} times; for a model of this size the limit is {most:,}.")
        functions = self._shape.values(asked)
        finite = np.isfinite(functions).all(axis=1)
        matrices = [coefficients_at(g, self._varying, len(names))[list(self._varying)] for g in functions[finite]]
        grid = np.full((len(self._varying), len(asked), len(self._names)), np.nan)
        grid[:, finite] = np.stack(matrices, axis=1) if matrices else np.nan
        weights = grid.reshape(-1, len(self._names))
        weights[weights[:, np.array(self._status) != "ok"].any(axis=1)] = np.nan
        variance = np.maximum((weights @ self._variance * weights).sum(axis=1), 0)
        labels = [names[j] for j in self._varying for _ in asked]
        table = self._wald_table(labels, weights @ self._maximum.estimate, np.sqrt(variance))
        return table.insert_column(1, pl.Series("time", np.tile(asked, len(self._varying))))

    def tests(
        self, terms: str | Sequence[str] | None = None, *, against: Fit | None = None, method: str | None = None
    ) -> Table:
        """As for `cox`. `against` can only be the fit with constant effects that this one came from.

        Examples
        --------
        >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
        >>> fit.time_effects().tests(against=fit).table["df"].to_list()
        [1, 1, 1]
        """
        if against is None:
            return super().tests(terms, method=method)
        if terms is not None or against is not self._constant:
            raise DataError("against must be the fit that time_effects was called on. Otherwise name the terms.")
        return super().tests(self._names[len(self._design.columns) :], method=method)

    def ratio(self, profile: Profile, reference: Profile) -> Table:
        """Refused, because the ratio depends on time: use `at` or `contrast`.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").time_effects().ratio({"arm": "placebo"}, {"arm": "6-MP"})
        Traceback (most recent call last):
        survsql.errors.DataError: The ratio depends on time. Use at(times), or contrast.
        """
        raise DataError("The ratio depends on time. Use at(times), or contrast.")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each varying hazard ratio, with its limits, from the first event to the last.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").time_effects().plot().get_xlabel()
        'weeks'
        """
        from survsql.plots.time_effects import plot_time_effects

        return plot_time_effects(self, ax)

    @property
    def _names(self) -> list[str]:
        names = self._design.names
        return [*names, *(f"{names[j]}:{label}" for label in self._shape.labels for j in self._varying)]

    @property
    def _term_parameters(self) -> dict[str, list[int]]:
        found, columns, labels = super()._term_parameters, self._design.columns, self._shape.labels
        suffix = labels[0] if len(labels) == 1 else "period"
        for place, j in enumerate(self._varying * len(labels), len(columns)):
            found.setdefault(f"{self._design.term_label(columns[j].term)}:{suffix}", []).append(place)
        return found

    @property
    def _no_change(self) -> hypotheses.Hypothesis:
        return hypotheses.all_zero(np.arange(len(self._names)) >= len(self._design.columns), self._maximum.free)

    @contextmanager
    def _likelihood(self) -> Iterator[VaryingLikelihood]:
        with self._constant._rows() as rows:
            yield VaryingLikelihood.of(rows, self._constant.ties, self._shape, self._varying)

    def _title(self) -> str:
        robust = "" if self._robust is None else ", robust variance"
        ties = f"{self._constant.ties.capitalize()} ties"
        return f"Cox model with effects that vary with time ({ties}{robust}), {100 * self.conf_level:g}% limits"

    def _notes(self) -> list[str]:
        notes = [f"Log-likelihood = {self.loglik:.4f}"]
        if self.statistic is not None:
            test = "Likelihood ratio" if self._robust is None else "Wald"
            notes.append(format_test(f"{test} against constant effects", self.statistic, self.df, self.p_value))
        return notes + self._problems()


def fit_varying(constant: FittedCox, shape: Shape, varying: tuple[int, ...]) -> VaryingFit:
    """Refit a model, from its own estimates, with these columns' effects of this shape."""
    with constant._reopen() as cohort:
        cohort.collapse()
        rows = load_rows(
            cohort, [column.sql for column in constant._design.columns], numbered=cohort.has("sampling_weight")
        )
        constant._check_unchanged(rows)
        likelihood = VaryingLikelihood.of(rows, constant.ties, shape, varying)
        start = np.pad(constant._maximum.estimate * constant.converged, (0, len(varying) * len(shape.labels)))
        maximum, robust = likelihood.maximise(start), None
        if constant._robust is not None:
            progress.report("Robust variance")
            meat = likelihood.score_squares(maximum.estimate, clustered=cohort.has("cluster"))
            robust = maximum.covariance @ meat @ maximum.covariance
        ends = np.array([(times.min(), times.max()) for times in likelihood.event_times()])
        fit = VaryingFit(
            sql=cohort.session.sql,
            loglik=maximum.loglik,
            conf_level=constant.conf_level,
            _tally=constant._tally,
            _design=constant._design,
            _maximum=maximum,
            _robust=robust,
            _study=constant._study,
            _fingerprint=constant._fingerprint,
            _constant=constant,
            _shape=shape,
            _varying=varying,
            _span=(float(ends.min()), float(ends.max())),
        )
    fit._warn()
    return fit
