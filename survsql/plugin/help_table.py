"""The rows of `surv_help()`."""

import re
from collections.abc import Iterator
from typing import Any

from survsql.engine.macros import definitions, sql_folder
from survsql.verbs import all_verbs
from survsql.verbs.topics import by_topic

HELP_TYPE = (
    "STRUCT(macro VARCHAR, topic VARCHAR, help VARCHAR, required VARCHAR[], options VARCHAR[], "
    "option_help MAP(VARCHAR, VARCHAR))[]"
)
_DESCRIBED = re.compile(r"((?:^--.*\n)*)^CREATE OR REPLACE MACRO (surv_\w+)\(", re.MULTILINE)
_ABOUT_THE_CONNECTION = {
    "surv_help": "every macro, with its options",
    "surv_warnings": "the warnings of the last query that ran an estimator",
}


def help_rows() -> list[dict[str, Any]]:
    """`_surv_help`: a row for each public macro, by topic."""
    rows = []
    for topic, verbs in by_topic(all_verbs().values()).items():
        for verb in verbs:
            required, options = ([n for n, needed in verb.parameters.items() if needed == b] for b in (True, False))
            said = {each.name: each.help for each in verb.arguments}
            rows.append(_row(verb.macro, topic, verb.help, required, options, said))
    rows += _plain_macros()
    return rows + [_row(name, "The connection", said, [], [], {}) for name, said in _ABOUT_THE_CONNECTION.items()]


def _plain_macros() -> Iterator[dict[str, Any]]:
    """The macros of `sql/`. The help of each is the first sentence of the comment above it."""
    for path in sorted(sql_folder().glob("*.sql")):
        for comment, name in _DESCRIBED.findall(path.read_text(encoding="utf-8")):
            sentence = re.split(r"\.(?: |$)", " ".join(re.sub(r"(?m)^--", "", comment).split()))[0]
            listed = re.split(r"\)\s+AS\b", definitions()[name].partition("(")[2])[0]
            parameters = re.findall(r'(?:^|,)\s*"?([a-z]\w*)"?(\s*:=)?', listed)
            required, options = ([word for word, mark in parameters if bool(mark) == has] for has in (False, True))
            yield _row(name, "Without Python", sentence, required, options, {})


def _row(
    macro: str, topic: str, said: str, required: list[str], options: list[str], each: dict[str, str]
) -> dict[str, Any]:
    return {"macro": macro, "topic": topic, "help": said, "required": required, "options": options, "option_help": each}
