"""Verbs that build a penalised model, and that judge predictions."""

from typing import Any

from survsql.verbs.curves import LIMITS
from survsql.verbs.verb import Call, Verb, draw

_COUNTS = "n n_events"
_PAIRED = "against difference difference_std_err difference_lower difference_upper p_value"
_OUTCOME = {name: f"newdata_{name}" for name in ("time", "event", "entry", "weights")}
_CALIBRATION = (
    "time observed expected oe_ratio oe_lower oe_upper slope slope_std_err slope_lower slope_upper ici e50 e90 e_max"
)
_GROUPS = f"time risk_group:count n predicted observed {LIMITS}"
_CURVE = "time predicted observed lower upper"
_NET_BENEFIT = "time threshold net_benefit treat_all treated true_positive false_positive"
_INTERNAL = f"measure:text time apparent optimism corrected n_resamples:count {_COUNTS}"
_PENALTIES = f"penalty best_penalty one_se_penalty {_COUNTS} converged:flag"
_PLOTS = ("path", "cross-validation")

# A model that is fitted and then judged. It is Cox's unless an option says otherwise.
_MODELS = (
    Call("cox"),
    Call("parametric", when="distribution"),
    Call("fine_gray", when="of", renamed={"cause": "event"}),
)
_RESAMPLING = Call("validation.internal", renamed={"method": "resampling"})


def _plot_cross_validation(answer: Any) -> Any:
    return answer.plot(kind="cross-validation")


def _of_cox(name: str, what: str, columns: str, method: str, *then: str, plot: Any = draw) -> Verb:
    """Other models have the same measures through the `model-*` verb that follows from this one."""
    return Verb(name, f"{what} of a Cox model", ("cox", Call(method, renamed=_OUTCOME), *then), columns, plot=plot)


VERBS = [
    Verb(
        "validate-concordance",
        "Harrell's or Uno's concordance of a column of scores",
        ("validation.concordance",),
        f"estimate {LIMITS} concordant discordant tied {_PAIRED} {_COUNTS}",
    ),
    Verb(
        "validate-auc",
        "AUC over time of a column of scores",
        ("validation.auc",),
        f"time auc {LIMITS} {_PAIRED} {_COUNTS}",
    ),
    Verb(
        "validate-brier-score",
        "Brier score of a column of risks",
        ("validation.brier_score",),
        f"time brier null_brier explained {LIMITS} explained_std_err explained_lower explained_upper "
        f"integrated integrated_std_err {_PAIRED} {_COUNTS}",
    ),
    Verb(
        "validate-calibration",
        "calibration of a column of risks",
        ("validation.calibration",),
        f"{_CALIBRATION} {_COUNTS}",
        plot=draw,
    ),
    Verb(
        "validate-calibration-groups",
        "observed and predicted risk, by group of a column of risks",
        ("validation.calibration", "grouped"),
        _GROUPS,
        plot=draw,
    ),
    Verb(
        "validate-calibration-curve",
        "smooth calibration curve of a column of risks",
        ("validation.calibration", "curve"),
        _CURVE,
        plot=draw,
    ),
    Verb(
        "validate-net-benefit",
        "net benefit and decision curve of a column of risks",
        ("validation.net_benefit",),
        f"{_NET_BENEFIT} {_COUNTS}",
        plot=draw,
    ),
    _of_cox("auc", "AUC over time", f"time auc {LIMITS} {_COUNTS}", "auc", plot=None),
    _of_cox("calibration", "calibration", f"{_CALIBRATION} {_COUNTS}", "calibration"),
    _of_cox("calibration-groups", "observed and predicted risk in the risk groups", _GROUPS, "calibration", "grouped"),
    _of_cox("calibration-curve", "smooth calibration curve", _CURVE, "calibration", "curve"),
    _of_cox("net-benefit", "net benefit and decision curve", f"{_NET_BENEFIT} {_COUNTS}", "net_benefit"),
    Verb("validate", "internal validation of a Cox, parametric or Fine-Gray model", (_MODELS, _RESAMPLING), _INTERNAL),
    Verb(
        "stepwise-validate",
        "internal validation of a stepwise search",
        (_MODELS, "selection.stepwise", _RESAMPLING),
        _INTERNAL,
    ),
    Verb(
        "penalised",
        "Cox model with the lasso, ridge or elastic-net penalty",
        ("penalised",),
        f"term:text coef hazard_ratio penalised:flag status:text loglik {_PENALTIES}",
        plot=draw,
        plot_kinds=_PLOTS,
    ),
    Verb(
        "penalised-path",
        "coefficients of a penalised model at each penalty",
        ("penalised", "coefficient_path"),
        f"penalty term:text coef {_COUNTS}",
        plot=draw,
    ),
    Verb(
        "penalised-penalties",
        "size and cross-validated deviance of a penalised model at each penalty",
        ("penalised", "penalties"),
        f"n_nonzero:count loglik deviance std_err chosen:flag {_PENALTIES}",
        plot=_plot_cross_validation,
    ),
    Verb(
        "penalised-predict",
        "predictions of a penalised model, row by row",
        (
            "penalised",
            (
                Call("predict", kinds=("linear", "risk"), through="labelled"),
                Call("survival", when="times", kinds=("survival",), through="labelled"),
            ),
        ),
        "label:text linear_predictor risk time survival converged:flag",
        echoes={"keys": "keys"},
    ),
    Verb(
        "penalised-validate",
        "internal validation of a penalised model, with its tuning",
        (
            "penalised",
            Call("validation.internal", renamed={"method": "resampling", "folds": "outer_folds", "seed": "outer_seed"}),
        ),
        _INTERNAL,
    ),
]
