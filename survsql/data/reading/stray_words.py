"""Telling numbers or dates that a stray word has made text from a true factor."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from survsql.engine.quoting import identifier, literal
from survsql.engine.session import Session
from survsql.errors import DataError

if TYPE_CHECKING:
    from survsql.data.cohort import Cohort

MOST_CODES = 20  # text that is all whole numbers is taken for codes, up to this many
_NUMBER = r"\s*[-+−]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*"
_DATE = r"\s*\d{1,4}[-/. ]?(\d\d?|[A-Za-z]{3,9})[-/. ]?\d{1,4}([ T].*)?"
_SUBSTAGE = r"\d\d?([A-Ea-e]\d?|\+)"  # 4a, 1B2, 3+
_AMOUNT = r"\s*([<>≤≥$€£]=? ?)?[-+]?\d[\d.,]* ?[%€]?\s*"  # <5, 12%, $30
_MARK = r"(?i)\s*(|[-.?*]+|#?n/?a|nan|null|missing|unknown)\s*"  # for no value
_REMEDY = (
    "Correct those values, or set them to NULL; for a file, list them in ss.read(path, missing=[...]) or --missing."
)


def refuse_numbers_as_factor(cohort: "Cohort", name: str, text: str, levels: Sequence[object]) -> None:
    """Refuse the factor `text`, which is the field `name`, if it is a bare column and half its values are numbers.

    A few whole numbers pass as codes, and so do substages such as 4a beside them, unless they are rare enough to be
    slips. Dropped rows count too: one of them may hold the word.
    """
    is_bare_text = cohort.types[name].id == "varchar" and not text.endswith(")")
    if not is_bare_text or not any(re.fullmatch(f"{_NUMBER}|{_AMOUNT}", str(level)) for level in levels):
        return
    counts = f"SELECT {name}, sum(copies)::BIGINT AS n FROM checked WHERE {name} IS NOT NULL GROUP BY ALL"
    seen = cohort.summarise("words", counts, [name])
    is_number = _matches(name, _NUMBER)
    is_code = f"{_matches(name, '[0-9]+')} OR {_matches(name, _SUBSTAGE)}"
    ((n_values, n_numbers, n_amounts, all_codes, n_rows, n_word_rows, words, example),) = cohort.session.rows(
        f"SELECT count(*) FILTER (NOT {_matches(name, _MARK)}), count(*) FILTER ({is_number}),\n"
        f"    count(*) FILTER ({_matches(name, _AMOUNT)}), bool_and({is_code}),\n"
        f"    sum(n), sum(n) FILTER (NOT {is_number}),\n"
        f"    min({name}, 6) FILTER (NOT {is_number}), max({name}) FILTER ({is_number}) FROM {seen}"
    )
    are_slips = bool(words) and n_word_rows < max(2, n_rows / 100)
    mostly_numbers = 2 * n_numbers >= n_values or 2 * n_amounts >= n_values > MOST_CODES or n_word_rows < n_rows / 10
    if not mostly_numbers or (all_codes and n_values <= MOST_CODES and not are_slips):
        return
    as_factor = f"If it is a factor, write C({text})."
    if words:
        raise DataError(
            f"formula: {text!r} holds numbers, but also text (values found: {_shown(words)}). {_REMEDY} {as_factor}"
        )
    raise DataError(
        f"formula: {text!r} holds numbers stored as text, such as {example!r}. To use it as a number, write "
        f"I({text}) or convert the column. {as_factor} If it is an id, use it as strata or cluster."
    )


def refuse_stray_words(session: Session, table: str, column: str, described: str) -> None:
    """Say which values keep a text column from being numbers or dates, if most of its first rows are."""
    name = identifier(column)
    kinds = [("numbers", _NUMBER, f"{name}::DOUBLE"), ("dates", _DATE, f"strptime({name}, '%Y-%m-%d')")]
    for what, pattern, conversion in kinds:
        fits = _matches(name, pattern)
        ((share,),) = session.rows(f"SELECT avg({fits}::INTEGER) FROM (SELECT {name} FROM {table} LIMIT 10000)")
        if share and share >= 0.5:
            words = session.rows(f"SELECT DISTINCT {name} FROM {table} WHERE NOT {fits} ORDER BY 1 ASC LIMIT 6")
            holds = f"{described}: {column!r} holds {what}"
            if words:
                raise DataError(f"{holds}, but also text (values found: {_shown([w for (w,) in words])}). {_REMEDY}")
            raise DataError(f"{holds} stored as text. Convert it, as in {conversion}.")


def _matches(sql: str, pattern: str) -> str:
    return f"regexp_full_match({sql}, {literal(pattern)})"


def _shown(words: Sequence[str]) -> str:
    return ", ".join(repr(word[:60]) for word in words)
