"""The command line's options."""

import argparse
import difflib
import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import survsql
from survsql.cli.figures import add_plot_options
from survsql.verbs import all_verbs, declared_verbs, find_verb
from survsql.verbs.signatures import Argument
from survsql.verbs.stored import FIT_HELP, METHOD_HELP, FitVerb, ModelVerb
from survsql.verbs.topics import COMMON, by_topic
from survsql.verbs.verb import Verb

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


_STORED = [
    Verb(name, said, ("load",), "")
    for name, said in {
        "fit": FIT_HELP,
        **{f"model-{method}": METHOD_HELP[method] for method in ("coefficients", "predict")},
        "model-...": "their tests, contrasts, residuals and so on; `survsql model --help` lists them all",
    }.items()
]


def _listing(topics: Mapping[str, Sequence[str]], said: Mapping[str, str]) -> str:
    width = max(map(len, said))
    return "".join(
        f"\n{topic}:\n" + "".join(f"  {name:{width}}  {said[name]}\n" for name in names)
        for topic, names in topics.items()
    )


class _Parser(argparse.ArgumentParser):
    """The parser of the first word. Its help lists the commands by topic."""

    def format_help(self) -> str:
        """Finding the `model-*` commands takes a moment, so they have a page of their own."""
        verbs = [*declared_verbs().values(), *_STORED]
        said = {verb.name: verb.help for verb in verbs} | _WITHOUT_MACROS
        topics = {topic: [verb.name for verb in listed] for topic, listed in by_topic(verbs).items()}
        listed = {"Common commands": list(COMMON), **topics, "Other commands": list(_WITHOUT_MACROS)}
        return super().format_help() + _listing(listed, said)

    def refuse_unknown(self, word: str) -> None:
        """Exit if a word is neither an option nor a command, and name the commands that are most like it."""
        if word and not word.startswith("-") and word not in _WITHOUT_MACROS and find_verb(word) is None:
            close = difflib.get_close_matches(word, [*all_verbs(), *_WITHOUT_MACROS])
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

    is_verb = only and not only.startswith("-") and only not in _WITHOUT_MACROS
    for verb in all_verbs().values() if only is None else filter(None, [find_verb(only)] if is_verb else []):
        command = add_command(verb.name, verb.help)
        if isinstance(verb, ModelVerb):
            _add_model_files(command, verb)
        elif verb.has_source:
            command.add_argument("files", metavar="FILE", nargs="+", help="data files, globs or folders")
        for argument in (argument for argument in verb.arguments if argument.name != "models"):
            _add_argument(command, argument)
        if verb.n_fitting or isinstance(verb, FitVerb):
            _add_saving(command, verb)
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


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The options of a command. With --model, one that would fit a model becomes the `model-*` that stands for it."""
    name = words[0] if words else ""
    if name in ("model", "model-..."):
        said = {verb.name: verb.help for verb in all_verbs().values() if isinstance(verb, FitVerb | ModelVerb)}
        print(_listing({"Stored models": list(said)}, said).strip())
        raise SystemExit(0)
    verb = declared_verbs().get(name)
    if verb and any(word.partition("=")[0] == "--model" for word in words) and "model" not in verb.parameters:
        stored = (other for other in all_verbs().values() if isinstance(other, ModelVerb))
        name = next((other.name for other in stored if name in other.stands_for), name)
    return build_parser(name).parse_args([name, *words[1:]] if words else [])


def _add_model_files(command: argparse.ArgumentParser, verb: ModelVerb) -> None:
    is_new = verb.source_name == "newdata"
    rows = "the rows to apply the model to" if is_new else "the rows that the model was fitted to, if they are needed"
    command.add_argument("files", metavar="FILE", nargs="*", help=rows)
    command.add_argument(
        "--model", "--models", dest="models", metavar="FILE", required=True, help=verb.arguments[0].help
    )
    if is_new:
        command.add_argument("--newdata", metavar="FILE", help="the same as FILE, as an option")


def _add_saving(command: argparse.ArgumentParser, verb: Verb) -> None:
    group = command.add_argument_group("stored models")
    group.add_argument("--save", metavar="FILE", help="also write the model, or each group's: .json or .parquet")
    if not isinstance(verb, FitVerb):
        said = "keep a long baseline hazard at these times only"
        group.add_argument("--save-times", metavar="X", nargs="+", type=float, help=said)
    if "model" not in verb.parameters:
        group.description = "With --model FILE in place of the model's own options, a saved model is used."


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
