"""Running one analysis through Python, SQL or the command line."""

import contextlib
import functools
import io
import json
import tempfile
import warnings
from pathlib import Path

import duckdb
import polars as pl

import survsql as ss
from survsql.cli import main
from survsql.data.reading.sources import as_source
from survsql.engine.quoting import identifier, literal
from survsql.verbs import all_verbs
from survsql.verbs.running import run_verb

DOORS = ("python", "sql", "cli")


def through(door, verb, data=None, **arguments):
    """A verb's rows, with `n_dropped`. Whichever the door, a refusal is a `DataError` and warnings are not raised.

    `data` and any table arguments are Polars frames. One group column comes back as `grp`.
    """
    verb = all_verbs()[verb]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.DataWarning)
        rows = {"python": _python, "sql": _sql, "cli": _cli}[door](verb, data, arguments)
    group = arguments.get("group_by")
    return rows.rename({group: "grp"}, strict=False) if isinstance(group, str) else rows


def run_cli(*words):
    """The exit status, standard output and standard error of a command."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


@functools.cache
def _connection():
    return ss.connect()


def _python(verb, data, arguments):
    outcomes = run_verb(verb, None if data is None else as_source(data), arguments)
    return pl.concat([frame for outcome in outcomes for frame in outcome.frames()], how="diagonal_relaxed")


def _sql(verb, data, arguments):
    con, kinds = _connection().cursor(), {argument.name: argument.kind for argument in verb.arguments}
    listed = []
    if data is not None:
        con.register("given", data)
        listed.append(f"{verb.source_name} := 'given'" if "models" in arguments else "'given'")
    for name, value in arguments.items():
        if kinds[name] == "table":
            con.register(f"given_{name}", value)
            value = f"'given_{name}'"
        elif kinds[name] not in ("column", "columns"):
            value = literal(value)
        elif isinstance(value, list):
            value = f"struct_pack({', '.join(map(identifier, value))})"
        elif value in data.columns:
            value = identifier(value)
        listed.append(f"{identifier(name)} := {value}")
    try:
        return con.sql(f"FROM {verb.macro}({', '.join(listed)})").pl()
    except duckdb.Error as error:
        if "DataError: " not in str(error):
            raise
        raise ss.DataError(str(error).partition("DataError: ")[2]) from None


def _cli(verb, data, arguments):
    with tempfile.TemporaryDirectory() as folder:

        def saved(frame, name):
            frame.write_parquet(path := Path(folder) / f"{name}.parquet")
            return path

        words = [verb.name, *([] if data is None else [saved(data, "data")]), "--format", "json"]
        for name, value in arguments.items():
            option = name.replace("_", "-")
            if isinstance(value, bool):
                words.append(f"--{option}" if value else f"--no-{option}")
            elif isinstance(value, list):
                words += [f"--{option}", *value]
            else:
                words.append(f"--{option}={saved(value, name) if isinstance(value, pl.DataFrame) else value}")
        status, out, err = run_cli(*words)
    if status:
        assert status == 2
        raise ss.DataError(err)
    return pl.DataFrame(json.loads(out), infer_schema_length=None)
