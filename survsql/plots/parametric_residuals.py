"""Which residuals of a parametric or cure model are drawn against what."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from survsql.data.fields import Field, is_numeric
from survsql.data.quoting import literal
from survsql.errors import DataError
from survsql.models.parametric.fitted import FittedParametric
from survsql.models.parametric.residuals import FROM_HAZARD, PER_COEFFICIENT, residuals_of
from survsql.plots.panels import chosen_terms, panels
from survsql.plots.residuals import Cloud, plot_influence, plot_trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WEIGHT, _X = "survsql_weight", "survsql_x{}"
_LABELS = {"displacement": "Likelihood displacement", "lmax": "l-max"}


def plot_residuals(
    fit: FittedParametric, kind: str, against: str | None, terms: str | Sequence[str] | None, ax: Any
) -> list["Axes"]:
    """See `ParametricDiagnostics.plot_residuals`."""
    if kind not in PER_COEFFICIENT and terms is not None:
        raise DataError(f"There is one {kind} residual for each row, so there are no terms to choose. Use against.")
    with fit._reopen() as cohort:
        if kind in PER_COEFFICIENT:
            shown = _covariates(fit, terms)
        else:
            estimate, columns = fit._maximum.estimate, fit._design.columns
            parts = [f"{literal(b)} * ({column.sql})" for b, column in zip(estimate[1:], columns, strict=False)]
            parts += [literal(estimate[0]), *["known_effect"] * cohort.has("known_effect")]
            shown = {"residual": ("Linear predictor", " + ".join(parts))}
        if against is not None:
            cohort.add(Field("against", against, "carried"))
            if not is_numeric(cohort.types["against"]):
                raise DataError(f"against {against!r} has the type {cohort.types['against']}, which is not a number.")
            shown = dict.fromkeys(shown, (against, "against"))
        derived = {_X.format(i): sql for i, (_, sql) in enumerate(shown.values())}
        derived[_WEIGHT] = "weight * sampling_weight" if cohort.has("sampling_weight") else "weight"
        relation = residuals_of(fit, cohort, kind, derived=derived)
    axes, draw = panels(len(shown), ax), plot_trend if kind in FROM_HAZARD else plot_influence
    for i, (panel, (name, (x_label, _))) in enumerate(zip(axes, shown.items(), strict=True)):
        label = f"{kind} of {name}" if kind in PER_COEFFICIENT else _LABELS.get(kind, f"{kind.capitalize()} residual")
        draw(Cloud(relation, _X.format(i), name, _WEIGHT), panel, x_label, label)
    return axes


def _covariates(fit: FittedParametric, terms: str | Sequence[str] | None) -> dict[str, tuple[str, str]]:
    """For each coefficient to draw, the label and the SQL of its covariate."""
    found = {
        fit._names[j]: (column.name, column.sql)
        for design, (_, slopes, _) in zip(fit._designs, fit._layout.predictors, strict=True)
        for j, column in enumerate(design.columns, slopes.start)
        if fit._maximum.free[j]
    }
    if not found:
        raise DataError("The model has no covariates to plot.")
    return {name: found[name] for name in chosen_terms(terms, list(found))}
