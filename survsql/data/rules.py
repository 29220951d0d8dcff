"""The data conventions: how each kind of field is read, and which rows are dropped or refused."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from duckdb.sqltypes import DuckDBPyType

from survsql.data.fields import Field
from survsql.data.types import is_numeric, is_text
from survsql.engine.quoting import is_nan, literal
from survsql.errors import DataError, count_of, warn


@dataclass(frozen=True)
class Rule:
    """A condition on a row, in SQL over the field names (and `raw_<name>` for the values as given).

    With no `remedy`, matching rows are dropped and counted under `problem`. With one, they are an error that shows
    `example`. `if_censored` is added to the warning when every row that the rule drops is censored.
    """

    condition: str
    problem: str
    remedy: str | None = None
    example: str = "NULL"
    if_censored: str = ""


@dataclass(frozen=True)
class Tally:
    """How many rows were used, and how many were dropped for each reason."""

    n: float
    n_events: float
    dropped: Mapping[str, int] = field(default_factory=dict)
    has_events: bool = True  # False where no events were read, as in new rows to predict for

    def __post_init__(self) -> None:
        for name in ("n", "n_events"):
            value = float(getattr(self, name))
            object.__setattr__(self, name, int(value) if value.is_integer() else value)


@dataclass(frozen=True)
class Finding:
    """The rows that matched one rule, or none of them."""

    rule: Rule | None
    n_rows: int
    weight: float
    event_weight: float
    n_censored_rows: int
    examples: Sequence[str]


def typed(item: Field, kind: DuckDBPyType, time_decimals: int | None) -> str:
    """SQL that reads `raw_<name>` as its kind requires."""
    raw = f"raw_{item.name}"
    if item.kind in ("label", "carried"):
        return raw
    if not (is_numeric(kind) or is_text(kind) or kind.id in ("interval", "null", '"null"')):
        hint = " Subtract the origin, as in 'exit_date - start_date'." if kind.id.startswith(("date", "time")) else ""
        raise DataError(f"{item.described} has the type {kind}, which is not a number.{hint}")
    if item.kind == "event":
        return f"{raw}::DOUBLE" if is_numeric(kind) else f"_surv_event({raw})"
    if item.kind == "time":
        if kind.id == "boolean":
            raise DataError(f"{item.described} is true or false, not a duration. Are time and event swapped?")
        return f"{raw}::DOUBLE" if is_whole(kind) else f"_surv_time({raw}, {literal(time_decimals)})"
    if kind.id == "interval":
        return f"epoch({raw}) / 86400"
    if kind.id == "float" and item.sql is None and item.name != "offset_term" and item.kind == "number":
        return f"{raw}::VARCHAR::DOUBLE"  # by its digits, so that it meets the break or the limit that it equals
    return f"{raw}::DOUBLE" if is_numeric(kind) else f"TRY_CAST({raw}::VARCHAR AS DOUBLE)"


def rules_for(fields: Sequence[Field], types: Mapping[str, DuckDBPyType]) -> list[Rule]:
    """The standard rules for these fields."""
    rules = [rule for item in fields for rule in _field_rules(item, types[item.name])]
    named = {item.name: item for item in fields}
    if "entry" in named and "time" in named:
        rules += [
            Rule(
                "entry > time AND isfinite(entry)",
                f"{named['entry'].described} is after {named['time'].described}",
                "Check that both are on the same clock, and not swapped.",
                "raw_entry::VARCHAR || ' > ' || raw_time::VARCHAR",
            ),
            Rule("entry = time", "entry equal to exit"),
        ]
    return rules


def _field_rules(item: Field, kind: DuckDBPyType) -> Iterator[Rule]:
    name, raw, what = item.name, f"raw_{item.name}", item.described
    if item.kind == "carried":
        return
    if not item.optional:
        plain = item.kind == "label" or is_whole(kind)
        condition = _missing(raw, kind) if plain else f"{name} IS NULL OR {is_nan(name)}"
        yield Rule(condition, f"missing {item.text}", if_censored=_GIVE_LAST_FOLLOW_UP if name == "time" else "")
    if item.kind == "label":
        return
    if item.kind == "event":
        example = f"{item.text} = 2" if item.text.isidentifier() and is_numeric(kind) else "status = 2"
        example = f"{item.text} = 'dead'" if item.text.isidentifier() and is_text(kind) else example
        remedy = f"An event is a boolean or 0/1. Say which code is the event with an expression such as {example}."
        if item.role == "treatment":
            remedy = "Say who was treated with an expression such as arm = 'drug'."
        condition = f"{name} <> 0 AND {name} <> 1 AND NOT {is_nan(name)}"
        if kind.id != "boolean":
            yield Rule(condition, f"{what} has other codes than 0 and 1", remedy, raw)
        return
    if is_text(kind):
        remedy = "Correct those values, or set them to NULL."
        yield Rule(f"{raw} IS NOT NULL AND {name} IS NULL", f"{what} is not a number", remedy, raw)
    if not is_whole(kind):
        remedy = "Correct or filter out those rows. The logarithm of zero or less, and division by zero, end here too."
        yield Rule(f"isinf({name})", f"{what} is infinite", remedy if item.kind == "number" else _FILTER, raw)
    if item.kind == "time":
        yield Rule(f"{name} < 0", f"{what} is negative", f"Look for swapped dates. {_FILTER}", raw)
    if item.kind == "weight":
        yield Rule(f"{name} < 0", f"{what} is negative", _FILTER, raw)
        yield Rule(f"{name} = 0", f"zero {item.text}")


_FILTER = "Correct or filter out those rows."
_GIVE_LAST_FOLLOW_UP = "was censored, which biases the curve: give them their last follow-up."


def is_whole(kind: DuckDBPyType) -> bool:
    """Whether a type holds only whole numbers."""
    return kind.id == "boolean" or kind.id.endswith(("int", "integer"))


def _missing(sql: str, kind: DuckDBPyType) -> str:
    if kind.id in ("float", "double"):
        return f"{sql} IS NULL OR {is_nan(sql)}"
    if kind.id in ("struct", "tuple"):
        members = [_missing(f"struct_extract_at({sql}, {i})", part) for i, (_, part) in enumerate(kind.children, 1)]  # type: ignore[arg-type]
        return " OR ".join(members)
    return f"_surv_label_missing({sql})" if kind.id in ("list", "array") else f"{sql} IS NULL"


def first_match(numbered: Sequence[tuple[int, Rule]]) -> str:
    """SQL for the number of the first rule that a row matches, or 0."""
    cases = "".join(f"\n    WHEN {rule.condition} THEN {number}" for number, rule in numbered)
    return f"CASE{cases}\n    ELSE 0 END" if cases else "0"


def judge(findings: Sequence[Finding]) -> Tally:
    """Raise for the first rule that is an error, warn once about dropped rows, and count what is left."""
    for found in findings:
        if found.rule and found.rule.remedy:
            rows, examples = count_of(found.n_rows, "row"), ", ".join(found.examples)
            raise DataError(f"{found.rule.problem} in {rows} (values found: {examples}). {found.rule.remedy}")
    lost = [found for found in findings if found.rule]
    dropped: dict[str, int] = {}
    for found in lost:
        assert found.rule
        dropped[found.rule.problem] = dropped.get(found.rule.problem, 0) + found.n_rows
    reasons = "; ".join(f"{count:,} with {problem}" for problem, count in dropped.items())
    kept = next((found for found in findings if found.rule is None), None)
    if kept is None:
        detail = f"all {count_of(sum(dropped.values()), 'row')} were dropped ({reasons})" if lost else "it has 0 rows"
        raise DataError(f"The cohort is empty: {detail}. Check the source and its filters.")
    if lost:
        total = sum(dropped.values())
        message = f"Dropped {total:,} of {count_of(total + kept.n_rows, 'row')}: {reasons}."
        for found in lost:
            if found.rule and found.rule.if_censored and found.n_censored_rows == found.n_rows:
                which = "dropped row" if len(lost) == 1 else f"row with {found.rule.problem}"
                message += f" Every {which} {found.rule.if_censored}"
        warn(message)
    return Tally(kept.weight, kept.event_weight, dropped)
