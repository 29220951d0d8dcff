"""Tables of coefficients, and reports that carry a fit's counts."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.formula.variables import Factor, level_name
from survsql.fitting.state import FitState
from survsql.numerics.inference import critical_value, normal_p_value
from survsql.results import Table, nan_to_null


def coefficient_table(state: FitState) -> pl.DataFrame:
    """A row for each parameter, with its Wald test, its ratio with limits, and its status."""
    maximum, ratio = state.maximum, state.model.ratio
    with np.errstate(invalid="ignore"):
        std_err = np.sqrt(np.where(maximum.free & ~maximum.infinite, np.diag(state.variance), np.nan))
    table = wald_table(state, state.names, np.where(maximum.free, maximum.estimate, np.nan), std_err)
    if not (has_ratio := state.model.has_ratio(state)).all():
        shown = pl.Series(has_ratio)
        table = table.with_columns(pl.when(shown).then(name).alias(name) for name in (ratio, "lower", "upper"))
    return table.hstack([pl.Series("status", state.status, pl.String)])


def wald_table(state: FitState, names: Sequence[str], coef: Floats, std_err: Floats) -> pl.DataFrame:
    """Estimates on the log scale, with their tests and their ratios."""
    with np.errstate(all="ignore"):
        z, width = np.where(std_err > 0, coef / std_err, np.nan), critical_value(state.conf_level) * std_err
        columns = {"term": pl.Series(names, dtype=pl.String), "coef": coef, "std_err": std_err, "z": z}
        ratios = {state.model.ratio: np.exp(coef), "lower": np.exp(coef - width), "upper": np.exp(coef + width)}
    return nan_to_null(pl.DataFrame({**columns, "p_value": normal_p_value(z), **ratios}))


def design_notes(state: FitState) -> list[str]:
    """The lines of a report on a fit's clusters and strata, and on the level against which each factor is coded."""
    references = [
        f"{variable.label}={level_name(variable.reference)}"
        for design in state.designs
        for variable in design.variables
        if isinstance(variable, Factor) and variable.coding == "reference" and variable.reference is not None
    ]
    # A factor that has a coefficient for every level has no reference.
    named = {part for name in state.names for part in name.split(":")}
    lines = {"Strata": state.inputs.strata, "Reference levels": [name for name in references if name not in named]}
    notes = [f"{heading}: {', '.join(dict.fromkeys(names))}" for heading, names in lines.items() if names]
    if state.n_clusters not in (None, state.tally.n):
        notes.insert(0, f"n counts rows. They come from {state.n_clusters:,} subjects or clusters.")
    return notes


def fit_report(state: FitState, title: str, table: pl.DataFrame, *notes: str) -> Table:
    """A table that was made from a fit."""
    title += "" if state.robust is None else ", robust variance"
    return Table(_table=nan_to_null(table), _name=title, _footer=notes, _tally=state.tally, sql=state.sql)
