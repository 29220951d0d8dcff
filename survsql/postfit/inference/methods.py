"""Tests, contrasts and limits that any likelihood allows."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.design import Design
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import chi_square_p_value, critical_value
from survsql.numerics.linear import inverse
from survsql.postfit.fit import Fit, Likelihood
from survsql.postfit.inference import hypotheses
from survsql.postfit.inference.collinearity import NOT_NESTED, inflation_factors, nested_hypothesis
from survsql.postfit.inference.hypotheses import METHODS, Hypothesis
from survsql.postfit.inference.profiles import Profile, check_same_stratum, profile_difference, profile_label
from survsql.results import Table, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class Inference(Fit):
    """The methods of inference on a fitted model."""

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, -2 loglik + 2 parameters. None with a robust variance, where it does not hold."""
        return -2 * self.loglik + 2 * self._n_parameters if self._robust is None else None

    def tests(
        self, terms: str | Sequence[str] | None = None, *, against: Fit | None = None, method: str | None = None
    ) -> Table:
        """Test that every covariate, or some terms jointly, or what a smaller fit leaves out, has no effect.

        Parameters
        ----------
        terms
            Names from `terms`, or of single rows of `table`. By default, all.
        against
            A fit to the same rows that is a special case of this one, such as a straight line within a spline.
        method
            "likelihood-ratio", "wald" or "score". By default all three, with NULL for one that is not valid.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").tests().table["statistic"].round(2).to_list()
        [16.35, 14.53, 17.25]
        """
        if terms is not None and against is not None:
            raise DataError("Give terms or against, not both.")
        methods = METHODS if method is None else (self._valid(method),)
        hypothesis = self._all_zero(terms) if against is None else self._nested(against)
        if against is not None and not hypothesis.df:
            raise DataError("The two fits are the same model, so there is nothing to test.")
        rows = self._test([hypothesis], methods, against)
        return self._report("Tests of no effect", _test_table("test", methods, rows))

    def term_tests(self, method: str | None = None) -> Table:
        """Test each term, with all the others kept in the model.

        `method` is as for `tests`. The default is the likelihood ratio or, with a robust variance, Wald's.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").term_tests().table.select("term", "df").row(0)
        ('arm', 1)
        """
        method = self._valid(self._valid_tests[0] if method is None else method)
        terms, written = list(self._term_parameters), self._design.terms
        rows = self._test([self._all_zero(term) for term in terms], [method])
        within = [self._design.term_label(a) for a in written if any(set(a) < set(b) for b in written)]
        note = f"In an interaction, so tested where the other variable's columns are zero: {', '.join(within)}."
        return self._report(f"Tests by term ({method})", _test_table("term", terms, rows), *[note] * bool(within))

    def contrast(self, contrasts: Mapping[str, float]) -> Table:
        """A weighted sum of coefficients, named as in `table`, with its Wald test and its ratio.

        Examples
        --------
        >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
        >>> round(fit.contrast({"arm=placebo": -1}).table["hazard_ratio"][0], 4)
        0.2076
        """
        if not isinstance(contrasts, Mapping) or not contrasts:
            raise DataError(
                f"contrasts must be a dict from coefficient to number, such as {{'age': 10}}; got {contrasts!r}."
            )
        vector = np.zeros(len(self._names))
        for name, weight in contrasts.items():
            check_choice("A coefficient", name, list(compress(self._names, self._in_model)))
            if not isinstance(weight, int | float | np.number) or not math.isfinite(weight):
                raise DataError(f"The weight of {name!r} must be a finite number; got {weight!r}.")
            vector[self._names.index(name)] = weight
        return self._contrast(" ".join(f"{weight:+g} {name}" for name, weight in contrasts.items()), vector)

    def ratio(self, profile: Profile, reference: Profile) -> Table:
        """The ratio between two profiles, each a dict from the source's columns to values.

        A column that only one names has that value in both. One that neither names may be left out unless it
        interacts with one that differs. The two must be in one stratum.

        Examples
        --------
        >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
        >>> round(fit.ratio({"arm": "6-MP"}, {"arm": "placebo"}).table["hazard_ratio"][0], 4)
        0.2076
        """
        vector = np.zeros(len(self._names))
        check_same_stratum(self._strata_texts, profile, reference, may_run=self._study is not None)
        vector[list(self._design_parameters)] = profile_difference(self._design, profile, reference)
        return self._contrast(profile_label(profile, reference), vector)

    def profile_limits(self, terms: str | Sequence[str] | None = None) -> Table:
        """Profile-likelihood limits for the ratios of all or some terms. Each limit takes about six refits.

        They stay valid where Wald's fail: an infinite coefficient has one finite limit.

        Examples
        --------
        >>> limits = ss.cox(trial, "weeks", "relapsed", "arm").profile_limits().table
        >>> round(limits["lower"][0], 2), round(limits["upper"][0], 2)
        (2.21, 11.37)
        """
        self._valid("likelihood-ratio")
        places, z, maximum = self._places(terms), critical_value(self.conf_level), self._maximum
        limits = np.full((len(places), 2), np.nan)
        with self._likelihood() as likelihood:
            for row, j in enumerate(places):
                if maximum.free[j] and hypotheses.is_settled(maximum):
                    limits[row] = [hypotheses.profile_limit(likelihood, maximum, j, side) for side in (-z, z)]
        with np.errstate(over="ignore"):
            lower, upper = np.exp(limits.T)
        table = self._coefficients[places].with_columns(lower=lower, upper=upper)
        title = f"Profile-likelihood {100 * self.conf_level:g}% limits"
        return self._report(title, table.drop("std_err", "z", "p_value"))

    def variance_inflation(self) -> Table:
        """For each column of the design, 1 / (1 - R²) of its weighted linear regression on the others.

        Examples
        --------
        >>> round(ss.cox(trial, "weeks", "relapsed", "arm").variance_inflation().table["vif"][0], 6)
        1.0
        """
        names = pl.Series([self._names[j] for j in self._design_parameters], dtype=pl.String)
        return self._report("Variance inflation", pl.DataFrame({"term": names, "vif": inflation_factors(self)}))

    def r_squared(self, per: str = "rows") -> float | None:
        """1 - exp(-G / n), where G is the likelihood ratio against no covariates.

        With `per="rows"` (Cox and Snell) it falls as censoring grows, or as follow-up is split into more rows.
        With `per="events"` (O'Quigley, Xu and Stare), n is the number of events. None with a robust variance.

        Examples
        --------
        >>> round(ss.cox(trial, "weeks", "relapsed", "arm").r_squared(), 3)
        0.322
        """
        check_choice("per", per, ("rows", "events"))
        if "likelihood-ratio" not in self._valid_tests:
            return None
        ((statistic, df),) = self._test([self._all_zero(None)], ["likelihood-ratio"])
        n = self.n if per == "rows" else self.n_events
        return 0.0 if not df else None if math.isnan(statistic) or not n else -math.expm1(-statistic / n)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of the covariates' ratios with their limits. A spline or a polynomial is named, not drawn.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").plot().get_xlabel()
        'Hazard ratio (95% limits)'
        """
        from survsql.plots.coefficients import plot_coefficients

        table = self._coefficients[self._places(None)]
        label = f"{self._RATIO.replace('_', ' ').capitalize()} ({100 * self.conf_level:g}% limits)"
        return plot_coefficients(table, self._RATIO, self._term_designs, label, ax)

    @property
    def _term_designs(self) -> dict[str, Design]:
        """The designs of the terms, by the prefix that their columns have in the table."""
        return {"": self._design}

    @property
    def _term_parameters(self) -> dict[str, list[int]]:
        """Where each term's coefficients are. Other parameters, such as an intercept, stay in every test's null."""
        design, places = self._design, self._design_parameters
        found: dict[str, list[int]] = {}
        for term in design.terms:  # `x` and `C(x)` have one label
            found.setdefault(design.term_label(term), []).extend(places[j] for j in design.columns_of(term))
        return found

    @property
    def _n_parameters(self) -> int:
        return int(self._maximum.free.sum())

    @property
    def _valid_tests(self) -> tuple[str, ...]:
        """The tests that hold for this fit, the preferred one first."""
        return METHODS if self._robust is None else ("wald",)

    def _score_variance(self, likelihood: Likelihood, parameters: Floats) -> Floats | None:
        """The variance of the score, where it is not the information."""
        return None

    def _valid(self, method: str) -> str:
        check_choice("method", method, METHODS)
        if method not in self._valid_tests:
            reason = "with a robust variance" if self._robust is not None else "for this fit"
            raise DataError(f"Inference by {method} is not valid {reason}. Use {' or '.join(self._valid_tests)}.")
        return method

    def _places(self, terms: str | Sequence[str] | None) -> list[int]:
        by_term = self._term_parameters
        names = list(by_term) if terms is None else [terms] if isinstance(terms, str) else terms
        known = {name: [j] for j, name in enumerate(self._names)} | by_term
        for name in names:
            check_choice("A term", name, known)
        return sorted({j for name in names for j in known[name]})

    def _all_zero(self, terms: str | Sequence[str] | None) -> Hypothesis:
        return hypotheses.all_zero(np.isin(np.arange(len(self._names)), self._places(terms)), self._maximum.free)

    def _nested(self, smaller: Fit) -> Hypothesis:
        return nested_hypothesis(self, smaller)

    def _test(
        self, tested: Sequence[Hypothesis], methods: Sequence[str], against: Fit | None = None
    ) -> list[tuple[float, int]]:
        """The statistic and df of each hypothesis by each method. Wald's alone needs no rows."""
        valid, rows = set(methods) & set(self._valid_tests), []
        with ExitStack() as stack:
            likelihood = stack.enter_context(self._likelihood()) if valid - {"wald"} or against is not None else None
            for hypothesis in tested:
                found = {"wald": hypotheses.wald_statistic(hypothesis, self._maximum, self._variance)}
                if likelihood is not None and hypothesis.df:
                    found |= self._refitted(likelihood, hypothesis, valid, against)
                usable = valid & found.keys() if hypothesis.df else set()
                rows += [(found[method] if method in usable else math.nan, hypothesis.df) for method in methods]
        return rows

    def _refitted(
        self, likelihood: Likelihood, hypothesis: Hypothesis, methods: set[str], against: Fit | None
    ) -> dict[str, float]:
        null, loglik = hypotheses.restricted(likelihood, self._maximum, hypothesis)
        if against is not None and not math.isclose(loglik, against.loglik, rel_tol=1e-9, abs_tol=1e-5):
            raise DataError(
                f"{NOT_NESTED}: restricting this one gives another likelihood. Use the same options for both."
            )
        found = {}
        if not math.isnan(loglik) and hypotheses.is_settled(self._maximum):
            found["likelihood-ratio"] = max(2 * (self.loglik - loglik), 0.0)
        if not math.isnan(loglik) and "score" in methods:
            variance = self._score_variance(likelihood, null)
            found["score"] = hypotheses.score_statistic(hypothesis, likelihood.evaluate(null), variance)
        return found

    def _contrast(self, label: str, vector: Floats) -> Table:
        estimable = self._is_estimable(vector)
        coef = np.array([vector @ self._maximum.estimate if estimable else np.nan])
        std_err = np.sqrt(np.array([max(vector @ self._variance @ vector, 0) if estimable else np.nan]))
        note = [] if estimable else ["It depends on a coefficient that is aliased or infinite."]
        return self._report(
            f"Contrast, {100 * self.conf_level:g}% limits", self._wald_table([label], coef, std_err), *note
        )

    def _is_estimable(self, vector: Floats) -> bool:
        """Whether a contrast is finite, and would be the same whichever of some collinear columns were left out."""
        maximum, aliased = self._maximum, ~self._maximum.free & self._in_model
        if vector[maximum.infinite].any():
            return False
        if not vector[aliased].any():
            return True
        if self._study is None or not self.converged:
            return False
        with self._likelihood() as likelihood:
            information = likelihood.evaluate(maximum.estimate).information
        # Each aliased column is a combination of the others, and the contrast must weigh it as that combination.
        kept = maximum.free
        combinations = inverse(information[np.ix_(kept, kept)]) @ information[np.ix_(kept, aliased)]
        size = np.abs(vector[kept]) @ np.abs(combinations) + np.abs(vector[aliased])
        errors = np.sqrt(vector @ maximum.covariance @ vector * np.abs(np.diag(information)[aliased]))
        return bool((np.abs(vector[aliased] - vector[kept] @ combinations) <= 1e-6 * size + 1e-9 * errors).all())

    def _report(self, title: str, table: pl.DataFrame, *notes: str) -> Table:
        title += "" if self._robust is None else ", robust variance"
        return Table(_table=nan_to_null(table), _name=title, _footer=notes, _tally=self._tally, sql=self.sql)


def _test_table(key: str, labels: Sequence[str], rows: list[tuple[float, int]]) -> pl.DataFrame:
    listed = [(label, *row, chi_square_p_value(*row)) for label, row in zip(labels, rows, strict=True)]
    schema = {key: pl.String, "statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
    return pl.DataFrame(listed, schema=schema, orient="row")
