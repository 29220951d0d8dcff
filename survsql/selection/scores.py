"""A score as SQL over a source's columns, and the rows on which it is tried."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.fields import Field, label_fields
from survsql.data.formula.design import Design
from survsql.data.formula.terms import parse_formula
from survsql.data.formula.variables import Variable, read_variable
from survsql.data.landmark import from_landmark
from survsql.data.rows.loading import load_rows
from survsql.data.same_rows import SameRows
from survsql.data.study import Study
from survsql.engine.quoting import identifier, literal
from survsql.errors import DataError
from survsql.fitting.model import Model
from survsql.fitting.state import FitState
from survsql.postfit.measures.methods import Outcomes
from survsql.postfit.prediction.new_rows import as_column, as_rows

_STEM = "covariate_index"


@dataclass(frozen=True)
class Score:
    """An expression, and the design whose variables it reads. Their missing values and levels are checked first."""

    sql: str
    design: Design

    def group_sql(self, breaks: Sequence[float]) -> str:
        """The risk group, from 1. A score on a boundary, but for rounding, is in the higher group."""
        # The score is written once, as the only member of a list.
        passed = " + ".join(f"(_surv_s >= {literal(float(cut - 1e-12 * max(abs(cut), 1)))})::INTEGER" for cut in breaks)
        return f"list_transform([{self.sql}], lambda _surv_s: 1 + {passed})[1]"

    def read_by(self, study: Study, *fields: Field) -> Study:
        """A study that also checks the score's variables, and then reads these fields."""
        design = replace(self.design, stem=_STEM)
        with study.open() as cohort:
            variables = design.fields(cohort.columns)
        return replace(study.adding(*variables, *fields), rules=(*study.rules, *design.unseen_level_rules()))


def outcome_study(given: Outcomes, fit: FitState | None, *, strata: bool = False) -> Study:
    """Some rows' outcomes, weights and clusters, and the fit's strata if they are asked for."""
    named = given.named_fields(fit)
    study = own_rows(fit) if given.newdata is None else new_rows(fit, given.newdata, given.connection)
    if named is not None and given.event is not None:
        with study.adding(*named).open() as cohort:
            (Model() if fit is None else fit.model).add_outcome(cohort, given.event)
            study = replace(study, fields=tuple(cohort.fields.values()))
            if fit is not None and strata:
                labels = label_fields("stratum", list(fit.inputs.strata))
                study = study.adding(*(item if fit.study else as_column(item, cohort) for item in labels))
    elif given.newdata is not None and fit is not None and fit.study is not None:
        study = replace(study.adding(*fit.study.fields), rules=fit.study.rules)
    if given.newdata is not None and fit is not None:
        study = from_landmark(study, fit.inputs.landmark)
    unused = ("offset",) if strata else ("offset", "strata")
    fields = [item for item in study.fields if item.role not in unused and not item.name.startswith("covariate_")]
    rules = [rule for rule in study.rules if _STEM not in rule.condition]
    # The fit's own rows stay the same: a field that has no role here still drops a row where it is missing.
    idle = [item for item in study.fields if item not in fields]
    held = [replace(item, name=f"covariate_idle_{i}") for i, item in enumerate(idle)]
    return replace(study, fields=(*fields, *held * (given.newdata is None)), rules=tuple(rules))


def own_rows(fit: FitState | None) -> Study:
    """The study of just those rows that a model was fitted to."""
    if fit is None:
        raise DataError("A published index has no rows of its own. Give newdata.")
    with fit.reopened() as cohort:
        fit.check_unchanged(load_rows(cohort, []))
        return SameRows.as_in(cohort, {})


def new_rows(fit: FitState | None, newdata: Any, connection: DuckDBPyConnection | None) -> Study:
    """A study of new rows with no fields yet, by default on the fit's connection."""
    if connection is None and fit is not None and fit.study is not None and not isinstance(newdata, DuckDBPyRelation):
        connection = fit.study.source.connection
    decimals = 9 if fit is None else fit.inputs.time_decimals
    return Study.of(as_rows(newdata), (), connection=connection, time_decimals=decimals)


def published_design(coefficients: Mapping[str, float]) -> Design:
    """The design of a dict from numeric term to coefficient."""
    terms = []
    for text, value in coefficients.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise DataError(f"The coefficient of {text!r} must be a finite number; got {value!r}.")
        if not isinstance(text, str) or len(parsed := parse_formula(text)) != 1 or parsed[0] in terms:
            raise DataError(f"""Each key must be one new term, such as 'age' or "I(stage == 'III')"; got {text!r}.""")
        terms.append(parsed[0])
    texts = dict.fromkeys(text for term in terms for text in term)
    variables = tuple(read_variable(text, lambda name: ("", "double")) for text in texts)
    if not terms or any(type(variable) is not Variable for variable in variables):
        raise DataError("""A published index needs numeric terms. Write a level as "I(stage == 'III')".""")
    return Design(tuple(terms), variables)


def published_sql(design: Design, weights: Sequence[float]) -> str:
    """The weighted sum of such a design's terms; NULL if it is not finite."""
    values = {v.text: f"{v.source_sql(lambda name: (identifier(name), 'double'))}::DOUBLE" for v in design.variables}
    products = [[literal(float(b)), *(values[text] for text in t)] for b, t in zip(weights, design.terms, strict=True)]
    total = "\n    + ".join(" * ".join(product) for product in products)
    for undefined in ("nan", "inf", "-inf"):
        total = f"nullif({total}, '{undefined}'::DOUBLE)"
    return total
