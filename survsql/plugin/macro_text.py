"""The SQL of a verb's table macro.

A macro streams its rows into Python under a token, has Python run the estimator, and streams the answer back. The
token comes from a stream that DuckDB closes when the query ends, however it ends; that releases the rows. Where
Python can read the source's file itself, no rows are sent.

Every connection creates every macro, and the cost of that is in parsing them. So a verb's own macro only hands its
arguments to a shared one, which evaluates them in named steps. The rest of the query is written when it is bound.
"""

import functools
import hashlib
import json
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

from survsql.engine import settings
from survsql.engine.quoting import identifier, literal
from survsql.verbs import all_verbs
from survsql.verbs.stored import ModelVerb
from survsql.verbs.verb import Verb

COLUMN_KINDS = ("column", "columns")
MENTIONING_KINDS = ("formula", "expression")  # constants whose text names columns that must be sent
FORMULA_COLUMNS = "formula_columns"  # the payload's field for them
OPTIONAL_SOURCE = "optional source"  # the role of a source that may be left out
ANCHOR = "_surv_anchor"  # keeps that struct from being empty
_RESOURCES = (
    "concat_ws('|', current_setting('memory_limit'), current_setting('threads'), current_setting('temp_directory'))"
)
_NEVER_LABELS = ("time", "event", "entry", "weights", "sampling_weights", "offset", "where")
_NOT_VALUES = "COLUMNS(lambda _surv_c: NOT starts_with(_surv_c, '_surv_v'))"
_EQUAL_UNDER = {"nocase.noaccent": "E", "nocase": "É", "noaccent": "e", "nfc": "e\u0301"}  # what equals é
# 0 to n - 1, in order, in two steps so that no list is as long as the answer.
_ROW_NUMBERS = (
    "SELECT _surv_j.token, _surv_j.types, unnest(range(_surv_j.i, least(_surv_j.i + 65536, _surv_j.n))) AS i "
    "FROM (SELECT *, unnest(range(0, _surv_done.n, 65536)) AS i FROM _surv_done) AS _surv_j"
)


@dataclass(frozen=True)
class Link:
    """How a connection's macros reach Python.

    `installation` is the number of what Python keeps for it, and `token_query` gives a new token. The names of its
    Python functions end in `suffix`.
    """

    installation: int
    token_query: str
    suffix: str = ""


class _Shape(NamedTuple):
    """How many column arguments and second tables a shared macro has room for."""

    n_columns: int
    n_tables: int

    @classmethod
    def of(cls, verb: Verb) -> "_Shape":
        return cls(len(names_of(verb, COLUMN_KINDS)) // 4 * 4 + 3, len(names_of(verb, ["table"])))

    @property
    def macro(self) -> str:
        return f"_surv_call_{self.n_columns}_{self.n_tables}"

    @property
    def columns(self) -> list[str]:
        return [f"_surv_c{i}" for i in range(self.n_columns)]

    @property
    def tables(self) -> list[str]:
        return [f"_surv_t{i}" for i in range(self.n_tables)]

    @property
    def signature(self) -> str:
        parameters = ["_surv_verb", "_surv_role", "_surv_named", "_surv_options", "_surv_formulas"]
        parameters += [f"{name}_role, {name}" for name in self.tables]
        return f"{self.macro}({', '.join([*parameters, *(f'{name} := NULL' for name in self.columns)])})"


def echoed(verb: Verb) -> dict[str, str]:
    """The result columns that have an argument's type, by argument."""
    grouped = verb.by_group and any(argument.name == "group_by" for argument in verb.arguments)
    return {**({"group_by": "grp"} if grouped else {}), **verb.echoes}


def result_types(verb: Verb) -> dict[str, str]:
    """What Python sends back. A Python function has one result type, so echoed columns travel as text."""
    counts = {"n_dropped": "BIGINT"} if verb.has_source else {}
    return {**dict.fromkeys(echoed(verb).values(), "VARCHAR"), **verb.returns, **counts}


def fetch_function(verb: Verb) -> str:
    """The name of the function that returns this verb's rows. Verbs whose columns have the same types share one."""
    return f"_surv_row_{hashlib.sha256(' '.join(fetched_types(verb).values()).encode()).hexdigest()[:8]}"


def fetched_columns(verb: Verb) -> dict[str, str]:
    """For each column of the result, the field in which that function returns it."""
    types = result_types(verb)
    return {name: f"f{i}" for i, name in enumerate(sorted(types, key=types.__getitem__))}


def fetched_types(verb: Verb) -> dict[str, str]:
    """The fields of the struct that the function returns."""
    return {f"f{i}": kind for i, kind in enumerate(sorted(result_types(verb).values()))}


def names_of(verb: Verb, kinds: Iterable[str]) -> list[str]:
    """The verb's arguments of these kinds."""
    return [argument.name for argument in verb.arguments if argument.kind in kinds]


def constant_names(verb: Verb) -> list[str]:
    """The arguments whose values a request lists, in that order."""
    return [argument.name for argument in verb.arguments if argument.kind not in (*COLUMN_KINDS, "table")]


def statements(link: Link) -> list[str]:
    """CREATE MACRO for every macro that calls Python, in the order in which to run them.

    DuckDB binds a new macro as far as it can, and with it those that it calls. So the shared macros are empty until
    the verbs' own have been created, which makes that several times quicker.
    """
    verbs = all_verbs().values()
    shapes = sorted(set(map(_Shape.of, verbs)))
    empty = [f"CREATE OR REPLACE MACRO {shape.signature} AS TABLE SELECT 0" for shape in shapes]
    shared = [f"CREATE OR REPLACE MACRO {_shared_macro(shape, link)}" for shape in shapes]
    return [*_helper_statements(link), *empty, *map(macro_statement, verbs), *shared]


def _helper_statements(link: Link) -> list[str]:
    """CREATE MACRO for `surv_warnings` and `surv_help`, and for what finds a table's rows."""
    context = {
        "installation": str(link.installation),
        "resources": _RESOURCES,
        "settings": settings.VALUES,
        "time_zone": "current_setting('TimeZone')",
        "search_path": "current_setting('file_search_path')",
        "home_directory": "current_setting('home_directory')",
        "may_read_files": "current_setting('enable_external_access') AND current_setting('disabled_filesystems') = ''",
    }
    asked = _struct({"role": "role_", "named": "named_", "context": "_surv_context()"})
    definitions = [
        f"_surv_context() AS {_struct(context)}",
        f"_surv_table(role_, named_) AS TABLE FROM query(_surv_read{link.suffix}(to_json({asked})::VARCHAR))",
        "surv_warnings() AS TABLE SELECT unnest("
        f"_surv_warnings{link.suffix}({link.installation}, current_connection_id()::BIGINT), recursive := true)",
        f"surv_help() AS TABLE SELECT unnest(_surv_help{link.suffix}(), max_depth := 2)",
    ]
    return [f"CREATE OR REPLACE MACRO {definition}" for definition in definitions]


@functools.cache
def macro_statement(verb: Verb) -> str:
    """CREATE MACRO for a verb. It is the same for every connection."""
    parameters = [identifier(name) + " := NULL" * (not required) for name, required in verb.parameters.items()]
    formulas = ", ".join(f"{identifier(name)}::VARCHAR" for name in names_of(verb, MENTIONING_KINDS))
    handed = [
        literal(verb.name),
        literal("source" if verb.parameters.get(verb.source_name) else OPTIONAL_SOURCE),
        verb.source_name if verb.has_source else "NULL",
        f"json_array({', '.join(map(identifier, constant_names(verb)))})",
        "NULL" if isinstance(verb, ModelVerb) else f"concat('', {formulas})" if formulas else "''",
        *(f"{literal(name)}, {identifier(name)}" for name in names_of(verb, ["table"])),
        *map(identifier, names_of(verb, COLUMN_KINDS)),
    ]
    query = f"{_asked_columns(verb)}FROM {_Shape.of(verb).macro}({', '.join(handed)})"
    return f"CREATE OR REPLACE MACRO {verb.macro}({', '.join(parameters)}) AS TABLE {query}"


def _shared_macro(shape: _Shape, link: Link) -> str:
    """The steps that depend on the user's arguments, and then the query that Python writes for the verb."""
    columns, tables = shape.columns, shape.tables
    # Quotes are left out of the comparison, because formulas and lists escape them. A stored model's formula is not
    # known yet, and is NULL here, so every column is kept.
    text, name = (f"translate(lower({sql}), '`\\''\"', '')" for sql in ("_surv_formulas", "trim(_surv_c)"))
    mentioned = f"COLUMNS(lambda _surv_c: _surv_c = '{ANCHOR}' OR coalesce(contains({text}, {name}), true))"
    packed = f"replace_type(struct_pack(*{mentioned}), NULL::VARIANT, NULL::VARCHAR) AS {FORMULA_COLUMNS}"
    anchored = f"(SELECT *, NULL AS {ANCHOR} FROM _surv_source)"
    values = ", ".join(f"{name} AS _surv_v{i}" for i, name in enumerate(columns))
    described = f"DESCRIBE SELECT {', '.join([*columns, *(f'[{name}]' for name in columns)])} FROM _surv_source"
    request = {
        "verb": "_surv_verb",
        "options": "_surv_options",
        # A table function gets a bare name as text, while DuckDB allows that.
        "names": f"json_array({', '.join(f'(FROM repeat({name}, 1))' for name in ['_surv_named', *tables])})",
        "described": f"(SELECT list(_surv_d.column_name) FROM ({described}) AS _surv_d)",
    }
    steps = {
        "_surv_source": "FROM _surv_table(_surv_role, _surv_named)",
        **{f"_surv_table_{i}": f"FROM _surv_table({name}_role, {name})" for i, name in enumerate(tables)},
        "_surv_asked": f"SELECT {_struct(request)}",
        "_surv_typed": f"SELECT {values}, {mentioned} FROM {anchored} LIMIT 0",
        "_surv_given": f"SELECT {values}, {FORMULA_COLUMNS} "
        f"FROM (SELECT _surv_nan_to_null(COLUMNS(*)), {packed} FROM {anchored})",
    }
    listed = ",\n".join(f"{name} AS NOT MATERIALIZED ({sql})" for name, sql in steps.items())
    rest = f"_surv_query{link.suffix}(_surv_verb, {', '.join(map(literal, astuple(link)))})"
    return (
        f"{shape.signature} AS TABLE\n"
        f"WITH _surv_token AS MATERIALIZED ({link.token_query} LIMIT 1),\n{listed}\nFROM query({rest})"
    )


@functools.lru_cache(256)
def verb_query(verb: Verb, link: Link) -> str:
    """The query that runs a verb, from the steps of its shared macro."""
    token_query, suffix = link.token_query, link.suffix
    request = {
        "asked": "(FROM _surv_asked)",
        "context": "_surv_context()",
        "caller": "[current_connection_id(), current_query_id()]",
    }
    request |= {"collations": _collations(verb)} if verb.has_source else {}
    steps = {"_surv_request": f"SELECT to_json({_struct(request)})::VARCHAR"}
    sent = ["0"]
    witnesses = "NULL"
    if verb.has_source:
        kept = {f"e{i}": _witness(name) for i, name in enumerate(echoed(verb))}
        steps["_surv_route"] = f"SELECT _surv_reads_file{suffix}((FROM _surv_request)) AS _surv_direct"
        steps["_surv_sent"] = (
            f"SELECT count({_send('source', '_surv_r', suffix)}) AS n, {_struct(kept or {'e': '0'})} AS types"
            f"\nFROM ({_payload(verb)}) AS _surv_r"
        )
        sent.append("(SELECT _surv_sent.n FROM _surv_sent)")
        witnesses = "(SELECT _surv_sent.types FROM _surv_sent)"
    for i, name in enumerate(names_of(verb, ["table"])):
        sent.append(f"(SELECT count({_send(name, '_surv_t', suffix)}) FROM _surv_table_{i} AS _surv_t)")
    steps["_surv_started"] = f"SELECT _surv_start{suffix}((FROM _surv_token), {' + '.join(sent)}, (FROM _surv_request))"
    # Python is asked again and again, so that DuckDB can cancel the query in between. A second stream of tokens drives
    # this, because every thread scans it, the caller's too, and only that thread hears Ctrl-C.
    length = f"SELECT max(_surv_wait{suffix}((FROM _surv_started), _surv_p.token)) FROM ({token_query}) AS _surv_p"
    steps["_surv_done"] = f"SELECT (FROM _surv_token) AS token, ({length}) AS n, {witnesses} AS types"
    fields = fetched_columns(verb)
    columns_out = {name: f"_surv_out.found[{literal(fields[name])}]" for name in result_types(verb)}
    for i, name in enumerate(echoed(verb).values()):
        text = columns_out[name]
        if name in ("grp", "model_grp"):  # Python labels an interval by its days
            length = f"to_microseconds((TRY_CAST({text} AS DOUBLE) * 864e8)::BIGINT)::VARCHAR"
            text = f"if(typeof(_surv_out.types.e{i}) = 'INTERVAL', coalesce({length}, {text}), {text})"
        # Inside a list, because an argument that was left out has the type NULL, to which nothing else is cast.
        columns_out[name] = f"cast_to_type([{text}], [_surv_out.types.e{i}])[1]"
    return (
        "WITH "
        + ",\n".join(f"{name} AS MATERIALIZED ({sql})" for name, sql in steps.items())
        + f"\nSELECT {', '.join(f'{sql} AS {identifier(name)}' for name, sql in columns_out.items())}"
        + f"\nFROM (SELECT _surv_k.types, {fetch_function(verb)}{suffix}(_surv_k.token, _surv_k.i) AS found"
        + f"\n    FROM ({_ROW_NUMBERS}) AS _surv_k) AS _surv_out"
    )


def _witness(argument: str) -> str:
    """A NULL that has the type of an argument or, for a table of models, of its groups."""
    if argument == "models":
        # Where the table has no grp, the outer one is found: the groups then come from the models' text.
        return "(SELECT (SELECT grp FROM _surv_table_0 LIMIT 0) FROM (SELECT NULL::VARCHAR AS grp))"
    return f"any_value(_surv_r.{slot(argument)}) FILTER (false)"


def _asked_columns(verb: Verb) -> str:
    """A SELECT clause without the columns that come only with an option that was left out, if there are any."""
    tests = [
        f"(_surv_n NOT IN {literal(names.split())} OR {identifier(option)} IS NOT NULL)"
        for option, names in verb.columns_with.items()
    ]
    return f"SELECT COLUMNS(lambda _surv_n: {' AND '.join(tests)}) " if tests else ""


def _values(verb: Verb) -> dict[str, str]:
    """For each column argument, the column in which the shared macro gives its value."""
    return {name: f"_surv_v{i}" for i, name in enumerate(names_of(verb, COLUMN_KINDS))}


def _collations(verb: Verb) -> str:
    """The collation of each argument that may be a label, of its fields, and of the columns that a formula names."""
    labels = {slot(name): value for name, value in _values(verb).items() if name not in _NEVER_LABELS}
    listed = [f"unnest({_struct(labels)}, recursive := true)"] * bool(labels)
    no_row = f"SELECT {', '.join([*listed, _NOT_VALUES])} FROM _surv_typed"
    # Arrow does not carry a collation, and SQL does not name it; but it shows in what it takes for equal.
    cases = " ".join(f"WHEN {literal(twin)} THEN {literal(name)}" for name, twin in _EQUAL_UNDER.items())
    probe = f"CASE coalesce(COLUMNS(*)::VARCHAR, 'é') {cases} END"
    found = f"SELECT {probe} FROM (VALUES (0)) AS _surv_v(_surv_one) LEFT JOIN ({no_row}) ON true"
    return f"(SELECT _surv_c FROM ({found}) AS _surv_c)"


def _send(name: str, row: str, suffix: str) -> str:
    inbox = f"(SELECT _surv_open{suffix}(_surv_token.token, {literal(name)}, {_RESOURCES}) FROM _surv_token)"
    return f"_surv_send{suffix}({_struct({'inbox': inbox, 'row': row})})"


def slot(name: str) -> str:
    """The payload's field for a column argument; it must not be the name of a macro parameter."""
    return f"_{name}"


def _struct(fields: dict[str, str]) -> str:
    return "{" + ", ".join(f"{literal(name)}: {sql}" for name, sql in fields.items()) + "}"


def _payload(verb: Verb) -> str:
    """The rows to send: each column argument's value, and the columns that its formulas may name."""
    columns, mentioned = _values(verb), isinstance(verb, ModelVerb) or bool(names_of(verb, MENTIONING_KINDS))
    listed = [f"{value} AS {slot(name)}" for name, value in columns.items()] + [FORMULA_COLUMNS] * mentioned
    select = f"SELECT {', '.join(listed)} FROM _surv_given, (FROM _surv_route WHERE NOT _surv_direct)"
    if not verb.counted:
        return select
    # DuckDB would merge rows that Python tells apart: under a default collation, and where a year is 360 days to
    # GROUP BY but 365.25 as a time. Each such row gets a key of its own.
    slots = [*map(slot, columns)]
    years = [f"(typeof({name}) = 'INTERVAL' AND year(TRY_CAST({name} AS INTERVAL)) <> 0)" for name in slots]
    apart = " OR ".join(["current_setting('default_collation') <> ''", *years])
    keys = [*slots, *[FORMULA_COLUMNS] * mentioned, f"if({apart}, (random() * 9e18)::BIGINT, 0)"]
    return f"SELECT *, count(*) AS copies FROM ({select}) GROUP BY {', '.join(keys)}"


def read_request(text: str) -> dict[str, Any]:
    """What a macro tells Python of a call, with its `options` and the `names` of its tables by argument."""
    request: dict[str, Any] = json.loads(text)
    asked: dict[str, Any] = request.pop("asked")
    verb = all_verbs()[asked["verb"]]
    options = dict(zip(constant_names(verb), asked["options"], strict=True))
    names = dict(zip(["source", *names_of(verb, ["table"])], asked["names"], strict=True))
    return request | asked | {"options": options, "names": names}
