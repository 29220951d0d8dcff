"""What a column means in a user's SQL expression where DuckDB does not know: its levels' order, and its time zone."""

import itertools
import re
from collections.abc import Mapping, Sequence

from duckdb.sqltypes import DuckDBPyType

from survsql.engine.quoting import literal
from survsql.errors import DataError

ZONED = ("timestamp with time zone", "timestamptz_ns")
_UNZONED = ("date", "timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns")

_TOKEN = re.compile(r"""(?:'(?:[^']|'')*'|"(?:[^"]|"")*"|--[^\n]*|/\*.*?\*/|\w+|[<>=!]+|\|\||::|\S)""", re.DOTALL)
_ORDERINGS = ("<", "<=", ">", ">=")
_BINDS_TIGHTER = ("||", "::", ".", "[", "collate")

# An expression that names a time zone or an offset from UTC says for itself what it means.
_NAMES_A_ZONE = re.compile(r"(?i)time\s*zone|timestamptz|\bnow\s*\(|current_time|:\d\d(\.\d+)? ?([-+]\d|[a-z])")
# With these alone, an expression compares instants or measures the time between them, and needs no calendar.
_TIMELESS = re.compile(
    r"abs|ceil|coalesce|date_?(diff|sub)|epoch(_\w+)?|extract|floor|greatest|if|ifnull|least|nullif|round"
    r"|and|or|not|case|when|then|else|from|in|'(epoch|(milli|micro)?seconds?|minutes?|hours?)'"
)


def levels_of(kind: DuckDBPyType) -> tuple[str, ...]:
    """An enum's levels in their order; none for any other type."""
    return tuple(kind.children[0][1]) if kind.id == "enum" else ()  # type: ignore[arg-type]


def enum_type(levels: Sequence[str]) -> str:
    """SQL for the type whose values are these levels, in this order."""
    return f"ENUM({', '.join(map(literal, levels))})"


def not_a_level(level: object, column: str, levels: Sequence[str]) -> str:
    """The sentences that refuse a level."""
    shown = ", ".join(levels[:20]) + ", ..." * (len(levels) > 20)
    return f"{level!r} is not a level of {column!r}. Its levels are {shown}."


def in_level_order(sql: str, types: Mapping[str, DuckDBPyType], described: str) -> str:
    """The expression, with `<`, `>` and BETWEEN comparing an enum with a level by their order, not alphabetically."""
    enums = {name.lower(): name for name, kind in types.items() if kind.id == "enum"}
    tokens = _tokens(sql) if enums else []
    words = ["", "", *(token[0].lower() for token in tokens), *[""] * 6]
    changes: dict[int, str] = {}
    for i, token in enumerate(tokens):
        if (column := enums.get(_name(token[0]))) is None:
            continue
        for places in _compared_with(words, i + 2):
            if all(words[place].startswith("'") for place in places):
                levels = levels_of(types[column])
                for j in (i, *(place - 2 for place in places)):
                    if j != i and (level := tokens[j][0][1:-1].replace("''", "'")) not in levels:
                        raise DataError(f"{described}: {not_a_level(level, column, levels)}")
                    changes[j] = f"CAST({tokens[j][0]} AS {enum_type(levels)})"
    return _changed(sql, tokens, changes)


def in_own_zones(sql: str, types: Mapping[str, DuckDBPyType], zones: Mapping[str, str], kind: DuckDBPyType) -> str:
    """The expression, whose type is `kind`, with its zoned timestamps read apart from the connection's zone.

    The time between instants is the time that elapsed. Anything that needs a calendar takes it from the column's own
    zone, if it has one.
    """
    zoned = {name.lower(): name for name, each in types.items() if each.id in ZONED}
    if not zoned or _NAMES_A_ZONE.search(sql):
        return sql
    tokens = _tokens(sql)
    words = [token[0].lower() for token in tokens]
    needs_calendar = kind.id in ZONED or any(each.id in _UNZONED for each in types.values())
    for word, after in itertools.pairwise([*words, ""]):
        is_call, is_text = after == "(" and word.isidentifier(), word.startswith("'")
        is_unit = word in ("date", "timestamp", "time", "varchar", "text", "interval") or after == "from"
        needs_calendar |= (is_call or is_text or is_unit) and _name(word) not in zoned and not _TIMELESS.fullmatch(word)
    chosen = {name: zones.get(column) if needs_calendar else "UTC" for name, column in zoned.items()}
    if None in chosen.values():
        return sql
    changes = {
        i: wall_clock(tokens[i][0], chosen[_name(word)] or "UTC")
        for i, word in enumerate(words)
        if _name(word) in chosen and words[i + 1 : i + 2] != ["("] and words[i - 1] not in ("::", "as", ".")
    }
    return _changed(sql, tokens, changes)


def wall_clock(sql: str, zone: str) -> str:
    """SQL for what a clock in this zone, such as 'Europe/Berlin' or '+02:00', shows at an instant."""
    sql = f"({sql})::TIMESTAMPTZ"  # from nanoseconds too
    if offset := re.fullmatch(r"([-+])(\d\d):?(\d\d)", zone):
        return f"(timezone('UTC', {sql}) {offset[1]} to_minutes({60 * int(offset[2]) + int(offset[3])}))"
    return f"timezone({literal(zone)}, {sql})"


def _compared_with(words: Sequence[str], i: int) -> list[tuple[int, ...]]:
    """The places of the single words that the word at `i` is compared with by order."""
    found: list[tuple[int, ...]] = []
    if words[i - 1] not in _BINDS_TIGHTER:
        if words[i + 1] in _ORDERINGS:
            found.append((i + 2,))
        start = i + 1 + (words[i + 1] == "not")
        if words[start] == "between" and words[start + 2] == "and":
            found.append((start + 1, start + 3))
    found = [places for places in found if words[places[-1] + 1] not in _BINDS_TIGHTER]
    if words[i - 1] in _ORDERINGS and words[i + 1] not in _BINDS_TIGHTER and words[i - 3] not in _BINDS_TIGHTER:
        found.append((i - 2,))
    return found


def _tokens(sql: str) -> list[re.Match[str]]:
    return [token for token in _TOKEN.finditer(sql) if not token[0].startswith(("--", "/*"))]


def _name(word: str) -> str:
    return (word[1:-1].replace('""', '"') if word.startswith('"') else word).lower()


def _changed(sql: str, tokens: Sequence[re.Match[str]], changes: Mapping[int, str]) -> str:
    for i in sorted(changes, reverse=True):
        sql = sql[: tokens[i].start()] + changes[i] + sql[tokens[i].end() :]
    return sql
