"""Every option of every function that a verb calls reaches SQL and the command line, and is explained there."""

import argparse
import functools
import importlib
import inspect

import polars as pl
import pytest

import survsql as ss
from survsql.cli.parser import build_parser
from survsql.verbs import all_verbs, declared_verbs
from survsql.verbs.stored import ModelVerb
from survsql.verbs.topics import COMMON
from tests.support.compare import SAME, assert_columns
from tests.support.data import simulated
from tests.support.doors import run_cli, through

# A door has its own connection, and can be given neither axes nor further fits and their names.
FOR_PYTHON = {"connection", "ax", "against", "others", "names"}


@functools.cache
def macros():
    with ss.connect() as con:
        return dict(con.sql("SELECT function_name, parameters FROM duckdb_functions()").fetchall())


def flags(name):
    (commands,) = (a.choices for a in build_parser(name)._actions if isinstance(a, argparse._SubParsersAction))
    return {action.dest for action in commands[name]._actions}


def python_options(verb, bound):
    """The parameters of the imported function, which the doors know only from reading its source."""
    definition = bound.definition
    home = importlib.import_module(definition.module)
    home = getattr(home, definition.owner.node.name) if definition.owner else home
    return list(inspect.signature(getattr(home, definition.node.name)).parameters)[int(verb.has_source) :]


def left_out_of(name):
    steps = declared_verbs()[name].choices if name in declared_verbs() else ()
    return [option for step in steps for call in step for option in call.without]


def test_every_option_reaches_every_door():
    missing, offered, left_out, n_checked = [], set(), set(), 0
    for name, verb in declared_verbs().items():
        in_both = set(macros()[verb.macro]) & flags(name)
        for bound in (bound for step in verb.steps for bound in step):
            reached = {own for door_name, (own, _) in bound.options.items() if door_name in in_both}
            wanted = set(python_options(verb, bound)) - FOR_PYTHON
            missing += [f"{name}: {bound.call.target}({option})" for option in wanted - reached - {*bound.call.without}]
            offered |= {(bound.call.target, option) for option in reached}
            left_out |= {(bound.call.target, option) for option in wanted & {*bound.call.without}}
            n_checked += len(wanted)
    assert missing == [] and n_checked > 1000
    # An option that has no place in one verb's table must be offered by another verb.
    stored = (bound for verb in all_verbs().values() if isinstance(verb, ModelVerb) for s in verb.steps for bound in s)
    assert left_out - offered - {(bound.call.target, name) for bound in stored for name in bound.options} == set()


def test_every_option_of_a_model_or_a_method_reaches_the_stored_verbs():
    fit = all_verbs()["fit"]
    for model, verb in fit.estimators.items():
        assert {each.name for each in fit.options[model].values()} == {each.name for each in verb.arguments}
        assert set(fit.options[model]) <= set(macros()["surv_fit"]) & flags("fit")
    for name, verb in all_verbs().items():
        if isinstance(verb, ModelVerb):
            wanted = {option for step in verb.steps for bound in step for option in python_options(verb, bound)}
            wanted -= {o for each in verb.stands_for for o in left_out_of(each)}
            assert wanted - FOR_PYTHON <= set(macros()[verb.macro]) & flags(name), name


def test_every_option_has_help():
    assert [f"{name}: {a.name}" for name, verb in all_verbs().items() for a in verb.arguments if not a.help] == []


def test_every_verb_with_a_source_takes_where():
    assert [name for name, verb in all_verbs().items() if verb.has_source and "where" not in verb.parameters] == []


ANALYSES = {
    "km": {"times": [5]},
    "cox": {"formula": "x"},
    "parametric": {"formula": "x"},
    "residuals": {"formula": "x", "keys": "row"},
}


@pytest.mark.parametrize("door", ["sql", "cli"])
@pytest.mark.parametrize("verb", ANALYSES)
@pytest.mark.thorough
def test_where_and_group_by_give_the_analysis_of_those_rows(door, verb):
    data, options = (
        simulated().with_row_index("row").rename({"z": "g"}),
        {"time": "time", "event": "event", **ANALYSES[verb]},
    )
    rows = through(door, verb, data, **options, where="age > 50 AND row % 7 <> 0", group_by="g")
    for g in (0, 1):
        expected = through("python", verb, data.filter(pl.col("age") > 50, pl.col("row") % 7 != 0, g=g), **options)
        own = rows.filter(grp=g).rename({"keys": "row"}, strict=False)
        assert_columns(own.sort("row") if "row" in own else own, expected.select(pl.col(pl.Float64)), SAME)
    assert rows["n_dropped"].max() == 0


@pytest.mark.thorough
def test_help_lists_the_common_commands_first_and_then_every_topic():
    status, out, _ = run_cli("--help")
    listed = [line.split()[0] for line in out.partition("Common commands:\n")[2].splitlines() if line.startswith("  ")]
    assert status == 0 and listed[: len(COMMON)] == list(COMMON) and "\nRegistries:\n" in out
    stored = [line.split()[0] for line in run_cli("model", "--help")[1].splitlines()[1:]]
    assert set(all_verbs()) <= {*listed, *stored}
    assert "Did you mean logrank" in run_cli("logrnak")[2]


def test_surv_help_lists_every_macro_with_its_parameters():
    with ss.connect() as con:
        rows = con.sql("SELECT macro, required || options, help FROM surv_help()").fetchall()
    assert {name: listed for name, listed, _ in rows} == {n: p for n, p in macros().items() if n.startswith("surv_")}
    assert [name for name, _, said in rows if not said] == []


@pytest.mark.thorough
def test_sql_runs_a_script_on_a_database_file(tmp_path):
    (script := tmp_path / "make.sql").write_text("CREATE TABLE t AS SELECT 3 AS days, true AS died;\n-- done\n")
    database = ["--database", tmp_path / "kept.duckdb"]
    assert run_cli("sql", script, *database)[::2] == (0, "")
    query = "SELECT time, survival FROM surv_km('t', days, died)"
    assert run_cli("sql", query, *database, "--format", "csv") == (0, "time,survival\n3.0,0.0\n", "")
    assert "Cannot read the script" in run_cli("sql", tmp_path / "absent.sql")[2]
