"""A session's statements as one script for a user to read: a result's `sql`. It is never what survsql itself runs."""

from collections.abc import Iterator, Sequence

from survsql.engine.macros import sources_for
from survsql.engine.quoting import STEP_CLOSES, STEP_OPENS

# The steps with which most queries begin, in their order.
_READING = {
    "given": "The columns that were asked for. A row stands for `copies` identical ones.",
    "typed": "The same as numbers and labels.",
    "checked": "`fault` is the number of the first rule that a row breaks, or 0.",
    "cohort": "The rows that are analysed.",
}


def readable(statements: Sequence[str]) -> str:
    """The counting macros that are called, with their comments, and then the statements.

    The steps that read and check the rows are written as views, once, instead of at the head of each query.
    """
    script = ";\n\n".join(_with_views(statements)) + ";"
    return sources_for(script) + script


def _with_views(statements: Sequence[str]) -> Iterator[str]:
    defined: dict[str, str] = {}
    for statement in statements:
        steps, rest = _reading_steps(statement)
        for name, body in steps.items():
            if defined.get(name) != body:
                defined[name] = body
                yield f"-- {_READING[name]}\nCREATE OR REPLACE TEMP VIEW {name} AS\n{body}"
        yield rest


def _reading_steps(statement: str) -> tuple[dict[str, str], str]:
    """The reading steps of a statement that `with_steps` wrote, and the statement without them."""
    opening, steps = f"WITH given{STEP_OPENS}", {}
    if statement.count(opening) != 1:
        return {}, statement
    head, _, rest = statement.partition(opening)
    rest = f",\ngiven{STEP_OPENS}{rest}"
    for name in _READING:
        body, _, after = rest.removeprefix(start := f",\n{name}{STEP_OPENS}").partition(STEP_CLOSES)
        if not rest.startswith(start) or body.count("(") != body.count(")"):
            break
        steps[name], rest = body, after
    rest = f"WITH {rest[2:]}" if rest.startswith(",\n") else rest.lstrip("\n")
    return steps, head + rest.replace(STEP_OPENS, " AS (\n")
