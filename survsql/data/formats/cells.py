"""What a cell of text spells, and how a column of such cells becomes numbers or dates. All of it is SQL."""

import enum
from collections.abc import Sequence

from survsql.engine.quoting import literal


class Spelling(enum.IntFlag):
    """The ways in which cells are written. A column's spelling is the union of its cells'."""

    WORD = enum.auto()
    CODE = enum.auto()  # digits that a number would not keep: 007, or more than 18 of them
    TRUTH = enum.auto()
    WHOLE = enum.auto()
    FLOATING = enum.auto()  # 1e5 and Inf, which say nothing about the decimal mark
    POINT = enum.auto()  # 1.5 and 1,234.5
    COMMA = enum.auto()  # 1,5 and 1.234,5
    POINT_OR_THOUSANDS = enum.auto()  # 1.234
    COMMA_OR_THOUSANDS = enum.auto()  # 1,234
    COMPACT_DATE = enum.auto()  # 20200305
    DATE = enum.auto()  # the year first, or the month by name
    DAY_FIRST = enum.auto()  # 25/03/2020
    MONTH_FIRST = enum.auto()  # 03/25/2020
    EITHER_FIRST = enum.auto()  # 05/03/2020
    SHORT_YEAR = enum.auto()  # 05/03/20
    CLOCK = enum.auto()  # a date with a time of day other than midnight
    UNTIDY = enum.auto()  # DuckDB's own conversion would refuse or misread it


S = Spelling
NUMBERS = S.WHOLE | S.FLOATING | S.POINT | S.COMMA | S.POINT_OR_THOUSANDS | S.COMMA_OR_THOUSANDS | S.COMPACT_DATE
DATES = S.DATE | S.DAY_FIRST | S.MONTH_FIRST | S.EITHER_FIRST | S.SHORT_YEAR
_DOUBTFUL = S.POINT_OR_THOUSANDS | S.COMMA_OR_THOUSANDS | S.EITHER_FIRST | S.SHORT_YEAR

BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff"
_EXPONENT = r"([eE][-+]?\d+)?"
_SPACER = "[ '\u2019\u00a0\u202f\u2009]"
_CLOCK = r"(?i)(?:,? +|T|:)(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?) ?(Z|UTC|[-+]\d\d(?::?\d\d)?)?$"
_CLOCKS = ["%H:%M:%S", "%H:%M", "%H:%M:%S.%n", "%I:%M:%S%p", "%I:%M%p"]
_NAMED_MONTHS = ["%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d%b%Y"]


def trimmed(raw: str, missing: Sequence[str]) -> str:
    """A cell without its padding, or NULL if it is empty or marks a missing value."""
    # Trimming by a set of characters is slow, and few cells need it.
    padded = f"least(unicode({raw}), unicode({raw}[-1])) <= 32 OR strlen({raw}) <> length({raw})"
    text = f"CASE WHEN {padded} THEN trim({raw}, {literal(BLANKS)}) ELSE {raw} END"
    return f"CASE WHEN {text} NOT IN ({', '.join(map(literal, ['', *missing]))}) THEN {text} END"


def spellings(cells: str, missing: Sequence[str]) -> str:
    """A query for each column's spelling, with an example, from one for distinct cells: `place` and `raw`."""

    def matches(pattern: str, text: str = "n") -> str:
        return f"regexp_full_match({text}, {literal(pattern)})"

    def parses(*formats: str) -> str:
        return f"try_strptime(d, {literal(formats)}) IS NOT NULL"

    numeric_date = matches(r"\d\d? \d\d? \d{4}", "d")
    day_first, month_first = parses("%d %m %Y"), parses("%m %d %Y")
    tests = [
        ("v IS NULL", S(0)),
        (f"{matches(r'(19|20)[0-9]{6}')} AND try_strptime(n, '%Y%m%d') IS NOT NULL", S.COMPACT_DATE),
        (matches(r"0\d+|\d{19,}"), S.CODE),
        (matches(r"[-+]?\d{1,18}"), S.WHOLE),
        (matches(r"[-+]?[1-9]\d{0,2}\.\d{3}"), S.POINT_OR_THOUSANDS),
        (matches(r"[-+]?[1-9]\d{0,2},\d{3}"), S.COMMA_OR_THOUSANDS),
        (matches(rf"[-+]?(\d+\.\d*|\.\d+){_EXPONENT}"), S.POINT),
        (matches(rf"[-+]?\d*,\d+{_EXPONENT}"), S.COMMA),
        (matches(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"), S.POINT | S.UNTIDY),
        (matches(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"), S.COMMA),
        (matches(rf"(?i)[-+]?(\d+{_EXPONENT}|inf|infinity)"), S.FLOATING),
        ("lower(v) IN ('true', 'false')", S.TRUTH),
        (f"{matches('[0-9]{4} [0-9]{1,2} [0-9]{1,2}', 'd')} AND {parses('%Y %m %d')}", S.DATE),
        (f"{numeric_date} AND {day_first} AND {month_first} AND split_part(d, ' ', 1) = split_part(d, ' ', 2)", S.DATE),
        (f"{numeric_date} AND {day_first} AND {month_first}", S.EITHER_FIRST),
        (f"{numeric_date} AND {day_first}", S.DAY_FIRST),
        (f"{numeric_date} AND {month_first}", S.MONTH_FIRST),
        (f"{matches('.*[A-Za-z] ?([0-9]+ )?[0-9]{4}', 'd')} AND {parses(*_NAMED_MONTHS)}", S.DATE),
        (matches(r"\d\d? \d\d? \d\d", "d"), S.SHORT_YEAR),
        (f"{matches('.*[A-Za-z] ?([0-9]+ )?[0-9]{2}', 'd')} AND {parses(*_NAMED_MONTHS)}", S.SHORT_YEAR),
    ]
    cases = " ".join(f"WHEN {test} THEN {int(spelling)}" for test, spelling in tests)
    iso = matches(r"\d{4}-\d\d-\d\d", "raw")
    return f"""
        SELECT place, bit_or(CASE
                WHEN kind & {int(DATES)} = 0 THEN kind | if(raw IS DISTINCT FROM n AND NOT marked, {int(S.UNTIDY)}, 0)
                WHEN {iso} THEN kind
                ELSE kind | {int(S.UNTIDY)} | coalesce(if({_seconds("v")} = 0, 0, {int(S.CLOCK)}), 0)
                    | if({_seconds("v")} IS NULL, {int(S.WORD)}, 0)
            END),
            arg_min(v, (kind & {int(_DOUBTFUL)} = 0, v))
        FROM (SELECT *, CASE {cases} ELSE {int(S.WORD)} END AS kind
            FROM (SELECT *, {_plain_number("v")} AS n, {_date_part("v")} AS d
                FROM (SELECT *, {trimmed("raw", missing)} AS v, list_contains({literal(["", *missing])}, raw) AS marked
                    FROM ({cells}) WHERE raw IS NOT NULL)))
        GROUP BY place"""


def quick_check(raw: str, spelling: Spelling) -> str | None:
    """A cheap test that one more cell would change nothing about how a column with this spelling is read."""
    if spelling == S.WHOLE:
        return f"TRY_CAST({raw} AS BIGINT)::VARCHAR = {raw} AND strlen({raw}) <= 18"
    if S.POINT in spelling and not spelling & ~(S.POINT | S.WHOLE | S.POINT_OR_THOUSANDS | S.FLOATING):
        return f"TRY_CAST({raw} AS DOUBLE) IS NOT NULL AND NOT contains({raw}, '_')"
    if S.COMMA in spelling and not spelling & ~(S.COMMA | S.WHOLE | S.COMMA_OR_THOUSANDS | S.FLOATING):
        return f"TRY_CAST(replace({raw}, ',', '.') AS DOUBLE) IS NOT NULL AND NOT regexp_matches({raw}, '[._]')"
    if spelling == S.DATE:
        return f"TRY_CAST({raw} AS DATE)::VARCHAR = {raw} AND strlen({raw}) = 10"
    return None


def as_number(text: str, decimal: str) -> str:
    """A trimmed cell with a decimal point and no thousands marks, still as text."""
    plain = _plain_number(text)
    return f"replace({plain}, ',', '')" if decimal == "." else f"replace(replace({plain}, '.', ''), ',', '.')"


def as_date(text: str, *, day_first: bool, clock: bool) -> str:
    """A trimmed cell as a DATE or, with `clock`, as a TIMESTAMP; one that names its time zone is put in UTC."""
    formats = ["%d %m %Y" if day_first else "%m %d %Y", "%Y %m %d", *_NAMED_MONTHS, "%Y%m%d"]
    day = f"strptime({_date_part(text)}, {literal(formats)})"
    return f"({day} + to_seconds({_seconds(text)} - {_zone_seconds(text)}))" if clock else f"{day}::DATE"


def _plain_number(text: str) -> str:
    """With an ASCII minus, and without spaces or apostrophes between the thousands."""
    signed = f"replace({text}, '\u2212', '-')"
    spaced = literal(rf"[-+]?[1-9]\d{{0,2}}({_SPACER}\d{{3}})+([.,]\d*)?")
    closed = f"regexp_replace({signed}, {literal(_SPACER)}, '', 'g')"
    return f"CASE WHEN regexp_full_match({signed}, {spaced}) THEN {closed} ELSE {signed} END"


def _date_part(text: str) -> str:
    """Without its time of day, and with one space between its parts."""
    return f"regexp_replace(regexp_replace({text}, {literal(_CLOCK)}, ''), '[-/., ]+', ' ', 'g')"


def _seconds(text: str) -> str:
    """Since midnight: 0 if no time is given, and NULL if it is not a time."""
    clock = f"replace(regexp_extract({text}, {literal(_CLOCK)}, 1), ' ', '')"
    return f"if({clock} = '', 0, epoch(try_strptime({clock}, {literal(_CLOCKS)})::TIME))"


def _zone_seconds(text: str) -> str:
    zone = f"rpad(replace(regexp_extract({text}, {literal(_CLOCK)}, 2), ':', ''), 5, '0')"
    size = f"({zone}[2:3]::INTEGER * 3600 + {zone}[4:5]::INTEGER * 60)"
    return f"CASE {zone}[1] WHEN '+' THEN {size} WHEN '-' THEN -{size} ELSE 0 END"
