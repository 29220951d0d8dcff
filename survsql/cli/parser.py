"""The command line's options."""

import argparse
import functools
import json
from typing import Any

import survsql
from survsql.verbs import all_verbs
from survsql.verbs.signatures import Argument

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


@functools.cache
def build_parser(only: str | None = None) -> argparse.ArgumentParser:
    """The parser, with a command for each verb. Finding a verb's options takes time, so `only` one may get them."""
    parser = argparse.ArgumentParser(prog="survsql", description="Survival analysis on files of any size.")
    parser.add_argument("--version", action="version", version=f"survsql {survsql.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    for verb in sorted(all_verbs().values(), key=lambda verb: verb.name):
        command = add_command(verb.name, verb.help)
        if only not in (None, verb.name):
            continue
        if verb.has_source:
            command.add_argument("files", metavar="FILE", nargs="+", help="data files, globs or folders")
        for argument in verb.arguments:
            _add_argument(command, argument)
        if verb.plot:
            command.add_argument("--plot", metavar="FILE", help="write a figure: .png, .pdf or .svg")
        if verb.plot_kinds:
            command.add_argument("--plot-kind", metavar="KIND", help=f"what to draw: {', '.join(verb.plot_kinds)}")
        _add_common(command)

    command = add_command("sql", "run a query, with the surv_* macros installed")
    command.add_argument("query", metavar="QUERY")
    command.add_argument(
        "--table", metavar="NAME=FILE", action="append", help="a name in the query for a file that survsql reads"
    )
    _add_common(command)

    command = add_command("simulate", "write a simulated registry to Parquet")
    where = command.add_mutually_exclusive_group(required=True)
    where.add_argument("file", metavar="FILE", nargs="?", help="where to write")
    where.add_argument("--output", metavar="FILE", help="the same, as an option")
    command.add_argument("--rows", metavar="N", type=int, default=1_000_000, help="patients (default 1000000)")
    command.add_argument("--seed", metavar="N", type=int, default=0, help="the same seed gives the same rows")
    command.add_argument("--population", metavar="FILE", help="also write the matching population's death rates")
    command.add_argument(
        "--partition-by", metavar="COLUMN", nargs="+", default=(), help="write a hive folder, by sex, stage or site"
    )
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
