"""The command line's options."""

import argparse
import difflib
import functools
import json
from typing import Any

import survsql
from survsql.cli.figures import add_plot_options
from survsql.verbs import all_verbs
from survsql.verbs.signatures import Argument
from survsql.verbs.topics import COMMON, by_topic

_KINDS: dict[str, dict[str, Any]] = {
    "column": {"metavar": "COLUMN"},
    "columns": {"metavar": "COLUMN", "nargs": "+", "action": "extend"},
    "table": {"metavar": "FILE"},
    "texts": {"nargs": "+", "action": "extend"},
    "number": {"metavar": "X", "type": float},
    "numbers": {"metavar": "X", "nargs": "+", "action": "extend"},
    "mapping": {"metavar": "JSON", "type": json.loads},
    "integer": {"metavar": "N", "type": int},
    "flag": {"action": argparse.BooleanOptionalAction},
}


_WITHOUT_MACROS = {
    "sql": "run a query or a script, with the surv_* macros installed",
    "simulate": "write a simulated registry to Parquet",
}


class _Parser(argparse.ArgumentParser):
    """The parser of the first word. Its help lists the commands by topic."""

    def format_help(self) -> str:
        said = {name: verb.help for name, verb in all_verbs().items()} | _WITHOUT_MACROS
        topics = {topic: [verb.name for verb in verbs] for topic, verbs in by_topic(all_verbs().values()).items()}
        listed = {"Common commands": list(COMMON), **topics, "Other commands": list(_WITHOUT_MACROS)}
        width = max(map(len, said))
        sections = (
            f"\n{topic}:\n" + "".join(f"  {name:{width}}  {said[name]}\n" for name in names)
            for topic, names in listed.items()
        )
        return super().format_help() + "".join(sections)

    def refuse_unknown(self, word: str) -> None:
        """Exit if a word is neither an option nor a command, and name the commands that are most like it."""
        if word and not word.startswith("-") and word not in (known := [*all_verbs(), *_WITHOUT_MACROS]):
            close = difflib.get_close_matches(word, known)
            advice = f"Did you mean {' or '.join(close)}? " if close else ""
            self.error(f"invalid choice: there is no command {word!r}. {advice}`survsql --help` lists them all.")


@functools.cache
def build_parser(only: str | None = None) -> argparse.ArgumentParser:
    """The parser, with a command for each verb. Finding a verb's options takes time, so it may have `only` one."""
    parser = _Parser(prog="survsql", description="Survival analysis on files of any size.")
    parser.add_argument("--version", action="version", version=f"survsql {survsql.__version__}")
    commands = parser.add_subparsers(
        dest="command",
        metavar="COMMAND",
        required=True,
        parser_class=argparse.ArgumentParser,
        help="one of those below; `survsql COMMAND --help` lists its options",
    )

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, description=summary, allow_abbrev=False)

    for verb in (verb for verb in all_verbs().values() if only in (None, verb.name)):
        command = add_command(verb.name, verb.help)
        if verb.has_source:
            command.add_argument("files", metavar="FILE", nargs="+", help="data files, globs or folders")
        for argument in verb.arguments:
            _add_argument(command, argument)
        if verb.plot:
            add_plot_options(command, verb)
        _add_common(command)

    command = add_command("sql", _WITHOUT_MACROS["sql"])
    command.add_argument("query", metavar="QUERY", help="SQL, or a file of SQL statements, or - for standard input")
    command.add_argument("--database", metavar="FILE", help="a DuckDB database to open or create; default: in memory")
    command.add_argument(
        "--table", metavar="NAME=FILE", action="append", help="a name in the query for a file that survsql reads"
    )
    _add_common(command)

    command = add_command("simulate", _WITHOUT_MACROS["simulate"])
    where = command.add_mutually_exclusive_group(required=True)
    where.add_argument("file", metavar="FILE", nargs="?", help="where to write")
    where.add_argument("--output", metavar="FILE", help="the same, as an option")
    command.add_argument("--rows", metavar="N", type=int, default=1_000_000, help="patients (default 1000000)")
    command.add_argument("--seed", metavar="N", type=int, default=0, help="the same seed gives the same rows")
    command.add_argument("--population", metavar="FILE", help="also write the matching population's death rates")
    command.add_argument(
        "--partition-by", metavar="COLUMN", nargs="+", default=(), help="write a hive folder, by sex, stage or site"
    )
    parser.refuse_unknown(only or "")
    return parser


def _add_argument(command: argparse.ArgumentParser, argument: Argument) -> None:
    command.add_argument(
        "--" + argument.name.replace("_", "-"),
        required=argument.required,
        help=argument.help.replace("%", "%%"),
        **_KINDS.get(argument.kind, {}),
    )


def _add_common(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading files")
    order = group.add_mutually_exclusive_group()
    for name, day_first, meaning in (("--day-first", True, "5 March"), ("--month-first", False, "May 3")):
        order.add_argument(
            name, dest="day_first", action="store_const", const=day_first, help=f"05/03/2020 is {meaning}"
        )
    group.add_argument("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    group.add_argument(
        "--missing",
        metavar="TEXT",
        nargs="+",
        action="extend",
        help="cells that mean no value, in place of NA and so on",
    )
    group.add_argument("--encoding", metavar="NAME", help="if not UTF-8, UTF-16 or Windows-1252")
    group.add_argument(
        "--sheet", metavar="NAME", help="of an Excel workbook, or a data frame of an .RData file; default: the first"
    )
    group.add_argument("--value-labels", action="store_true", help="read Stata's and SPSS's labelled codes as factors")
    group.add_argument("--categories", action="store_true", help="use the order of levels that a Parquet file stores")
    group = command.add_argument_group("output and resources")
    group.add_argument(
        "--format", choices=("table", "csv", "json", "parquet"), help="default: by the output's suffix, or table"
    )
    group.add_argument("--output", metavar="FILE", help="write here instead of to standard output")
    group.add_argument("--memory-limit", metavar="SIZE", help="such as 1GB")
    group.add_argument("--threads", metavar="N", type=int, help="default: all cores")
    group.add_argument("--temp-directory", metavar="FOLDER", help="where rows spill beyond the limit")
