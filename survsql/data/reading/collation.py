"""Text labels under a collation, such as NOCASE, which makes several spellings one label."""

from survsql.engine.quoting import literal, with_steps
from survsql.engine.session import Session
from survsql.errors import DataError

MOST_SPELLINGS = 10_000


def one_spelling(session: Session, table: str, sql: str, described: str) -> str:
    """SQL for a text label in which values that its collation calls equal have their first spelling in sort order.

    Grouping respects a collation but shows any of the spellings, and Arrow, NumPy and Polars know no collations.
    """
    probe = f"SELECT coalesce((SELECT {sql} FROM {table} LIMIT 0), 'é') IN ('É', 'e', 'e\u0301')"
    if not session.relation(probe).fetchall()[0][0]:
        return sql
    exact = f'({sql} COLLATE "C")'
    others = session.rows(
        with_steps(
            f"SELECT decode(spelling), decode(usual) FROM paired WHERE spelling <> usual\n"
            f"ORDER BY spelling ASC LIMIT {MOST_SPELLINGS + 1}",
            seen=f"SELECT DISTINCT {sql} AS label, encode({sql}) AS spelling FROM {table}",
            paired="SELECT spelling, min(spelling) OVER (PARTITION BY label) AS usual FROM seen",
        )
    )
    if len(others) > MOST_SPELLINGS:
        raise DataError(
            f"{described} has a collation, under which more than {MOST_SPELLINGS:,} spellings equal another. "
            "Give each label one spelling first, for example with lower()."
        )
    if not others:
        return exact
    spellings, usual = zip(*others, strict=True)
    place = f"list_position({literal([text.encode().hex().upper() for text in spellings])}, hex({sql}))"
    return f'(coalesce({literal(usual)}[{place}], {sql}) COLLATE "C")'
