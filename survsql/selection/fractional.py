"""Royston and Altman's fractional polynomials for one covariate."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.data.formula.terms import write_formula
from survsql.data.formula.variables import level_name
from survsql.data.same_rows import SameRows
from survsql.engine.blocks import Block
from survsql.engine.quoting import literal
from survsql.errors import DataError, count_of
from survsql.fitting.state import FitState, state_of
from survsql.models.catalogue import result_of
from survsql.numerics.inference import critical_value
from survsql.postfit.fit import Fit
from survsql.results import nan_to_null, result
from survsql.selection.models import ChiSquare, Models
from survsql.selection.prepared import Prepared, read, refit, selectable
from survsql.selection.repeating import repeatable
from survsql.selection.scale import effect_label, straight_term, value_quantiles
from survsql.selection.screens import is_below
from survsql.selection.search import TEST_COLUMNS, Selection, cells, check_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POWERS = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0)
Powers = tuple[float, ...]
Basis = tuple[float, bool]  # x to a power, where 0 means log x; and whether that is multiplied by log x

_MODELS = ("omitted", "linear", "degree 1", "degree 2")
_DF = (0, 1, 2, 4)  # a power counts as a parameter
_COLUMNS = {
    "model": pl.String,
    **dict.fromkeys(["power_1", "power_2", "loglik"], pl.Float64),
    **TEST_COLUMNS,
    **{f"linear_{name}": kind for name, kind in TEST_COLUMNS.items()},
    "chosen": pl.Boolean,
}


@result
class FractionalPolynomial(Selection):
    """The best function of each degree. The table tests each against the row above, and against the straight line.

    Attributes
    ----------
    powers
        Those of the chosen function; `(1.0,)` for the straight line.
    """

    powers: Powers
    _term: str
    _curve: pl.DataFrame

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the chosen function, relative to the covariate's median. Its limits take the powers as known.

        Examples
        --------
        >>> fit = ss.cox(trial.with_columns(age=pl.int_range(42) * 11 % 42 + 30), "weeks", "relapsed", "arm + age")
        >>> ss.selection.fractional_polynomial(fit, "age").plot().get_ylabel()
        'Log hazard ratio'
        """
        from survsql.plots.selection import plot_shape

        return plot_shape(self._curve, self._term, effect_label(state_of(self.fit)), ax)


@repeatable
def fractional_polynomial(
    fit: Fit, term: str, *, degree: int = 2, shift: float = 0.0, scale: float = 1.0, p_enter: float = 0.05
) -> FractionalPolynomial:
    """Try powers of x = (term + shift) / scale in place of a term, with the fit's other terms kept.

    The powers are -2, -1, -0.5, 0 (the logarithm), 0.5, 1, 2 and 3: 8 functions of degree 1, and 36 of degree 2, where
    a repeated power p gives x^p and x^p log x. The line stays unless the best function of the highest degree beats it
    with p below `p_enter`. Degree 2 is then chosen if it beats degree 1 too. x must be above 0.

    Examples
    --------
    >>> fit = ss.cox(trial.with_columns(age=pl.int_range(42) * 11 % 42 + 30), "weeks", "relapsed", "arm + age")
    >>> ss.selection.fractional_polynomial(fit, "age").table["model"].to_list()
    ['omitted', 'linear', 'degree 1', 'degree 2']
    """
    state = selectable(fit)
    place, variable = straight_term(state, term)
    if state.robust is not None:
        raise DataError(
            "Powers are chosen by likelihood, which a robust variance rules out. Use a spline: ns(x, df=3)."
        )
    if degree not in (1, 2):
        raise DataError(f"degree must be 1 or 2; got {degree!r}.")
    if not all(isinstance(v, int | float) and math.isfinite(v) for v in (shift, scale)) or scale <= 0:
        raise DataError(f"shift must be a number, and scale one above 0; got {shift!r} and {scale!r}.")
    check_level("p_enter", p_enter)
    others = [column.sql for column in state.design.columns]
    value = others.pop(place)
    x = f"(({value} + {literal(float(shift))}) / {literal(float(scale))})"
    bases = [(power, logged) for logged in (False, True)[: int(degree)] for power in POWERS]
    with read(
        state, others + [_sql(x, basis) for basis in bases], {"value": value, "positive": f"({x} > 0)::INT"}
    ) as rows:
        least, median, most = value_quantiles(rows, np.array([0, 0.5, 1]))
        if count := rows.blocks.sum(_not_positive):
            raise DataError(
                f"Powers need {term} + shift above 0, and it is not for {count_of(count, 'row')}. "
                f"Its least value is {least:g}: give a shift such as {1 - least:g}."
            )
        if not np.isfinite(rows.means).all():
            raise DataError(f"A power of {term} overflows. Give a shift or a scale.")
        study = SameRows.as_in(rows.cohort, {})
        best, logliks = _best_powers(Models(Prepared(state, rows)), len(others), bases, int(degree), term)

    def test(smaller: int, larger: int) -> ChiSquare:
        return ChiSquare(max(2 * (logliks[larger] - logliks[smaller]), 0.0), _DF[larger] - _DF[smaller])

    top = len(best) - 1
    chosen = 1 if not is_below(test(1, top), p_enter) else 3 if top == 3 and is_below(test(2, 3), p_enter) else 2
    table = [
        (
            _MODELS[i],
            *(*powers, None, None)[:2],
            logliks[i],
            *cells(test(i - 1, i) if i else None),
            *cells(test(1, i) if i > 1 else None),
            i == chosen,
        )
        for i, powers in enumerate(best)
    ]
    texts, final, grid = [variable.text], state, np.linspace(least, most, 400)
    columns = (grid - median)[:, None]
    if chosen > 1:
        texts = [_text(_scaled(variable.text, shift, scale), basis) for basis in _bases(best[chosen])]
        terms = [[(text,) for text in texts] if old == (variable.text,) else [old] for old in state.design.terms]
        final = refit(state, study, write_formula(list(itertools.chain(*terms))))
        if final.tally != state.tally or not math.isclose(
            final.maximum.loglik, logliks[chosen], rel_tol=1e-8, abs_tol=1e-5
        ):
            raise DataError("The chosen function could not be fitted again. Has the source changed?")
        at = (np.append(grid, median) + shift) / scale
        columns = np.column_stack([_values(at, basis)[:-1] - _values(at, basis)[-1] for basis in _bases(best[chosen])])
    return FractionalPolynomial(
        fit=fit if final is state else result_of(final),
        powers=best[chosen],
        sql=final.sql,
        _tally=state.tally,
        _table=pl.DataFrame(table, _COLUMNS, orient="row"),
        _name=f"Fractional polynomials in {_scaled(variable.text, shift, scale)}",
        _term=term,
        _curve=_curve(final, texts, grid, columns),
    )


def _best_powers(
    models: Models, n_others: int, bases: list[Basis], degree: int, term: str
) -> tuple[list[Powers], list[float]]:
    """The powers and log-likelihood of each of `_MODELS`."""

    def mask(powers: Powers) -> Bools:
        return models.prepared.mask([*range(n_others), *(n_others + bases.index(basis) for basis in _bases(powers))])

    line = mask((1.0,))
    best: list[Powers] = []
    logliks = []
    models.maximum(line)
    # With one value more than the degree, every function of that degree fits alike.
    powers = [n_others + bases.index((power, False)) for power in (1.0, 0.0, -1.0)[: degree + 1]]
    if not models.prepared.independent(models.prepared.first + np.array(powers)).all():
        raise DataError(
            f"The powers of {term} cannot be told apart. If it has few values, lower degree or make it a factor; "
            "if it is far from 0, give a negative shift."
        )
    tried = [list(itertools.combinations_with_replacement(POWERS, d)) for d in range(1, degree + 1)]
    families: list[Sequence[Powers]] = [[()], [(1.0,)], *tried]
    for family in families:
        near = mask(best[-1]) if len(best) > 2 else line
        best.append(family[models.highest([mask(powers) for powers in family], near)])
        logliks.append(models.maximum(mask(best[-1]), near).loglik)
    return best, logliks


def _curve(state: FitState, texts: Sequence[str], grid: Floats, columns: Floats) -> pl.DataFrame:
    places = [state.slopes.start + j for text in texts for j in state.design.columns_of((text,))]
    coef = columns @ state.maximum.estimate[places]
    variance = np.einsum("ij,jk,ik->i", columns, result_of(state).covariance[np.ix_(places, places)], columns)
    width = critical_value(state.conf_level) * np.sqrt(np.maximum(variance, 0))
    return nan_to_null(pl.DataFrame({"value": grid, "coef": coef, "lower": coef - width, "upper": coef + width}))


def _bases(powers: Powers) -> list[Basis]:
    return [(power, i > 0 and power == powers[0]) for i, power in enumerate(powers)]


def _values(x: Floats, basis: Basis) -> Floats:
    power, logged = basis
    return np.asarray((x**power if power else np.log(x)) * (np.log(x) if logged else 1))


def _sql(x: str, basis: Basis) -> str:
    """Products and roots cost a fraction of `pow`. A row whose x is not above 0 gets 1, until it is refused."""
    power, logged = basis
    x = f"(CASE WHEN {x} > 0 THEN {x} ELSE 1.0::DOUBLE END)"
    function = f"ln({x})" if not power else f"sqrt({x})" if abs(power) < 1 else " * ".join([x] * int(abs(power)))
    return f"({'1 / ' * (power < 0)}({function}){f' * ln({x})' * logged})"


def _scaled(text: str, shift: float, scale: float) -> str:
    """x, as it can stand in a formula's arithmetic."""
    if shift:
        text = f"({text} {'+' if shift > 0 else '-'} {level_name(abs(shift))})"
    return f"({text} / {level_name(scale)})" if scale != 1 else text


def _text(x: str, basis: Basis) -> str:
    power, logged = basis
    log = f"log{x}" if x.startswith("(") else f"log({x})"
    if not power:
        return f"I({log}^2)" if logged else log
    return f"I({x}^{power:g}{f' * {log}' * logged})"


def _not_positive(block: Block) -> float:
    return float(block["weight"] @ (block["positive"] == 0))
