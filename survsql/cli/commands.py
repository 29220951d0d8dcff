"""What each command does."""

import io
import os
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from survsql.cli.figures import plot_options
from survsql.cli.output import output_format, write_answers, write_frames
from survsql.cli.progress_bar import progress_bar
from survsql.cli.saving import check_save, save_models
from survsql.data.breaks import interval_in_days
from survsql.data.reading.read import read
from survsql.data.reading.sources import Source, as_source
from survsql.engine.database import open_database
from survsql.engine.quoting import identifier
from survsql.engine.session import Session
from survsql.errors import DataError
from survsql.fitting.saving import is_model_file
from survsql.verbs import find_verb
from survsql.verbs.running import run_verb, tables_of
from survsql.verbs.signatures import Argument
from survsql.verbs.verb import Verb

_DOCUMENTS = (".html", ".tex", ".md", ".docx")


def run_command(arguments: Namespace) -> None:
    """Run the command that the parser found."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
        # Labels may be in any script. An ASCII locale is seldom a choice, and UTF-8 extends it.
        sys.stdout.reconfigure(encoding="utf-8" if sys.stdout.encoding == "ascii" else None, errors="backslashreplace")
    if arguments.command == "simulate":
        from survsql.simulation import write_population, write_registry

        path = arguments.file or arguments.output
        output_format("parquet", path)
        if arguments.population and not arguments.population.lower().endswith(".csv"):
            output_format("parquet", arguments.population)
        with progress_bar(None):
            write_registry(path, rows=arguments.rows, seed=arguments.seed, partition_by=arguments.partition_by)
        if arguments.population:
            write_population(arguments.population)
        return
    settings = {name: getattr(arguments, name) for name in ("memory_limit", "threads", "temp_directory")}
    if arguments.command == "sql":
        arguments.format = output_format(arguments.format, arguments.output)
        _run_query(arguments, settings)
        return
    verb = find_verb(arguments.command)
    assert verb is not None
    is_document = verb.is_document and not arguments.format and (arguments.output or "").lower().endswith(_DOCUMENTS)
    style = None if is_document else output_format(arguments.format, arguments.output)
    check_save(getattr(arguments, "save", None), getattr(arguments, "save_times", None))
    connection = open_database(**settings)
    given = {each.name: _value(verb, each, getattr(arguments, each.name)) for each in verb.arguments}
    for name in (argument.name for argument in verb.arguments if argument.kind == "table" and given[argument.name]):
        if not (name == "models" and is_model_file(given[name])):
            given[name] = _read(given[name], arguments, is_main=not verb.has_source)
    drawn = plot_options(verb, arguments)
    with progress_bar(connection):
        files = _files(verb, arguments)
        answers = list(run_verb(verb, as_source(_read(files, arguments), connection) if files else None, given))
        if getattr(arguments, "save", None):
            save_models(answers, arguments.save, given.get("group_by"), getattr(arguments, "save_times", None))
    if verb.plot and arguments.plot:
        from survsql.plots.parts.style import save_figure

        if len(answers) > 1:
            raise DataError("--plot draws one model. Leave out --group-by.")
        save_figure(verb.plot(answers[0], **drawn), arguments.plot)
    if style is None:
        answers[0].write(arguments.output)
    else:
        write_answers(answers, style, arguments.output)


def _files(verb: Verb, arguments: Namespace) -> list[str]:
    """The files of the verb's source, if it has any."""
    files: list[str] = arguments.files if verb.has_source else []
    if verb.source_name != "newdata" or not arguments.newdata:
        return files
    if files:
        raise DataError("A saved model needs only the new rows. Give them as FILE or as --newdata, not both.")
    return [arguments.newdata]


def _run_query(arguments: Namespace, settings: dict[str, Any]) -> None:
    from survsql.engine.spool import Spool
    from survsql.plugin.connection import connect

    script, connection = _script(arguments.query), connect(arguments.database or ":memory:", **settings)
    with connection, progress_bar(connection), Session(connection) as session:
        for name, equals, path in (table.partition("=") for table in arguments.table or ()):
            if not (name and equals and path):
                raise DataError(f"--table takes NAME=FILE; got {name + equals + path!r}.")
            connection.execute(f"CREATE TEMP VIEW {identifier(name)} AS FROM {_read(path, arguments).table(session)}")
        relation = connection.sql(script)
        if relation is None:
            return
        rows = Spool(session.budget).extend(tables_of(relation))  # so that a failure writes no half of a table
    write_frames(rows.frames(), arguments.format, arguments.output)


def _script(query: str) -> str:
    """The statements to run: those in a file, those on standard input, or the text itself."""
    if query == "-":
        return sys.stdin.read()
    if not (os.path.isfile(query) or re.fullmatch(r"\S+\.sql", query, re.IGNORECASE)):
        return query
    try:
        return Path(query).expanduser().read_text(encoding="utf-8-sig")
    except OSError as error:
        raise DataError(f"Cannot read the script {query!r}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise DataError(f"The script {query!r} is not UTF-8 text. To open a database, use --database.") from None


def _read(paths: str | list[str], arguments: Namespace, *, is_main: bool = True) -> Source:
    """Files, with the reading options. A second file, such as a population table, is read from its first sheet."""
    names = ["day_first", "decimal", "missing", "encoding", "value_labels", *["sheet"] * is_main]
    names += ["categories"] * arguments.categories
    return read(paths, **{name: value for name in names if (value := getattr(arguments, name)) is not None})


def _value(verb: Verb, argument: Argument, given: Any) -> Any:
    """Lists of numbers may be separated by commas as well as spaces. A time may be an interval, as "90 days"."""

    def in_days(text: Any) -> Any:
        return interval_in_days(argument.name, text) if verb.takes_intervals else text

    if argument.kind == "expression":
        return in_days(given)
    if argument.kind != "numbers" or given is None:
        return given
    try:
        return [float(in_days(each)) for text in given for each in text.split(",") if each]
    except ValueError:
        raise DataError(f"--{argument.name.replace('_', '-')} takes numbers; got {' '.join(given)!r}.") from None
