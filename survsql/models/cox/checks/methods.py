"""Diagnostics of a Cox model. Each reads the source again, and refuses it if it has changed."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyRelation

from survsql.data.fields import Labels
from survsql.data.row_values import load_keyed_rows
from survsql.errors import DataError, check_choice
from survsql.models.cox.checks import goodness, proportional, score_process
from survsql.models.cox.estimation import design_rows
from survsql.models.cox.fitted import FittedCox, partial_likelihood
from survsql.models.cox.weight_scale import warn_of_scale, weight_scale
from survsql.postfit.diagnostics.residuals import FROM_HAZARD, KINDS, PER_EVENT, Residuals, columns_by_term
from survsql.postfit.diagnostics.risk_groups import GoodnessOfFit
from survsql.postfit.diagnostics.time_scales import TRANSFORMS, time_scale
from survsql.results import nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class CoxDiagnostics(FittedCox):
    """The methods that check a fit."""

    def residuals(self, kind: str = "martingale", *, keys: Labels = None) -> DuckDBPyRelation:
        """A relation with a row for each row that the fit used, in the source's order.

        Parameters
        ----------
        kind
            In the column `residual`: "martingale", "deviance", "cox-snell", "displacement" (of the likelihood) or
            "lmax". In a column for each coefficient: "score", "dfbeta", "dfbetas" and, for events only, "schoenfeld"
            or "scaled-schoenfeld". In a column for each term: "partial", the martingale residual plus the term.
        keys
            Columns or expressions of the source to put before the residuals.

        Examples
        --------
        >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
        >>> fit.residuals("deviance", keys=["arm", "weeks"]).pl().shape
        (42, 3)
        """
        self._check_kind(kind, KINDS)
        with self._reopen() as cohort:
            keyed = load_keyed_rows(cohort, [column.sql for column in self._design.columns], keys)
            self._check_unchanged(keyed.rows)
            return Residuals.of_fit(self, keyed).of(kind)

    def plot_residuals(
        self,
        kind: str = "martingale",
        *,
        against: str | None = None,
        terms: str | Sequence[str] | None = None,
        ax: Any = None,
    ) -> list["Axes"]:
        """Plot residuals with a smooth, or measures of influence. For Schoenfeld's, see `ph_test().plot`.

        Parameters
        ----------
        kind
            As for `residuals`. "partial" gives the component-plus-residual plot.
        against
            A numeric column or expression of the source, in the model or not. By default, a term's own covariate;
            the martingale residual for "displacement" and "lmax"; and otherwise the risk score.
        terms
            For the kinds that have several columns, those to show, a panel each.
        ax
            Axes to draw on, one for each panel.

        Examples
        --------
        >>> (panel,) = ss.cox(trial, "weeks", "relapsed", "arm").plot_residuals("dfbetas", against="weeks")
        >>> panel.get_ylabel()
        'dfbetas of arm=placebo'
        """
        from survsql.plots.cox_residuals import plot_residuals

        if kind in PER_EVENT:
            raise DataError("Plot Schoenfeld residuals with ph_test().plot().")
        self._check_kind(kind, [name for name in KINDS if name not in (*PER_EVENT, "cox-snell")])
        return plot_residuals(self, kind, against, terms, ax)

    def ph_test(
        self, transform: str = "km", *, by_term: bool = True, method: str = "score"
    ) -> proportional.ProportionalHazardsTest:
        """Test whether each effect changes with time, as R's `cox.zph`. The last row, GLOBAL, tests them all.

        Parameters
        ----------
        transform
            The scale of time: "km" (one less the Kaplan-Meier estimate), "rank", "identity" or "log".
        by_term
            Test the columns of a factor or a spline together. Otherwise there is a row for each coefficient.
        method
            "score" is the exact score test. "correlation" is the approximation of 1994, and adds the column `rho`.

        Examples
        --------
        >>> test = ss.cox(trial, "weeks", "relapsed", "arm").ph_test()
        >>> test.table["term"].to_list(), round(test.p_value, 2)
        (['arm', 'GLOBAL'], 0.88)
        """
        check_choice("transform", transform, TRANSFORMS)
        check_choice("method", method, proportional.METHODS)
        self._require("scores", "ph_test")
        self._check_estimates("ph_test")
        free = self._maximum.free
        named = columns_by_term(self._design) if by_term else {name: [j] for j, name in enumerate(self._design.names)}
        place = np.cumsum(free) - 1  # among the estimated columns
        tested = [[int(place[j]) for j in columns if free[j]] for columns in [*named.values(), range(len(free))]]
        scale_name = "event-rank" if (transform, method) == ("rank", "correlation") else transform
        with self._rows() as rows:
            scale = time_scale(rows, scale_name)
            likelihood = partial_likelihood(rows, self.ties)
            predictor = likelihood.predictor(self._maximum.estimate, None if free.all() else free)
            if method == "score":
                tests = proportional.score_tests(likelihood, predictor, scale, tested)
            else:
                covariance = self._maximum.covariance[np.ix_(free, free)]
                tests = proportional.correlation_tests(likelihood, predictor, scale, tested, covariance)
            sql, weights = rows.cohort.session.sql, weight_scale(rows)
        warn_of_scale(weights, "The tests of proportional hazards")
        statistic, df, p_value = tests.row(-1)[:3]
        return proportional.ProportionalHazardsTest(
            statistic=statistic,
            df=df,
            p_value=p_value,
            ignores_robust=self._robust is not None,
            sql=sql,
            _tally=self._tally,
            _table=pl.DataFrame({"term": [*named, "GLOBAL"]}).hstack(tests),
            _name=f"Test of proportional hazards ({method} test, {transform} time scale)",
            _footer=["The tests use the model-based variance, not the robust one."] * (self._robust is not None),
            _draw=partial(self._plot_schoenfeld, scale_name),
        )

    def cumulative_residuals(self, simulations: int = 1000, *, seed: int = 0) -> score_process.CumulativeResiduals:
        """Check proportional hazards by comparing each coefficient's score process with simulated ones.

        The same `seed` gives the same result, whatever the order of the rows.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").cumulative_residuals(seed=1).table.columns
        ['term', 'statistic', 'p_value']
        """
        if not isinstance(simulations, int | np.integer) or not 1 <= simulations <= score_process.MOST_SIMULATIONS:
            most = score_process.MOST_SIMULATIONS
            raise DataError(f"simulations must be a whole number from 1 to {most:,}; got {simulations!r}.")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise DataError(f"seed must be a whole number, zero or more; got {seed!r}.")
        self._require("scores", "cumulative_residuals")
        self._check_estimates("cumulative_residuals")
        free, names = self._maximum.free, self._design.names
        if free.sum() > score_process.MOST_COLUMNS:
            raise DataError(f"The simulation is limited to {score_process.MOST_COLUMNS} coefficients. Use ph_test.")
        if self._study is not None and any(item.role == "cluster" for item in self._study.fields):
            raise DataError("The simulation takes events to be independent, so it cannot check a fit with cluster.")
        with self._rows() as rows:
            likelihood = partial_likelihood(rows, self.ties)
            predictor = likelihood.predictor(self._maximum.estimate, None if free.all() else free)
            process, sql = (
                score_process.score_process(likelihood, predictor, simulations, seed),
                rows.cohort.session.sql,
            )
        statistic, p_value = np.full((2, len(free)), np.nan)
        statistic[free], p_value[free] = process.statistic, process.p_value
        thinned = f", at {len(process.grid.times):,} quantiles of the event times" if process.grid.thinned else ""
        return score_process.CumulativeResiduals(
            sql=sql,
            _tally=self._tally,
            _table=nan_to_null(pl.DataFrame({"term": names, "statistic": statistic, "p_value": p_value})),
            _name="Supremum test of proportional hazards",
            _footer=[f"{simulations:,} simulations with seed {seed}{thinned}."],
            _process=process,
            _columns=[name for name, estimated in zip(names, free, strict=True) if estimated],
        )

    def goodness_of_fit(
        self, groups: int = 10, *, breaks: Sequence[float] | None = None, method: str = "score"
    ) -> GoodnessOfFit:
        """Compare observed with expected events in groups of the risk score: the Grønnesby-Borgan test.

        Parameters
        ----------
        groups
            How many groups of about equal size to cut x'b (with any offset) into. Equal scores stay together.
        breaks
            Scores to cut at instead. A group includes its upper end.
        method
            "score" or "likelihood-ratio", for adding the groups to the model.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").goodness_of_fit().table["observed"].to_list()
        [9.0, 21.0]
        """
        check_choice("method", method, goodness.METHODS)
        self._require("scores", "goodness_of_fit")
        self._check_estimates("goodness_of_fit")
        if method != "score" and self._robust is not None:
            raise DataError("The likelihood-ratio test is not valid with a robust variance. Use method='score'.")
        with self._reopen() as cohort:
            cohort.collapse()
            rows = design_rows(cohort, self._design)
            self._check_unchanged(rows)
            return goodness.gronnesby_borgan(rows, self._maximum, self.ties, groups, breaks, method)

    def _check_kind(self, kind: str, kinds: Sequence[str]) -> None:
        check_choice("kind", kind, kinds)
        self._require("baseline" if kind in FROM_HAZARD else "scores", f"residuals({kind!r})")
        if kind not in ("martingale", "deviance", "cox-snell"):
            self._check_estimates(f"residuals({kind!r})")

    def _check_estimates(self, what: str) -> None:
        if not self._maximum.free.any():
            raise DataError(f"{what} needs a model with at least one estimated coefficient.")
        if not self.converged:
            raise DataError(f"{what} needs finite estimates. {self._problems()[-1]}")

    def _plot_schoenfeld(self, transform: str, terms: str | Sequence[str] | None, ax: Any) -> list["Axes"]:
        from survsql.plots.cox_residuals import plot_schoenfeld

        return plot_schoenfeld(self, transform, terms, ax)
