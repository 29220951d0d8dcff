"""Verbs that fit a model, and then report it, check it or predict from it."""

from survsql.verbs.curves import LIMITS, TEST
from survsql.verbs.signatures import Kind
from survsql.verbs.verb import Call, Verb, draw

_Chain = str | Call | tuple[str, ...]  # the call or calls that fit a model

_FIT = "n n_events converged:flag"
_KEYS = {"keys": "keys"}
_PARAMETRIC_PLOTS = ("forest", "survival", "hazard", "cox-snell")
_OUTCOME = {name: f"newdata_{name}" for name in ("time", "event", "entry", "weights")}

_REFERENCE: dict[str, tuple[str, Kind]] = {"reference": ("reference", "texts")}
_STANDARDISED = Call("adjusted_curves", without=("times", "probs", "conf_type"), through="without_points")
_SURVIVAL = Call("survival", when="times", kinds=("survival",), through="labelled")
_CURVES = (
    Call("restricted_mean", when="tau", kinds=("restricted-mean",), through="labelled"),
    Call("quantiles", when="probs", kinds=("quantiles",), through="labelled"),
    _SURVIVAL,
)
_ONLY_CURVES = (*_CURVES[:2], Call("survival", kinds=("survival",), through="labelled"))  # with no linear predictor
_VARYING = ("cox", "time_effects")
_INCIDENCE = Call("incidence", kinds=("incidence",), through="labelled")
_HAZARD = Call("hazard", kinds=("hazard",), through="labelled")
_CURVE_COLUMNS = f"prob tau time survival mean {LIMITS}"
_SMOOTH_COLUMNS = f"prob tau time survival hazard mean {LIMITS}"


def _coefficients(ratio: str = "hazard_ratio", whole: str = f"loglik {_FIT}") -> str:
    """The columns of a fitted model's table, then what describes the whole fit."""
    return f"term:text coef std_err z p_value {ratio} lower upper status:text {whole}"


def _chain(model: _Chain) -> tuple[str | Call, ...]:
    return model if isinstance(model, tuple) else (model,)


def _linear(*kinds: str) -> Call:
    return Call("predict", kinds=("linear", *kinds), through="labelled")


def _predictions(prefix: str, what: str, model: _Chain, calls: tuple[Call, ...], columns: str, **more: str) -> Verb:
    """`more` gives the columns that come with an option."""
    columns = f"label:text {columns} converged:flag"
    return Verb(f"{prefix}predict", f"predictions of {what}, row by row", (*_chain(model), calls), columns, more, _KEYS)


def _shared(prefix: str, what: str, model: _Chain, *methods: str) -> list[Verb]:
    """The verbs for methods that models share. By default, all of them."""
    # `compare` has a scale of its own.
    compared = Call(model, renamed={"scale": "spline_scale"}) if model == "parametric" else model
    verbs = {
        "residuals": Verb(
            f"{prefix}residuals",
            f"residuals of {what}, row by row",
            (*_chain(model), Call("residuals", through="by_term")),
            "term:text residual converged:flag",
            echoes=_KEYS,
        ),
        "adjusted_curves": Verb(
            f"{prefix}adjusted-curves",
            f"survival curves adjusted by {what}",
            (*_chain(model), "adjusted_curves"),
            f"quantile score time survival {LIMITS} converged:flag",
            plot=draw,
        ),
        "compare": Verb(
            f"{prefix}standardised-effects",
            f"differences and ratios of survival or risk, standardised by {what}",
            (*_chain(compared), _STANDARDISED, Call("compare", forms=_REFERENCE)),
            f"time contrast:text estimate {LIMITS} z p_value converged:flag",
            title="Standardised effects against the reference group",
        ),
        "restricted_mean": Verb(
            f"{prefix}standardised-means",
            f"restricted means, standardised by {what}",
            (*_chain(model), _STANDARDISED, "restricted_mean"),
            f"tau mean {LIMITS} converged:flag",
            title="Standardised restricted means",
        ),
        "compare_restricted_means": Verb(
            f"{prefix}compare-standardised-means",
            f"differences and ratios of restricted means, standardised by {what}",
            (*_chain(model), _STANDARDISED, Call("compare_restricted_means", forms=_REFERENCE)),
            f"tau contrast:text estimate {LIMITS} z p_value converged:flag",
            title="Standardised restricted means against the reference group",
        ),
        "concordance": Verb(
            f"{prefix}concordance",
            f"Harrell's or Uno's concordance of {what}",
            (*_chain(model), Call("concordance", renamed=_OUTCOME)),
            f"estimate {LIMITS} concordant discordant tied n n_events",
        ),
        "brier_score": Verb(
            f"{prefix}brier-score",
            f"Brier score of {what}",
            (*_chain(model), Call("brier_score", renamed=_OUTCOME)),
            "time brier null_brier explained",
            {"limits": f"{LIMITS} explained_std_err explained_lower explained_upper integrated integrated_std_err"},
        ),
    }
    return [verbs[method] for method in methods or verbs]


def hazard_ratios(prefix: str, what: str, model: str | Call) -> Verb:
    """The verb for a model's `hazard_ratios`."""
    columns = f"time hazard_ratio {LIMITS} converged:flag"
    said = f"the hazard ratio of two profiles over time, from {what}"
    return Verb(f"{prefix}hazard-ratios", said, (model, "hazard_ratios"), columns, plot=draw)


def cure_predictions(prefix: str, what: str, model: str | Call, *kinds: str) -> Verb:
    """The verb for the predictions of a model that can have a cure fraction, and these further `kinds` of `predict`."""
    calls = (_linear("latency", *kinds), Call("cure_fraction", kinds=("cure",), through="labelled"), _HAZARD, *_CURVES)
    return _predictions(
        prefix, what, model, calls, " ".join(["linear_predictor", *kinds, "cure_fraction", _SMOOTH_COLUMNS])
    )


def _ph_test(prefix: str, what: str, model: str) -> Verb:
    columns = f"term:text {TEST} rho n n_events ignores_robust:flag"
    return Verb(f"{prefix}ph-test", f"test the proportional hazards of {what}", (model, "ph_test"), columns, plot=draw)


_COX = [
    Verb(
        "cox",
        "Cox proportional-hazards model",
        ("cox",),
        f"{_coefficients()} frailty_variance frailty_p_value",
        plot=draw,
    ),
    Verb("term-tests", "a test of each term of a Cox model", ("cox", "term_tests"), f"term:text {TEST} {_FIT}"),
    Verb(
        "baseline",
        "baseline hazard and survival of a Cox model",
        ("cox", "baseline"),
        f"time hazard cumulative_hazard survival {LIMITS} converged:flag",
        echoes={"strata": "stratum"},
        plot=lambda answer: answer.plot_log_log(),
    ),
    _predictions(
        "",
        "a Cox model",
        "cox",
        (_linear("risk"), *_CURVES),
        f"linear_predictor risk prob time survival {LIMITS}",
        tau="tau mean",
    ),
    *_shared("", "a Cox model", "cox"),
    _ph_test("", "a Cox model", "cox"),
    Verb(
        "time-effects",
        "Cox model with effects that vary with time",
        ("cox", "time_effects"),
        _coefficients(),
        plot=draw,
    ),
    Verb(
        "time-effects-at",
        "hazard ratios at given times, from effects that vary with time",
        ("cox", "time_effects", "at"),
        "term:text time coef std_err z p_value hazard_ratio lower upper converged:flag",
        title="Hazard ratios over time",
    ),
    _predictions("time-effects-", "effects that vary with time", _VARYING, _ONLY_CURVES, _CURVE_COLUMNS),
    *_shared("time-effects-", "effects that vary with time", _VARYING, "residuals", "adjusted_curves", "brier_score"),
    Verb(
        "path-survival",
        "survival from a Cox model along paths of covariates that change with time",
        ("cox", "path_survival"),
        f"id:text time survival {LIMITS} converged:flag",
    ),
]

_DESIGNS = [
    Verb("recurrent", "Cox models for repeated events", ("recurrent",), _coefficients(), plot=draw),
    Verb(
        "paired",
        "paired or crossover comparison of two treatments",
        ("paired",),
        _coefficients(whole="n n_events"),
        plot=draw,
    ),
    Verb(
        "nested-case-control",
        "draw controls for each case from those at risk",
        ("nested_case_control",),
        "set_id:count is_case:int set_time n_risk:count",
        echoes={"id": "id"},
    ),
    Verb(
        "conditional-logistic",
        "conditional logistic regression for matched sets",
        ("conditional_logistic",),
        _coefficients("odds_ratio"),
        plot=draw,
    ),
    _predictions(
        "conditional-logistic-",
        "matched sets",
        "conditional_logistic",
        (_linear("risk"),),
        "linear_predictor risk std_err lower upper",
    ),
    *_shared("conditional-logistic-", "matched sets", "conditional_logistic", "residuals", "concordance"),
]

_PARAMETRIC = [
    Verb(
        "parametric",
        "parametric model, with right, left or interval censoring",
        ("parametric", "coefficients"),
        _coefficients("time_ratio hazard_ratio odds_ratio"),  # those of the other forms are NULL
        {"scale": "ratio"},
        plot=draw,
        plot_kinds=_PARAMETRIC_PLOTS,
    ),
    _predictions(
        "parametric-",
        "a parametric model",
        "parametric",
        (_linear("risk"), _HAZARD, *_CURVES),
        f"linear_predictor risk {_SMOOTH_COLUMNS}",
    ),
    *_shared("parametric-", "a parametric model", "parametric"),
    hazard_ratios("parametric-", "a parametric model", "parametric"),
    Verb(
        "compare-distributions",
        "parametric families compared by AIC and likelihood ratio",
        ("compare_distributions",),
        f"distribution:text n_parameters:count loglik aic against:text {TEST} converged:flag n n_events",
    ),
    Verb(
        "cure",
        "mixture or non-mixture cure model",
        ("cure",),
        _coefficients("ratio"),
        plot=draw,
        plot_kinds=_PARAMETRIC_PLOTS,
    ),
    cure_predictions("cure-", "a cure model", "cure"),
    *_shared("cure-", "a cure model", "cure"),
]

_OTHERS = [
    Verb(
        "fine-gray",
        "Fine-Gray model of one cause's cumulative incidence",
        ("fine_gray",),
        f"{_coefficients()} n_competing",
        plot=draw,
    ),
    Verb(
        "fine-gray-incidence",
        "cumulative incidence that a Fine-Gray model predicts for new rows",
        ("fine_gray", Call("incidence", through="labelled", without=("keys",))),
        f"label:text time incidence {LIMITS} converged:flag",
    ),
    _predictions(
        "fine-gray-",
        "a Fine-Gray model",
        "fine_gray",
        (_linear("risk"), _INCIDENCE, *_CURVES),
        f"linear_predictor risk incidence {_CURVE_COLUMNS}",
    ),
    *_shared("fine-gray-", "a Fine-Gray model", "fine_gray"),
    _ph_test("fine-gray-", "a Fine-Gray model", "fine_gray"),
    _predictions("multistate-cox-", "Cox models of transitions", "multistate_cox", _ONLY_CURVES, _CURVE_COLUMNS),
    *_shared(
        "multistate-cox-",
        "Cox models of transitions",
        "multistate_cox",
        "adjusted_curves",
        "compare",
        "restricted_mean",
        "compare_restricted_means",
        "brier_score",
    ),
    Verb("cloglog", "complementary log-log model for grouped times", ("cloglog",), _coefficients(), plot=draw),
    Verb(
        "cloglog-baseline",
        "baseline survival of the complementary log-log model",
        ("cloglog", "baseline"),
        f"time n_risk n_event cumulative_hazard survival {LIMITS} converged:flag",
    ),
    _predictions(
        "cloglog-",
        "a grouped-time model",
        "cloglog",
        (_linear("risk"), *_CURVES),
        f"linear_predictor risk {_CURVE_COLUMNS}",
    ),
    *_shared("cloglog-", "a grouped-time model", "cloglog"),
    Verb(
        "poisson",
        "Poisson regression for rates or excess rates",
        ("registry.poisson",),
        f"{_coefficients('rate_ratio')} deviance df_residual:count",
        plot=draw,
    ),
    _predictions(
        "poisson-",
        "a Poisson model",
        "registry.poisson",
        (_linear("risk"), _HAZARD, *_CURVES),
        f"linear_predictor risk {_SMOOTH_COLUMNS}",
    ),
    *_shared(
        "poisson-",
        "a Poisson model",
        "registry.poisson",
        "residuals",
        "adjusted_curves",
        "compare",
        "restricted_mean",
        "compare_restricted_means",
    ),
    Verb("logistic", "logistic regression", ("logistic",), _coefficients("odds_ratio"), plot=draw),
    _predictions(
        "logistic-",
        "a logistic regression",
        "logistic",
        (_linear("risk", "probability"),),
        f"linear_predictor risk probability {LIMITS}",
    ),
    *_shared("logistic-", "a logistic regression", "logistic", "residuals", "concordance"),
    Verb(
        "aalen",
        "cumulative coefficients of Aalen's additive model",
        ("aalen", (Call("at", when="times"),)),
        f"term:text time n_risk n_event coef {LIMITS} n n_events last_time n_skipped:count",
        plot=draw,
    ),
    Verb(
        "aalen-test",
        "tests of no effect in Aalen's additive model",
        ("aalen", "tests"),
        f"term:text z {TEST} n n_events last_time n_skipped:count",
    ),
    _predictions("aalen-", "Aalen's additive model", "aalen", _ONLY_CURVES, _CURVE_COLUMNS),
    *_shared("aalen-", "Aalen's additive model", "aalen", "adjusted_curves", "brier_score"),
]

VERBS = [*_COX, *_DESIGNS, *_PARAMETRIC, *_OTHERS]
