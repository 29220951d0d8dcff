"""What a saved model keeps of its rows: the names of what was read from them, and a digest that recognises them."""

from dataclasses import dataclass
from typing import Any, cast, get_args

from survsql.data.fields import Field, Kind
from survsql.data.rows.model_rows import Fingerprint
from survsql.data.study import Study
from survsql.fitting.records import Record
from survsql.fitting.state import FitState

SAVED_ROWS = "saved rows"  # where a loaded model keeps them in its cache


@dataclass(frozen=True)
class SavedRows:
    """The `fields` have only what the user wrote, which must never be run. A model computed those in `derived`."""

    fields: tuple[Field, ...]
    derived: frozenset[str]
    fingerprint: Fingerprint


def saved_rows(fit: FitState) -> SavedRows | None:
    """The description of a fit's rows. There is none for a fit to the complete rows of a larger model."""
    if type(fit.study) is not Study or fit.fingerprint is None:
        return fit.cache.get(SAVED_ROWS)
    derived = frozenset(item.name for item in fit.study.fields if item.sql is not None)
    return SavedRows(fit.study.fields, derived, fit.fingerprint)


def rows_state(fit: FitState) -> dict[str, Any] | None:
    """What `restored_rows` needs."""
    if (rows := saved_rows(fit)) is None:
        return None
    fields = [
        {"name": f.name, "text": f.text, "kind": f.kind, "optional": f.optional, "derived": f.name in rows.derived}
        for f in rows.fields
    ]
    return {"fields": fields, "digest": [f"{part:016x}" for part in rows.fingerprint]}


def restored_rows(record: Record) -> SavedRows:
    """The description of the rows. A field's name becomes a name in SQL, so it may be nothing but a plain word."""
    fields, derived = [], set()
    for each in record.records("fields"):
        name, kind = each.text("name"), cast(Kind, each.text("kind", get_args(Kind)))
        each.require(name.isascii() and name.isidentifier(), "name", "a plain word")
        fields.append(Field(name, each.text("text"), kind, optional=each.flag("optional")))
        derived |= {name} if each.flag("derived") else set()
    digest = record.texts("digest")
    is_hex = all(len(part) == 16 and set(part) <= set("0123456789abcdef") for part in digest)
    record.require(len(digest) == 2 and is_hex, "digest", "two numbers of 16 hexadecimal digits")
    return SavedRows(tuple(fields), frozenset(derived), Fingerprint(*(int(part, 16) for part in digest)))
