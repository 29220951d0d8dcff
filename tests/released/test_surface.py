"""Whatever was released keeps working. A later release may add to it, but only at the end, and only as an option."""

import json
from pathlib import Path

import pytest

import survsql as ss
from survsql.models.catalogue import RESULTS
from tests.released import surface
from tests.support.compare import assert_columns

RELEASED = json.loads(surface.STORED.read_text())
MODELS = Path(__file__).with_name("models")


def broken_calls(old, new):
    """How a call that fitted the `old` parameters could fail with the `new` ones, or mean something else."""
    if old is None or new is None:
        return [] if old == new else ["it changed between a function and an attribute"]
    now, positional = {name: (kind, default) for name, kind, default in new}, "POSITIONAL_OR_KEYWORD"
    before = [name for name, kind, _ in old if kind == positional]
    problems = [f"{name} is gone" for name, _, _ in old if name not in now]
    problems += [f"{name} has another default" for name, _, d in old if name in now and d not in (None, now[name][1])]
    problems += [f"{name} is new and required" for name, _, d in new if d is None and name not in [p[0] for p in old]]
    in_place = [name for name, kind, _ in new if kind == positional][: len(before)] == before
    return problems + ["the positional arguments moved"] * (not in_place)


def changes(old, new):
    found = {name: broken_calls(old[name], new[name]) if name in new else ["it is gone"] for name in old}
    return {name: problems for name, problems in found.items() if problems}


def test_the_comparison_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not broken_calls([a], [a, b])
    for new in ([a], [b, a], [a, [*b[:2], "2"]], [a, [*b[:2], None]], [a, b, ["c", "KEYWORD_ONLY", None]], None):
        assert broken_calls([a, b], new)


def test_functions_keep_their_arguments_and_defaults():
    assert changes(RELEASED["functions"], surface.functions()) == {}


def test_results_keep_their_columns_attributes_and_methods():
    columns, classes = surface.results(RELEASED["classes"])
    assert {call: columns[call] for call in RELEASED["results"]} == RELEASED["results"]
    assert {name: found for name, old in RELEASED["classes"].items() if (found := changes(old, classes[name]))} == {}


def test_macros_keep_their_parameters_in_order_and_their_columns():
    now = surface.macros()
    for name, old in RELEASED["macros"].items():
        assert now[name]["parameters"][: len(old["parameters"])] == old["parameters"], name
        assert now[name]["required"] <= old["required"], name
        assert now[name]["columns"] == old["columns"], name


def test_commands_keep_their_flags():
    now = surface.commands()
    for name, flags in RELEASED["commands"].items():
        for flag, (required, *values) in flags.items():
            assert now[name][flag][1:] == values and now[name][flag][0] <= required, (name, flag)
        assert [flag for flag, (required, *_) in now[name].items() if required and flag not in flags] == []


# Each file under models/ was saved by the release that its name begins with.
SAVED = {
    "cox": lambda rows: ss.cox(rows, "t", "e", "ns(x, df=2) + arm", strata="sex", offset="site", cluster="pair"),
    "cox-at-times": lambda rows: ss.cox(rows, "t", "e", "x * C(site)", firth=True),
    "parametric": lambda rows: ss.parametric(rows, "t", "e", "log(x) + arm", distribution="lognormal"),
    "piecewise": lambda rows: ss.parametric(rows, "t", "e", "x", distribution="piecewise-exponential", breaks=[5]),
    "cure": lambda rows: ss.cure(rows, "t", "e", "arm", latency="x", model="non-mixture"),
    "fine-gray": lambda rows: ss.fine_gray(rows, "t", "cause", "x + arm", of=1),
    "cloglog": lambda rows: ss.cloglog(rows, "t", "e", "x + arm", breaks=[5, 20, 80]),
    "poisson": lambda rows: ss.registry.poisson(rows, "e", "t", "x + arm"),
    "conditional-logistic": lambda rows: ss.conditional_logistic(rows, "e", "x", strata="id // 4"),
    "logistic": lambda rows: ss.logistic(rows, "e", "x + arm"),
    "multistate-cox": lambda rows: ss.multistate_cox(rows, "t", "cause", "x + arm", shared="arm", of=1),
}
NO_CURVES = ("conditional-logistic", "logistic")


def test_a_file_of_every_kind_of_model_is_kept_and_opens():
    """Those that are not in `SAVED` are compared with R where their models are tested."""
    assert {type(ss.load(path)) for path in MODELS.glob("*.json")} >= set(RESULTS.values())


@pytest.mark.parametrize("kind", SAVED)
def test_a_model_saved_in_format_1_is_the_model_that_a_new_fit_gives(kind):
    rows = surface.cohort()
    loaded, fit = ss.load(MODELS / f"v1-{kind}.json"), SAVED[kind](rows)
    assert (type(loaded), loaded.n, loaded.n_events, loaded.terms) == (type(fit), fit.n, fit.n_events, fit.terms)
    assert_columns(loaded.table, fit.table)
    assert repr(loaded).splitlines()[:2] == repr(fit).splitlines()[:2]
    if kind != "multistate-cox":
        assert_columns(loaded.predict(rows).pl(), fit.predict(rows).pl())
    if kind in NO_CURVES:
        return
    method, options = ("incidence", {"conf_type": None}) if kind == "fine-gray" else ("survival", {})
    assert_columns(*(getattr(model, method)(rows, times=[5, 20], **options).pl() for model in (loaded, fit)))
