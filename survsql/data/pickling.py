"""A result's attributes without the connection, which a pickle cannot hold. Sources and spools pickle themselves."""

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.reading.copies import Copy, copy_of
from survsql.data.reading.sources import as_source
from survsql.data.reshaping.derived import LastingSession
from survsql.data.study import Study
from survsql.engine.database import own_cursor
from survsql.engine.session import Session


class _AnyConnection:
    """Stands for a connection that was needed only to make relations on."""


def packed(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes with each relation copied. Of one that a model was fitted to, only the used columns are."""
    state = dict(attributes)
    holders = {name: held for name, held in state.items() if is_dataclass(held) and hasattr(held, "study")}
    fitted = {id(held.study.source.data): name for name, held in holders.items() if isinstance(held.study, Study)}
    for name, value in attributes.items():
        if isinstance(value, DuckDBPyConnection):
            state[name] = _AnyConnection()
        elif isinstance(value, DuckDBPyRelation) and id(value) in fitted:
            holder = state[fitted[id(value)]]
            study = replace(holder.study, source=holder.study.source.detached())
            state[fitted[id(value)]], state[name] = replace(holder, study=study), study.source.data
        elif isinstance(value, DuckDBPyRelation):
            source = as_source(value)
            with Session(source.connection) as session:
                state[name] = copy_of(session, source.table(session), None, any_size=True)
    return state


def unpacked(state: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes again, on a connection of survsql's own."""
    attributes = dict(state)
    for name, value in state.items():
        if isinstance(value, _AnyConnection):
            attributes[name] = own_cursor()
        elif isinstance(value, Copy):
            with LastingSession() as session:
                attributes[name] = session.lasting(f"FROM {value.table(session)}")
    return attributes
