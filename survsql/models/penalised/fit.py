"""`penalised`, and its result."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.data.breaks import as_numbers
from survsql.data.fields import Column, Field, Labels, Names, Numbers, survival_fields
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Formula
from survsql.data.landmark import takes_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError, FitWarning, check_choice, warn
from survsql.fitting.groups import by_group
from survsql.models.cox.estimator import whole_weights
from survsql.models.penalised.fitting import fit_penalised
from survsql.models.penalised.folds import MOST_FOLDS
from survsql.models.penalised.model import CHOICES, TIES, PenalisedCox, PenalisedDetails, best_and_simplest
from survsql.postfit.fit import Fit, as_result, method
from survsql.postfit.proportional import baseline_table
from survsql.results import Table, nan_to_null, result, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PENALTIES = 500
_WHOLE_WEIGHTS = "Efron's ties need weights that count rows. For other weights use sampling_weights, or ties='breslow'."


@result
class PenalisedFit(Fit):
    """A penalised Cox model. It predicts and saves as any other, without limits. `loglik` leaves out the penalty."""

    baseline = method(baseline_table.baseline)

    @property
    def table(self) -> pl.DataFrame:
        """`term, coef, hazard_ratio, penalised, status`, for the columns in their own units."""
        state = self._state
        coef = np.where(state.maximum.free, state.maximum.estimate, np.nan)
        with np.errstate(over="ignore"):
            columns = {"term": state.names, "coef": coef, "hazard_ratio": np.exp(coef)}
        return nan_to_null(pl.DataFrame({**columns, "penalised": self._details.penalised, "status": state.status}))

    @property
    def penalty(self) -> float:
        """The penalty of this fit."""
        return self._details.penalty

    @property
    def best_penalty(self) -> float | None:
        """The penalty with the least cross-validated deviance. None if one penalty was given."""
        return self._by_cross_validation(0)

    @property
    def one_se_penalty(self) -> float | None:
        """The largest penalty whose deviance is within one standard error of the least."""
        return self._by_cross_validation(1)

    @property
    def path(self) -> pl.DataFrame:
        """`penalty, term, coef`: every coefficient at every penalty, from the largest."""
        found, names = self._details, self._state.names
        penalties, terms = np.repeat(found.penalties, len(names)), names * len(found.penalties)
        coef = np.where(self._state.maximum.free, found.path, np.nan).ravel()
        return nan_to_null(pl.DataFrame({"penalty": penalties, "term": terms, "coef": coef}))

    def coefficient_path(self) -> Table:
        """`path` as a result, which prints with the fit's counts.

        Examples
        --------
        >>> ss.penalised(trial, "weeks", "relapsed", "arm", penalty=0.1).coefficient_path().table.row(0)[1:]
        ('arm=placebo', 0.0)
        """
        return titled(self, "Coefficients at each penalty", self.path)

    def penalties(self) -> Table:
        """For each penalty: `penalty, n_nonzero, loglik`, the cross-validated `deviance` and `std_err`, and `chosen`.

        Examples
        --------
        >>> fit = ss.penalised(trial, "weeks", "relapsed", "arm", penalty=[1, 0.1], folds=3)
        >>> fit.penalties().table["n_nonzero"].to_list()
        [0, 1]
        """
        found, unknown = self._details, np.full(len(self._details.penalties), np.nan)
        columns = {
            "penalty": found.penalties,
            "n_nonzero": np.count_nonzero(found.path, axis=1),
            "loglik": found.logliks,
            "deviance": unknown if found.deviance is None else found.deviance,
            "std_err": unknown if found.std_err is None else found.std_err,
            "chosen": np.arange(len(unknown)) == found.chosen,
        }
        return titled(self, "The fit at each penalty", nan_to_null(pl.DataFrame(columns)))

    def plot(self, ax: "Axes | None" = None, *, kind: str = "path") -> "Axes":
        """Draw the coefficients' "path", or the deviance by "cross-validation".

        Examples
        --------
        >>> ss.penalised(trial, "weeks", "relapsed", "arm", penalty=0.1).plot().get_xlabel()
        'Penalty'
        """
        from survsql.plots.prediction.penalised import plot_cross_validation, plot_path

        check_choice("kind", kind, ("path", "cross-validation"))
        if kind == "path":
            return plot_path(self._details, self._state.names, ax)
        if self.best_penalty is None or self.one_se_penalty is None:
            raise DataError("There was no cross-validation, since one penalty was given. Give none, or several.")
        return plot_cross_validation(self.penalties().table, self.best_penalty, self.one_se_penalty, ax)

    @property
    def _details(self) -> PenalisedDetails:
        return cast(PenalisedDetails, self._state.details)

    def _by_cross_validation(self, which: int) -> float | None:
        found = self._details
        if found.deviance is None or found.std_err is None:
            return None
        return float(found.penalties[best_and_simplest(found.deviance, found.std_err)[which]])

    def _shown(self) -> pl.DataFrame:
        return self.table.filter(pl.col("coef").ne_missing(0))


@takes_where
@takes_survived_to
@by_group
def penalised(
    source: Any,
    time: Column,
    event: Column,
    formula: Formula,
    *,
    penalty: Numbers | None = None,
    l1_ratio: float = 1.0,
    keep: Names = None,
    n_penalties: int = 50,
    folds: int = 10,
    fold_by: Column | None = None,
    choose: str = "best",
    seed: int = 0,
    entry: Column | None = None,
    strata: Labels = None,
    cluster: Labels = None,
    offset: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    ties: str = "efron",
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> PenalisedFit:
    """Fit Cox's model with the lasso, ridge or elastic-net penalty.

    It minimises -loglik / n + penalty (l1_ratio Σ|b| + (1 - l1_ratio) Σb² / 2), for columns that are scaled to variance
    1, as glmnet does. The coefficients are reported for the columns in their own units.

    Parameters
    ----------
    source, time, event, formula, entry, strata, offset, weights, time_decimals, connection
        As for `cox`.
    penalty
        One penalty to use, or several to choose from. By default, cross-validation chooses from a whole path.
    l1_ratio
        1 for the lasso, 0 for ridge, and between them for the elastic net.
    keep
        Terms that are not penalised, by their names in `fit.terms`.
    n_penalties
        The length of the path. It starts at the smallest penalty that leaves out every term.
    folds
        The number of folds, to which rows are dealt at random.
    fold_by
        A column whose values are the folds, in place of random ones.
    choose
        "best" for the penalty with the least deviance, or "one-se" for the largest within one standard error of that.
    seed
        The same seed gives the same folds, whatever the order of the rows.
    cluster
        Rows that must be in the same fold, such as one subject's.
    sampling_weights
        Inverse probabilities of selection or of treatment.
    ties
        "efron", or "breslow" as in glmnet.

    Examples
    --------
    >>> fit = ss.penalised(trial, "weeks", "relapsed", "arm", penalty=0.1)
    >>> fit.table["coef"].round(1).to_list()
    [1.2]
    """
    check_choice("ties", ties, TIES)
    check_choice("choose", choose, CHOICES)
    if not isinstance(l1_ratio, int | float | np.number) or not 0 <= l1_ratio <= 1:
        raise DataError(f"l1_ratio must be from 0, for ridge, to 1, for the lasso; got {l1_ratio!r}.")
    ranges = {
        "n_penalties": (n_penalties, 2, MOST_PENALTIES),
        "folds": (folds, 2, MOST_FOLDS),
        "seed": (seed, 0, 2**63),
    }
    for name, (value, least, most) in ranges.items():
        if not isinstance(value, int | np.integer) or not least <= value <= most:
            raise DataError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    kept = (keep,) if isinstance(keep, str) else tuple(keep or ())
    model = PenalisedCox(ties, False, float(l1_ratio), _read_penalty(penalty), kept, n_penalties, folds, choose, seed)
    fields = survival_fields(
        time,
        event,
        entry=entry,
        weights=weights,
        sampling_weights=sampling_weights,
        offset=offset,
        strata=strata,
        cluster=cluster,
    )
    fields += () if fold_by is None else (Field("fold_by", fold_by, "label"),)
    rules = [whole_weights(weights, _WHOLE_WEIGHTS)] if weights is not None and ties != "breslow" else []
    with Study.of(source, fields, connection=connection, rules=rules, time_decimals=time_decimals).open() as cohort:
        design = Design.read(cohort, formula)
        cohort.collapse()
        state = fit_penalised(model, cohort, design.learned(cohort))
    for problem in state.problems():
        warn(problem, FitWarning)
    return as_result(PenalisedFit, state)


def _read_penalty(given: Numbers | None) -> tuple[float, ...]:
    if given is None:
        return ()
    values = np.unique(as_numbers(given, name="penalty"))
    if not 0 < len(values) <= MOST_PENALTIES or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"penalty must be 1 to {MOST_PENALTIES} finite numbers, zero or more; got {given!r:.200}.")
    return tuple(values[::-1].tolist())
