"""Rubin's rules, for fits of one model to several imputations of a data set."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.rules import Tally
from survsql.errors import DataError, FitWarning, warn
from survsql.fitting.groups import Fits
from survsql.fitting.state import FitState, state_of
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.linear import inverse, quadratic_form
from survsql.postfit.inference.tables import coefficient_table
from survsql.results import Table, landmark_of, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pool(fits: Any, *, df_complete: float | None = None) -> "Pooled":
    """Combine the fits of one model to imputed data sets by Rubin's rules, with Barnard and Rubin's degrees of freedom.

    Parameters
    ----------
    fits
        A list of fits, or the result of fitting with `group_by` naming the column that numbers the imputations.
    df_complete
        The degrees of freedom that complete data would have. By default, as in R's mice, the events less the
        coefficients for a model with no intercept, such as Cox's, and otherwise the rows less the parameters.

    Examples
    --------
    >>> imputed = [trial.with_columns(x=pl.int_range(42) % k) for k in (2, 3, 4)]
    >>> ss.pool([ss.cox(rows, "weeks", "relapsed", "arm + x") for rows in imputed]).table["term"].to_list()
    ['arm=placebo', 'x']
    """
    listed = (
        list(fits.fits.values()) if isinstance(fits, Fits) else list(fits) if isinstance(fits, Iterable) else [fits]
    )
    states = [state_of(fit, "Each of fits") for fit in listed]
    if len(states) < 2:
        raise DataError(
            f"Pooling needs a fit to each of two or more imputations, and there is {len(states)}. If they are in one "
            "table, fit the model by the column that numbers them."
        )
    if df_complete is not None and not (isinstance(df_complete, int | float) and df_complete > 0):
        raise DataError(f"df_complete must be a number above zero; got {df_complete!r}.")
    _check_alike(states)
    first, sizes = states[0], sorted({state.tally.n for state in states})
    if len(sizes) > 1:
        warn(
            f"The fits have different numbers of rows, from {sizes[0]:,} to {sizes[-1]:,}. Check that every missing "
            "value was imputed, and that the incomplete data (imputation 0 in mice and Stata) are not among them."
        )
    table = pooled_table(states, df_complete).filter(first.in_model)
    if failed := table.filter(pl.col("status") != "ok")["term"].to_list():
        warn(f"Nothing is pooled for {', '.join(failed)}: some imputations give no finite estimate.", FitWarning)
    n, n_events = np.mean([(state.tally.n, state.tally.n_events) for state in states], axis=0)
    return Pooled(
        n_imputations=len(states),
        sql=first.sql,
        _tally=Tally(n, n_events, first.tally.dropped),
        _landmark=landmark_of(listed[0]),
        _table=table,
        _name=f"{first.model.title(first)}, pooled over {len(states)} imputations, {100 * first.conf_level:g}% limits",
        _states=states,
        _df_complete=df_complete,
    )


@result
class Pooled(Table):
    """Pooled estimates. `table` is like a fit's, with `t` and its `df` in place of `z`, and two more columns.

    `riv` is the relative increase in variance that the missing values cause, and `fmi` the fraction of missing
    information. `n` and `n_events` are means over the imputations.
    """

    n_imputations: int
    _states: Sequence[FitState]
    _df_complete: float | None

    def term_tests(self) -> Table:
        """Test each term: `term, statistic, df, df_denominator, p_value`, where the statistic is an F ratio.

        A term with several coefficients has the Wald test of Li, Raghunathan and Rubin (1991), which is called D1.

        Examples
        --------
        >>> imputed = [trial.with_columns(x=pl.int_range(42) % 3 + k) for k in (0, 1)]
        >>> ss.pool([ss.cox(rows, "weeks", "relapsed", "arm") for rows in imputed]).term_tests().table["df"].to_list()
        [1]
        """
        terms = self._states[0].terms
        rows = [(term, *wald_test(self._states, places, self._df_complete)) for term, places in terms.items()]
        schema = {"term": pl.String, "statistic": pl.Float64, "df": pl.Int64, "df_denominator": pl.Float64}
        table = nan_to_null(pl.DataFrame(rows, schema | {"p_value": pl.Float64}, orient="row"))
        return Table(sql=self.sql, _tally=self._tally, _table=table, _name="Pooled tests by term")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of the pooled ratios, with each level's mean numbers of subjects and events.

        Examples
        --------
        >>> ss.pool([ss.cox(trial, "weeks", "relapsed", "arm")] * 2).plot().get_xlabel()
        'Hazard ratio (95% limits)'
        """
        from survsql.plots.coefficients import plot_estimates

        return plot_estimates(self._states, pooled_table(self._states, self._df_complete), ax)


def states_of(fit: object, name: str = "fit") -> tuple[Sequence[FitState], float | None]:
    """The state of one fit, or those that were pooled with the `df_complete` that was given."""
    return (fit._states, fit._df_complete) if isinstance(fit, Pooled) else ([state_of(fit, name)], None)


def pooled_table(states: Sequence[FitState], df_complete: float | None = None) -> pl.DataFrame:
    """A row for each parameter. One fit gives its own table."""
    from scipy.special import stdtr, stdtrit

    first, m = states[0], len(states)
    if m == 1:
        return coefficient_table(first)
    status = _status(states)
    estimates = np.where(np.array(status) == "ok", [state.maximum.estimate for state in states], np.nan)
    within = np.mean([np.diag(state.variance) for state in states], axis=0)
    with np.errstate(all="ignore"):
        coef, added = estimates.mean(axis=0), (1 + 1 / m) * estimates.var(axis=0, ddof=1)
        std_err, riv = np.sqrt(within + added), added / within
        df = _barnard_rubin(added / (within + added), m, df_complete or _residual_df(states))
        t, width = coef / std_err, stdtrit(df, (1 + first.conf_level) / 2) * std_err
        ratios = np.exp([coef, coef - width, coef + width])
    ratios[:, ~first.model.has_ratio(first)] = np.nan
    columns = {
        "term": first.names,
        "coef": coef,
        "std_err": std_err,
        "t": t,
        "df": df,
        "p_value": 2 * stdtr(df, -abs(t)),
    }
    columns |= dict(zip((first.model.ratio, "lower", "upper"), ratios, strict=True))
    columns |= {"riv": riv, "fmi": (riv + 2 / (df + 3)) / (1 + riv), "status": status}
    return nan_to_null(pl.DataFrame(columns, schema_overrides={"term": pl.String, "status": pl.String}))


def wald_test(
    states: Sequence[FitState], places: Sequence[int], df_complete: float | None = None
) -> tuple[float, int, float, float | None]:
    """That some coefficients are all zero, in one fit or over imputations: F, its two df, and the p-value."""
    from scipy.special import fdtrc

    tested, status, m = [j for j in places if any(s.maximum.free[j] for s in states)], _status(states), len(states)
    if not (k := len(tested)) or any(status[j] != "ok" for j in tested):
        return math.nan, k, math.nan, None
    estimates = np.array([state.maximum.estimate[tested] for state in states])
    within = np.mean([state.variance[np.ix_(tested, tested)] for state in states], axis=0)
    chi_square, rank = quadratic_form(estimates.mean(axis=0), within)
    if rank < k:  # too few clusters
        return math.nan, k, math.nan, None
    if m == 1:
        return chi_square / k, k, math.inf, chi_square_p_value(chi_square, k)
    riv = (1 + 1 / m) * float(np.trace(np.atleast_2d(np.cov(estimates.T)) @ inverse(within))) / k
    statistic, t = chi_square / (k * (1 + riv)), k * (m - 1)
    if k == 1:
        df = float(_barnard_rubin(np.array(riv / (1 + riv)), m, df_complete or _residual_df(states)))
    elif riv < 1e-12:
        df = math.inf
    else:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / riv) ** 2 / 2
    return statistic, k, df, float(fdtrc(k, df, statistic)) if df < 1e12 else chi_square_p_value(k * statistic, k)


def _barnard_rubin(share: Floats, m: int, df_complete: float) -> Floats:
    """The degrees of freedom, given the share of the variance that the missing values cause."""
    observed = df_complete * (df_complete + 1) / (df_complete + 3) if math.isfinite(df_complete) else math.inf
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (share**2 / (m - 1) + 1 / (observed * (1 - share))))


def _residual_df(states: Sequence[FitState]) -> float:
    sizes = ((s.tally.n if s.layout.n_intercepts else s.tally.n_events) - s.maximum.free.sum() for s in states)
    return max(float(min(sizes)), 1.0)


def _status(states: Sequence[FitState]) -> list[str]:
    """For each parameter, the first thing that is wrong with it in any fit, or "ok"."""
    sound = "ok" if all(state.maximum.is_settled for state in states) else "not converged"
    listed = zip(*(state.status for state in states), strict=True)
    return [next((status for status in found if status != "ok"), sound) for found in listed]


def _check_alike(states: Sequence[FitState]) -> None:
    """Refuse fits whose coefficients do not have one meaning."""
    first = states[0]
    for number, state in enumerate(states[1:], 2):
        pair = f"Fits 1 and {number}"
        if (titles := [each.model.title(each) for each in (first, state)])[0] != titles[1]:
            raise DataError(f"{pair} are different models: {titles[0]}, and {titles[1]}. Fit one model to all.")
        if (state.inputs.strata, state.inputs.offset) != (first.inputs.strata, first.inputs.offset):
            raise DataError(f"{pair} have different strata or offsets. Fit one model to all.")
        if state.names != first.names:
            odd = ", ".join(sorted(set(state.names) ^ set(first.names))) or "their order"
            raise DataError(
                f"{pair} have different coefficients ({odd}). Use one formula, and merge any level that some "
                "imputations lack."
            )
        for a, b in zip(
            *([v for design in each.designs for v in design.variables] for each in (first, state)), strict=True
        ):
            if a != b:
                raise DataError(
                    f"{pair} code {a.text} differently, so its coefficients cannot be averaged. Fix what it learns "
                    "from the data: give ns its knots and boundary, poly raw=True, scale its center and scale, or C "
                    "its ref."
                )
