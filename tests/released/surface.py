"""Describes what users' programs can depend on. Run as a script, at a release, it stores the description.

That file, `surface.json`, grows at a release, and nothing in it is ever changed or removed.
"""

import argparse
import inspect
import json
import warnings
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import survsql as ss
from survsql.cli.parser import build_parser

STORED = Path(__file__).with_name("surface.json")
NAMESPACES = ("", "planning", "registry", "selection")

# What is called once for its columns. Each line may use the names of the lines before it.
CALLS = """
km = ss.kaplan_meier(rows, "t", "e", group_by="arm")
km.at([5]); km.quantiles(); km.restricted_mean(5); km.mean(); km.compare_restricted_means(5)
na = ss.nelson_aalen(rows, "t", "e", group_by="arm")
na.at([5])
ss.follow_up_summary(rows, "t", "e", group_by="arm")
ss.life_table(rows, "t", "e", width=10)
ss.life_table_from_counts(counts, "start", "stop", "d", n_censor="c")
ss.population_life_table(counts, "start", rate="rate")
ss.hazard(rows, "t", "e", width=10); ss.hazard(rows, "t", "e", bandwidth=10)
rank = ss.logrank(rows, "t", "e", "site")
rank.trend(); rank.pairwise(); rank.hazard_ratios(); rank.contrast([1, -1, 0])
ss.logrank(rows, "t", "e", ["arm", "sex"]).factorial()
ss.logrank_from_counts(counts, "d", "c", "start")
ss.two_by_two(rows, "e", "arm")
cif = ss.cumulative_incidence(rows, "t", "cause", group_by="arm")
cif.at([5]); cif.net_and_crude([5])
ss.gray_test(rows, "t", "cause", "arm")
npmle = ss.turnbull(rows, "t", "upper")
npmle.at([5])
cox = ss.cox(rows, "t", "e", "x + arm", strata="sex")
cox.tests(); cox.term_tests(); cox.contrast({"x": 1}); cox.ratio({"x": 1}, {"x": 0}); cox.profile_limits("x")
cox.variance_inflation(); cox.baseline(); cox.baseline([5]); cox.predict(); cox.predict(kind="risk", keys="id")
cox.survival(times=5); cox.quantiles(); cox.concordance(); cox.brier_score(times=5); cox.residuals()
cox.residuals("dfbeta", keys="id"); cox.residuals("partial"); cox.residuals("schoenfeld"); cox.ph_test()
cox.ph_test(method="correlation"); cox.cumulative_residuals(10); cox.goodness_of_fit(3)
adjusted = cox.adjusted_curves(group_by="arm")
adjusted.quantiles(); cox.adjusted_curves(group_by="sex", method="risk-score")
varying = cox.time_effects("x")
varying.at([5])
frailty = ss.cox(rows, "t", "e", "x", frailty="site")
frailty.frailties()
ss.conditional_logistic(rows, "e", "x", strata="pair")
weibull = ss.parametric(rows, "t", "e", "x + arm")
weibull.coefficients("ph"); weibull.predict(); weibull.predict(kind="risk"); weibull.survival(times=5)
weibull.hazard(times=5); weibull.quantiles(); weibull.restricted_mean(tau=5); weibull.concordance()
weibull.brier_score(times=5); weibull.residuals(); weibull.residuals("dfbeta"); weibull.goodness_of_fit(3)
ss.compare_distributions(rows, "t", "e", "x", distributions=["weibull", "exponential"])
cure = ss.cure(rows, "t", "e", "arm", latency="x")
cure.cure_fraction(); cure.predict(kind="latency"); cure.survival(times=5); cure.residuals("score")
gray = ss.fine_gray(rows, "t", "cause", "x + arm", of=1)
gray.incidence(times=5); gray.predict()
grouped = ss.cloglog(rows, "t", "e", "x", breaks=[5, 10, 20])
grouped.baseline()
additive = ss.aalen(rows, "t", "e", "x")
additive.at([5]); additive.tests()
ss.recurrent(rows, "t + id / 1000", "e", "x", id="pair")
ss.nested_case_control(rows, "t", "e", id="id")
ss.paired(rows, "t", "e", "arm", pair="pair")
ss.split_follow_up(rows.select("id", "t", "e"), "t", "e", [5])
ss.start_stop(rows.select("id", "t", "e", "x"), "t", "e", exposures={"late": "5"})
ss.registry.follow_up(rows, start="start", end="end", event="e")
years = ss.registry.person_years(rows, **dates, age_breaks=[0, 60, 120])
years.suppress(3)
ss.registry.smr(rows, population, **dates)
ss.registry.standardised_rates(counts, "d", "c", age="start", standard=pl.DataFrame({"age": [0, 10], "weight": 1}))
ss.registry.poisson(rows, "e", "t", "arm")
net = ss.registry.net_survival(rows, population, **dates, years=1)
net.at([1])
steps = ss.selection.stepwise(cox)
steps.candidates(); ss.selection.best_subsets(cox); ss.selection.univariable(cox); ss.selection.purposeful(cox)
ss.selection.change_in_estimate(cox, "arm"); ss.selection.interactions(cox); ss.selection.univariable(weibull)
ss.selection.fractional_polynomial(cox, "x"); ss.selection.quartile_effects(cox, "x")
ss.selection.smoothed_effect(cox, "x")
index = ss.selection.prognostic_index(ss.cox(rows, "t", "e", "x + arm"))
index.predict(); index.predict(kind="group"); index.curves(); index.separation(at=5); index.calibration(at=5)
ss.planning.sample_size(power=0.8, hazard_ratio=0.7); ss.planning.power(hazard_ratio=0.7, events=100)
ss.planning.detectable_effect(power=0.8, events=100); ss.planning.events_per_coefficient(events=100)
ss.planning.meta_analysis(counts, "start", log_hazard_ratio="rate", std_err="rate")
"""

# The macros whose columns depend on their arguments' types. Any other takes 1 for each required argument.
_MACRO_CALLS = {
    "surv_life_counts": "'given', t, e, [0, 5]",
    "surv_split_follow_up": "'given', t, e, [5]",
    "surv_start_stop": "'given', t, e, id, 'changes', t",
}
_TABLES = ("source", "newdata", "population")


def cohort():
    """120 rows with every kind of column that the calls need."""
    random, n = np.random.default_rng(0), 120
    x, failure = random.uniform(1, 3, n), random.random(n) < 0.6
    t = np.where(failure, np.ceil(random.exponential(30 / np.exp(x / 2))), 80.0)
    start = np.datetime64("2001-01-01") + random.integers(0, 300, n)
    return pl.DataFrame(
        {"id": np.arange(n), "t": t, "e": 1 * failure, "x": x, "arm": ["a", "b"] * 60, "pair": np.arange(n) // 2}
        | {"sex": random.integers(1, 3, n), "site": random.integers(0, 3, n), "upper": np.where(failure, t + 3, np.inf)}
        | {"cause": failure * random.integers(1, 3, n), "start": start, "end": start + 10 * t.astype(int)}
        | {"birth": start - random.integers(15_000, 30_000, n)}
    )


def parameters(function):
    """Each parameter's name, how it is passed, and its default."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def functions():
    """The parameters of each public function; None for a class or a namespace."""
    found = {}
    for prefix in NAMESPACES:
        namespace = getattr(ss, prefix) if prefix else ss
        for name in namespace.__all__:
            member = getattr(namespace, name)
            found[f"{prefix}.{name}".lstrip(".")] = parameters(member) if inspect.isfunction(member) else None
    return found


def results(released=()):
    """For each call, its class and its columns; and for each class, its attributes and its methods' parameters.

    A new subclass of a `released` class goes by that class's name, and so is held to all that it had.
    """
    year, age = (axis.ravel() for axis in np.meshgrid(np.arange(2000, 2010), np.arange(100)))
    names = {
        "ss": ss,
        "pl": pl,
        "rows": cohort(),
        "counts": pl.DataFrame({"start": [0, 10], "stop": [10, 20], "d": [3, 5], "c": [5, 3], "rate": [0.01, 0.1]}),
        "population": pl.DataFrame({"year": year, "age": age, "rate": 0.01}),
        "dates": {"birth": "birth", "start": "start", "end": "end", "event": "e"},
    }
    columns, classes = {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for statement in CALLS.replace("; ", "\n").strip().splitlines():
            name, _, call = statement.rpartition(" = ")
            value = names[name] = eval(call, names)
            if isinstance(value, duckdb.DuckDBPyRelation):
                kind, frame = "relation", value.limit(1).pl()
            else:
                lineage = [parent.__name__ for parent in type(value).__mro__]
                kind = next((name for name in lineage if name in released), lineage[0])
                frame = value if isinstance(value, pl.DataFrame) else value.table
            columns[call] = {"class": kind, "columns": [[name, str(dtype)] for name, dtype in frame.schema.items()]}
            if kind not in ("relation", "DataFrame"):
                classes[kind] = {name: _member(value, name) for name in dir(value) if not name.startswith("_")}
    return columns, classes


def macros():
    """Each macro's parameters in order, and its columns."""
    con = ss.connect()
    con.execute("CREATE TABLE given AS SELECT 1 AS id, 1.0::DOUBLE AS t, 1 AS e")
    con.execute("CREATE TABLE changes AS SELECT id, t, 1 AS x FROM given")
    query = "SELECT DISTINCT function_name, parameters FROM duckdb_functions() WHERE function_name ^@ 'surv_'"
    found = {}
    for name, listed in sorted(con.sql(query).fetchall()):
        for count in range(len(listed) + 1):  # the first call that binds has just the required arguments
            arguments = ", ".join("'given'" if argument in _TABLES else "1" for argument in listed[:count])
            try:
                described = con.sql(f"DESCRIBE FROM {name}({_MACRO_CALLS.get(name, arguments)})").fetchall()
            except duckdb.BinderException:
                continue
            found[name] = {"parameters": listed, "required": count, "columns": [list(row[:2]) for row in described]}
            break
    return found


def commands():
    """Each command's flags, with whether each is required, how many values it takes, and its default."""
    (choices,) = (a.choices for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: [action.required, action.nargs, repr(action.default)]
            for action in command._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, command in choices.items()
    }


def _member(value, name):
    member = inspect.getattr_static(value, name)
    return parameters(getattr(value, name)) if inspect.isfunction(member) else None


if __name__ == "__main__":
    columns, classes = results()
    parts = {
        "functions": functions(),
        "results": columns,
        "classes": classes,
        "macros": macros(),
        "commands": commands(),
    }
    lines = (",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for part in parts.values())
    STORED.write_text(
        "{" + ",\n".join(f'"{name}": {{\n{text}\n}}' for name, text in zip(parts, lines, strict=True)) + "}\n"
    )
