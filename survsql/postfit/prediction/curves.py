"""From a predictor to the columns of a block's predicted curves, and from a fit to its predictor."""

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.errors import FitWarning, check_choice, warn
from survsql.fitting.predictor import Linear, Predictor, Request
from survsql.fitting.state import FitState
from survsql.numerics.inference import CONF_TYPES, critical_value, survival_limits
from survsql.numerics.tails import expit
from survsql.postfit.prediction.from_landmark import FromLandmark

Columns = dict[str, Floats]


def predictor_of(state: FitState, request: Request, conf_type: str = "log-log") -> Predictor:
    """A fit's predictor, with a warning if it is not to be trusted."""
    check_choice("form", request.form, state.model.forms)
    check_choice("conf_type", conf_type, CONF_TYPES)
    warn_if_unsettled(state)
    return curves_of(state, request)


def curves_of(state: FitState, request: Request) -> Predictor:
    """A fit's predictor. Curves with steps have none before a landmark, and smooth ones are made to start there."""
    predictor, landmark = state.model.predictor(state, request), state.inputs.landmark
    return predictor if landmark is None or predictor.has_steps else FromLandmark(predictor, landmark.time)


def warn_if_unsettled(state: FitState) -> None:
    """Warn of predictions from a search that found no finite maximum."""
    if not state.model.is_usable(state):
        problem = "has an infinite coefficient" if state.maximum.infinite.any() else "did not converge"
        warn(f"The fit {problem}, so its predictions are not to be trusted, and have no limits.", FitWarning)


def survival_estimates(hazard: Floats, log_std_err: Floats, conf_type: str, conf_level: float) -> Columns:
    """A curve with its limits, from its cumulative hazard and the standard error of that hazard's logarithm."""
    with np.errstate(all="ignore"):
        survival = np.exp(-hazard)
        spread = np.where(hazard == 0, 0.0, np.where(np.isinf(hazard), np.nan, log_std_err))
        if conf_type == "log-log":  # from the hazard itself, which keeps its digits when S is near 0 or 1
            stretch = np.exp(critical_value(conf_level) * spread)
            lower, upper = np.exp(-hazard * stretch), np.exp(-hazard / stretch)
        else:
            lower, upper = survival_limits(survival, hazard * spread, conf_type, conf_level)
        return {"survival": survival, "std_err": survival * hazard * spread, "lower": lower, "upper": upper}


def survival_columns(block: Block, predictor: Predictor, times: Floats, conf_type: str, conf_level: float) -> Columns:
    """`survival, std_err, lower, upper`, each (n, k)."""
    return survival_estimates(*predictor.with_errors(block, times), conf_type, conf_level)


def mean_columns(block: Block, predictor: Predictor, taus: Floats, conf_level: float) -> Columns:
    """`mean, std_err, lower, upper`, each (n, k)."""
    area, std_err = predictor.areas(block, taus)
    mean, width = np.clip(area, 0, taus), critical_value(conf_level) * std_err
    limits = {"lower": np.maximum(mean - width, 0), "upper": np.minimum(mean + width, taus)}
    return {"mean": mean, "std_err": std_err, **limits}


def linear_columns(block: Block, linear: Linear, kind: str, conf_level: float | None) -> Columns:
    """The linear predictor or the "risk" or "probability" that it gives. With a `conf_level`, its limits too."""
    value = linear(block)
    if kind == "probability":
        return _probability_columns(block, linear, value, conf_level)
    if conf_level is None:
        return {"risk": np.exp(value)} if kind == "risk" else {"linear_predictor": value}
    std_err = linear.std_err(block)
    if kind == "risk":
        return from_logarithm("risk", value, std_err, critical_value(conf_level))
    width = critical_value(conf_level) * std_err
    return {"linear_predictor": value, "std_err": std_err, "lower": value - width, "upper": value + width}


def _probability_columns(block: Block, linear: Linear, log_odds: Floats, conf_level: float | None) -> Columns:
    found = {"probability": expit(log_odds)}
    if conf_level is None:
        return found
    std_err = linear.std_err(block)
    width = critical_value(conf_level) * std_err
    limits = {"lower": expit(log_odds - width), "upper": expit(log_odds + width)}
    return {**found, "std_err": found["probability"] * expit(-log_odds) * std_err, **limits}


def from_logarithm(name: str, value: Floats, std_err: Floats, z: float) -> Columns:
    """An estimate, its standard error and its limits, from those of its logarithm."""
    limits = {"lower": np.exp(value - z * std_err), "upper": np.exp(value + z * std_err)}
    return {name: np.exp(value), "std_err": np.exp(value) * std_err, **limits}
