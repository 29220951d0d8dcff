"""Every kind of model, with the class of its result."""

import os
from typing import Any

from survsql.fitting.model import Model
from survsql.fitting.saving import read_model
from survsql.fitting.state import FitState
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
from survsql.models.parametric.fit import ParametricFit
from survsql.models.parametric.model import Parametric
from survsql.models.poisson.model import Poisson, PoissonFit
from survsql.postfit.fit import Fit, as_result

# These are the only classes that a saved file can name.
RESULTS: dict[type[Model], type[Fit]] = {
    Cox: CoxFit,
    Frailty: FrailtyFit,
    TimeEffects: VaryingFit,
    ConditionalLogistic: ConditionalLogisticFit,
    Parametric: ParametricFit,
    Cure: CureFit,
    FineGray: FineGrayFit,
    Cloglog: GroupedFit,
    Poisson: PoissonFit,
    Logistic: LogisticFit,
}


def result_of(state: FitState) -> Fit:
    """A state as the result that users see."""
    return as_result(RESULTS[type(state.model)], state)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote. It reports and predicts; what needs the original rows is refused.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").save("model.json")
    >>> ss.load("model.json").terms
    ['arm']
    """
    return result_of(read_model(path, {model.kind: model for model in RESULTS}))
