"""Every kind of model, with the class of its result."""

import os
from collections.abc import Sequence
from typing import Any

import polars as pl

from survsql.data.groups import with_labels
from survsql.errors import DataError
from survsql.fitting.groups import Fits
from survsql.fitting.model import Model
from survsql.fitting.saving import SavedModel, parse_models, read_models
from survsql.fitting.state import FitState
from survsql.models.additive.fit import AalenFit
from survsql.models.additive.hazards import Additive
from survsql.models.cloglog.fit import GroupedFit
from survsql.models.cloglog.model import Cloglog
from survsql.models.cox.fit import CoxFit, FrailtyFit
from survsql.models.cox.frailty.model import Frailty
from survsql.models.cox.model import Cox
from survsql.models.cox.time_effects.fit import VaryingFit
from survsql.models.cox.time_effects.model import TimeEffects
from survsql.models.cure.fit import CureFit
from survsql.models.cure.model import Cure
from survsql.models.designs.matched import ConditionalLogistic, ConditionalLogisticFit
from survsql.models.fine_gray.fit import FineGrayFit
from survsql.models.fine_gray.model import FineGray
from survsql.models.logistic.fit import LogisticFit
from survsql.models.logistic.model import Logistic
from survsql.models.multistate.fit import MultiStateCoxFit
from survsql.models.multistate.model import MultiStateCox
from survsql.models.parametric.fit import ParametricFit
from survsql.models.parametric.model import Parametric
from survsql.models.penalised.fit import PenalisedFit
from survsql.models.penalised.model import PenalisedCox
from survsql.models.poisson.model import Poisson, PoissonFit
from survsql.models.spline.model import Spline
from survsql.postfit.fit import Fit, as_result

# These are the only classes that a saved file can name.
RESULTS: dict[type[Model], type[Fit]] = {
    Cox: CoxFit,
    PenalisedCox: PenalisedFit,
    Frailty: FrailtyFit,
    TimeEffects: VaryingFit,
    ConditionalLogistic: ConditionalLogisticFit,
    Parametric: ParametricFit,
    Spline: ParametricFit,
    Cure: CureFit,
    FineGray: FineGrayFit,
    Cloglog: GroupedFit,
    Poisson: PoissonFit,
    Additive: AalenFit,
    Logistic: LogisticFit,
    MultiStateCox: MultiStateCoxFit,
}


def result_of(state: FitState) -> Fit:
    """A state as the result that users see."""
    return as_result(RESULTS[type(state.model)], state)


def loaded_state(saved: SavedModel) -> FitState:
    """The state of a saved model of any kind."""
    return saved.state({model.kind: model for model in RESULTS})


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote. It reports and predicts; what needs the original rows is refused.

    In place of a path, give the text that `surv_fit` has in its column `model`. A file with a model for each group
    gives them in `fits`, by their labels as text.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").save("model.json")
    >>> ss.load("model.json").terms
    ['arm']
    """
    is_text = isinstance(path, str) and path.lstrip().startswith('{"')
    models = parse_models(str(path), "in this text") if is_text else read_models(path)
    return result_of(loaded_state(models[0])) if len(models) == 1 else _by_group(models)


def _by_group(models: Sequence[SavedModel]) -> Fits[Fit]:
    fits, tables = {}, []
    columns: tuple[str, ...] = ()
    for saved in models:
        if (group := saved.group) is None or group.key in fits:
            raise DataError(f"Cannot load the models {saved.origin}: there are several, and not one for each group.")
        fit = fits[group.key] = result_of(loaded_state(saved))
        columns = tuple(group.columns)
        names = columns if len(columns) == len(group.labels) else None
        tables.append(with_labels(pl.DataFrame([group.labels], names, orient="row"), fit.table))
    table = pl.concat(tables, how="diagonal_relaxed")
    return Fits(fits=fits, _group_by=columns, _table=table, _name=f"Saved models of {len(fits):,} groups")
