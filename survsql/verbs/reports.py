"""Verbs for the tables of a paper, and for pooling over imputations."""

from survsql.verbs.verb import Call, Verb, draw

_SUPPRESS = Call("suppress", when="suppress", renamed={"below": "suppress"})
_RATIOS = "hazard_ratio time_ratio lower upper"
_LEVEL = "variable:text level:text"


def _models(*without: str, **renamed: str) -> tuple[Call, ...]:
    """Cox's model; or a parametric one, given a distribution; or Fine and Gray's, given the cause `of`."""
    return (
        Call("cox", renamed=renamed, without=without),
        Call("parametric", when="distribution", renamed=renamed, without=without),
        Call("fine_gray", when="of", renamed={"cause": "event", **renamed}, without=without),
    )


def _report(name: str, what: str, function: str, columns: str, *, of_model: bool = False) -> Verb:
    fitted = [_models("group_by")] if of_model else []
    calls: tuple[Call | tuple[Call, ...], ...] = (*fitted, Call(f"report.{function}", without=("names",)), (_SUPPRESS,))
    return Verb(name, what, calls, f"{columns} suppressed:flag", plot=draw if of_model else None, is_document=True)


VERBS = [
    _report(
        "characteristics",
        "a paper's Table 1",
        "characteristics",
        f"{_LEVEL} n percent n_missing n_total weighted_n weighted_missing weighted_total mean sd median q1 q3 min max "
        "smd p_value test:text",
    ),
    _report(
        "regression-table",
        "a model's ratios, with reference rows and counts by level",
        "model",
        f"model:text {_LEVEL} term:text n n_event coef std_err {_RATIOS} p_value p_term status:text change",
        of_model=True,
    ),
    _report(
        "efficacy",
        "a trial's main table",
        "efficacy",
        "statistic:text time estimate lower upper p_value status:text",
    ),
    _report(
        "subgroups",
        "an exposure's ratio in subgroups, with tests of interaction",
        "subgroups",
        f"{_LEVEL} term:text n n_event n_exposed n_event_exposed n_reference n_event_reference coef std_err {_RATIOS} "
        "p_value p_interaction status:text",
        of_model=True,
    ),
    _report(
        "screening",
        "medians, hazard ratios and tests for each variable on its own",
        "screening",
        f"{_LEVEL} n n_event median median_lower median_upper hazard_ratio lower upper p_logrank p_likelihood_ratio "
        "status:text",
    ),
    Verb(
        "pool",
        "a model pooled over imputed data sets by Rubin's rules",
        (_models(group_by="imputation"), "pool"),
        f"term:text coef std_err t df p_value {_RATIOS} riv fmi status:text n n_events n_imputations:count",
        plot=draw,
    ),
]
