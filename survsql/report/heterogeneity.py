"""An exposure's effect within the levels of other variables, and the test that it differs among them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from survsql.arrays import Floats
from survsql.data.fields import Field
from survsql.data.formula.design import Design
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice
from survsql.fitting.fit import fit_rows
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState
from survsql.numerics.inference import chi_square_p_value
from survsql.postfit.inference import hypotheses
from survsql.postfit.inference.levels import count_sql, counted_lines
from survsql.postfit.inference.tables import coefficient_table
from survsql.report.refitting import GIVEN, as_factor, rows_with
from survsql.report.variables import Named, levels_in

ESTIMATES = ("coef", "std_err", "ratio", "lower", "upper", "p_value")


class Exposure:
    """A term of a fit. `arms` are its levels, the reference first, or one line if it is a measurement."""

    def __init__(self, state: FitState, name: str) -> None:
        with state.rows([]):  # which refuses a saved model, and a source that has changed
            assert state.study is not None
        design, lines = state.design, counted_lines([state])
        terms = {key: term for term in design.terms for key in (":".join(term), design.term_label(term))}
        check_choice("exposure", name, terms)
        self.state, self.study, self.term = state, state.study, terms[name]
        self.arms = [line for line in lines if line.term == self.term and line.variable == design.term_label(self.term)]
        self.compared = [line for line in self.arms if line.kind == "ratio"]
        if any(not line.term for line in lines):
            raise DataError("This model's effects vary with time, so a subgroup has no single ratio.")
        if not self.compared or len(self.term) > 1 or any(set(self.term) < set(term) for term in design.terms):
            raise DataError(
                f"The exposure {name!r} is a curve or is in an interaction, so it has no single ratio. Fit it as a "
                "plain term: the interaction with each subgroup is added here."
            )
        if self.arms[0].level is not None and self.arms[0].kind != "reference":
            raise DataError(
                f"The exposure {name!r} has no reference level. Fit it with an intercept and the usual coding."
            )
        self._columns = [state.names[line.places[0]] for line in self.compared]

    def counts(self, by: Named) -> tuple[list[tuple[str, str]], Floats]:
        """A variable's levels in the fit's rows, and their subjects and events (levels, arms, 2)."""
        item = Field("subgroup", by.text, "label")
        with self.state.reopened() as cohort:
            cohort.add(item)
            sums = count_sql(self.state.model, cohort, [line.condition for line in self.arms])
            table = cohort.summarise("levels", f"SELECT subgroup AS v, {sums} FROM cohort GROUP BY v", ["v"])
            levels = levels_in(cohort, item, table)
            found = cohort.session.rows(f"SELECT * EXCLUDE (v) FROM {table} ORDER BY v ASC")
        return levels, np.reshape(found, (len(levels), len(self.arms), 2))

    def within(self, by: Named, level: str, counts: Floats) -> list[dict[str, Any]]:
        """The estimates from the same model in one level. They have the fit's own reference levels and knots."""
        state = self.state
        if not counts[:, 1].any() or not counts[0, 0]:
            return self._unknown("no events" if counts[0, 0] else "no reference")
        others = Rule(f"subgroup::VARCHAR <> {literal(level)}", "another level")
        study = replace(self.study.adding(Field("subgroup", by.text, "label")), rules=(*self.study.rules, others))
        designs = self._designs()
        try:
            with rows_with(state.model, study, designs) as rows:
                found = fit_rows(state.model, designs, rows, state.conf_level)
        except DataError as error:
            return self._unknown(str(error))
        estimates, sizes = self.estimates(found), counts[-len(self.compared) :, 0]
        # An arm that is aliased, although it has subjects, takes the reference's place for the others.
        if any(row["status"] == "aliased" and size for row, size in zip(estimates, sizes, strict=True)):
            return self._unknown("aliased")
        return estimates

    def estimates(self, state: FitState) -> list[dict[str, Any]]:
        """The ratio of each compared arm in a fit, with its status."""
        if not state.maximum.is_settled:
            return self._unknown("not converged")
        table = coefficient_table(state).rename({state.model.ratio: "ratio"})
        rows = [table.row(state.names.index(name), named=True) for name in self._columns]
        return [
            {key: row[key] if row["status"] == "ok" else None for key in ESTIMATES} | {"status": row["status"]}
            for row in rows
        ]

    @property
    def is_stratified(self) -> bool:
        """Whether the model has a baseline that can differ by level. Otherwise its intercept does."""
        return not self.state.layout.n_intercepts

    @property
    def by_likelihood(self) -> bool:
        """Whether the likelihood-ratio test holds for this fit. Otherwise Wald's is used."""
        return "likelihood-ratio" in self.state.model.valid_tests(self.state)

    def interaction(self, by: Named, levels: Sequence[str]) -> float | None:
        """The p-value for the product of the exposure and a variable, with the other coefficients in common."""
        if len(levels) < 2:
            return None
        model, study, (main, *others) = self.state.model, self.study, self._designs()
        product = (*self.term, GIVEN)
        terms, variables = (*main.terms, (GIVEN,), product), (*main.variables, as_factor("(subgroup)", levels))
        designs = (replace(main, terms=terms, variables=variables).checked(), *others)
        if self.is_stratified:
            study = self._stratified(by)
        with rows_with(model, study, designs, {GIVEN: by.text}) as rows:
            full = fit_rows(model, designs, rows, self.state.conf_level)
            maximum, tested = full.maximum, np.zeros(len(full.names), bool)
            tested[full.slopes][designs[0].columns_of(product)] = True
            null = hypotheses.all_zero(tested, maximum.free)
            if not null.df or not maximum.is_settled:
                return None
            if not self.by_likelihood:
                return chi_square_p_value(hypotheses.wald_statistic(null, maximum, full.variance), null.df)
            _, loglik = hypotheses.restricted(Problem.of(model, rows, full.layout.widths), maximum, null)
        return chi_square_p_value(2 * (maximum.loglik - loglik), null.df)

    def _stratified(self, by: Named) -> Study:
        count = sum(item.role == "strata" for item in self.study.fields)
        return self.study.adding(Field(f"stratum_{count}", by.text, "label"))

    def _designs(self) -> tuple[Design, ...]:
        """The fit's designs with the exposure last, so that it is the one aliased if it repeats other terms."""
        main, *others = self.state.designs
        return replace(main, terms=(*(term for term in main.terms if term != self.term), self.term)), *others

    def _unknown(self, status: str) -> list[dict[str, Any]]:
        return [dict.fromkeys(ESTIMATES) | {"status": status} for _ in self.compared]
