"""The SQL of a verb's table macro.

A macro streams its rows into Python under a token, has Python run the estimator, and streams the answer back. The
token comes from a stream that DuckDB closes when the query ends, however it ends; that releases the rows. Where
Python can read the source's file itself, no rows are sent.
"""

from dataclasses import dataclass

from survsql.engine import settings
from survsql.engine.quoting import identifier, literal
from survsql.verbs.verb import Verb

COLUMN_KINDS = ("column", "columns")
MENTIONING_KINDS = ("formula", "expression")  # constants whose text names columns that must be sent
FORMULA_COLUMNS = "formula_columns"  # the payload's field for them
ANCHOR = "_surv_anchor"  # keeps that struct from being empty
_RESOURCES = (
    "concat_ws('|', current_setting('memory_limit'), current_setting('threads'), current_setting('temp_directory'))"
)
_NEVER_LABELS = ("time", "event", "entry", "weights", "sampling_weights", "offset", "where")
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


def echoed(verb: Verb) -> dict[str, str]:
    """The result columns that have an argument's type, by argument."""
    grouped = verb.by_group and any(argument.name == "group_by" for argument in verb.arguments)
    return {**({"group_by": "grp"} if grouped else {}), **verb.echoes}


def result_types(verb: Verb) -> dict[str, str]:
    """What Python sends back. A Python function has one result type, so echoed columns travel as text."""
    counts = {"n_dropped": "BIGINT"} if verb.has_source else {}
    return {**dict.fromkeys(echoed(verb).values(), "VARCHAR"), **verb.returns, **counts}


def fetch_function(verb: Verb) -> str:
    """The name of the function that returns this verb's rows."""
    return f"_{verb.macro}_row"


def helper_statements(link: Link) -> list[str]:
    """CREATE MACRO for `surv_warnings`, and for what the verbs' macros share."""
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
    ]
    return [f"CREATE OR REPLACE MACRO {definition}" for definition in definitions]


def macro_statement(verb: Verb, link: Link) -> str:
    """CREATE MACRO for a verb."""
    token_query, suffix = link.token_query, link.suffix
    parameters = ["source"] * verb.has_source
    parameters += [identifier(argument.name) for argument in verb.arguments if argument.required]
    parameters += [f"{identifier(argument.name)} := NULL" for argument in verb.arguments if not argument.required]
    constants = [argument.name for argument in verb.arguments if argument.kind not in (*COLUMN_KINDS, "table")]
    request = {
        "verb": literal(verb.name),
        "options": _struct({name: identifier(name) for name in constants} or {ANCHOR: "NULL"}),
        "context": "_surv_context()",
        "caller": "[current_connection_id(), current_query_id()]",
        "names": _table_names(verb),
    }
    steps = {"_surv_token": f"{token_query} LIMIT 1"}
    sent = ["0"]
    witnesses = "NULL"
    if verb.has_source:
        columns = [argument.name for argument in verb.arguments if argument.kind in COLUMN_KINDS]
        steps["_surv_source"] = "FROM _surv_table('source', source)"
        given = [identifier(name) for name in columns] or ["NULL"]
        described = f"DESCRIBE SELECT {', '.join([*given, *(f'[{name}]' for name in given)])} FROM _surv_source"
        request["described"] = f"(SELECT list(_surv_d.column_name) FROM ({described}) AS _surv_d)"
        request["collations"] = _collations(verb, columns)
        kept = {f"e{i}": f"any_value(_surv_r.{slot(name)}) FILTER (false)" for i, name in enumerate(echoed(verb))}
        steps["_surv_request"] = f"SELECT to_json({_struct(request)})::VARCHAR"
        steps["_surv_route"] = f"SELECT _surv_reads_file{suffix}((FROM _surv_request)) AS _surv_direct"
        steps["_surv_sent"] = (
            f"SELECT count({_send('source', '_surv_r', suffix)}) AS n, {_struct(kept or {'e': '0'})} AS types"
            f"\nFROM ({_payload(verb, columns)}) AS _surv_r"
        )
        sent.append("(SELECT _surv_sent.n FROM _surv_sent)")
        witnesses = "(SELECT _surv_sent.types FROM _surv_sent)"
    else:
        steps["_surv_request"] = f"SELECT to_json({_struct(request)})::VARCHAR"
    for name in (argument.name for argument in verb.arguments if argument.kind == "table"):
        rows = f"FROM _surv_table({literal(name)}, {identifier(name)})"
        sent.append(f"(SELECT count({_send(name, '_surv_t', suffix)}) FROM ({rows}) AS _surv_t)")
    steps["_surv_started"] = f"SELECT _surv_start{suffix}((FROM _surv_token), {' + '.join(sent)}, (FROM _surv_request))"
    # Python is asked again and again, so that DuckDB can cancel the query in between. A second stream of tokens drives
    # this, because every thread scans it, the caller's too, and only that thread hears Ctrl-C.
    length = f"SELECT max(_surv_wait{suffix}((FROM _surv_started), _surv_p.token)) FROM ({token_query}) AS _surv_p"
    steps["_surv_done"] = f"SELECT (FROM _surv_token) AS token, ({length}) AS n, {witnesses} AS types"
    columns_out = {name: f"_surv_out.found[{literal(name)}]" for name in result_types(verb)}
    for i, name in enumerate(echoed(verb).values()):
        text = columns_out[name]
        if name == "grp":  # Python labels an interval by its days
            length = f"to_microseconds((TRY_CAST({text} AS DOUBLE) * 864e8)::BIGINT)::VARCHAR"
            text = f"if(typeof(_surv_out.types.e{i}) = 'INTERVAL', coalesce({length}, {text}), {text})"
        # Inside a list, because an argument that was left out has the type NULL, to which nothing else is cast.
        columns_out[name] = f"cast_to_type([{text}], [_surv_out.types.e{i}])[1]"
    query = (
        "WITH "
        + ",\n".join(
            f"{name} AS {'NOT ' * (name == '_surv_source')}MATERIALIZED ({sql})" for name, sql in steps.items()
        )
        + f"\nSELECT {', '.join(f'{sql} AS {identifier(name)}' for name, sql in columns_out.items())}"
        + f"\nFROM (SELECT _surv_k.types, {fetch_function(verb)}{suffix}(_surv_k.token, _surv_k.i) AS found"
        + f"\n    FROM ({_ROW_NUMBERS}) AS _surv_k) AS _surv_out"
    )
    return f"CREATE OR REPLACE MACRO {verb.macro}({', '.join(parameters)}) AS TABLE\n{_without_unasked(verb, query)}"


def _without_unasked(verb: Verb, query: str) -> str:
    """The query, less the columns that come only with an option that was left out."""
    tests = [
        f"(_surv_n NOT IN {literal(names.split())} OR {identifier(option)} IS NOT NULL)"
        for option, names in verb.columns_with.items()
    ]
    return f"SELECT COLUMNS(lambda _surv_n: {' AND '.join(tests)}) FROM ({query})" if tests else query


def _table_names(verb: Verb) -> str:
    """What each table argument names. A table function gets a bare name as text, while DuckDB allows that."""
    tables = ["source"] * verb.has_source + [argument.name for argument in verb.arguments if argument.kind == "table"]
    return _struct({name: f"(FROM repeat({identifier(name)}, 1))" for name in tables} or {ANCHOR: "NULL"})


def _collations(verb: Verb, columns: list[str]) -> str:
    """The collation of each argument that may be a label, of its fields, and of the columns that a formula names."""
    labels = {slot(name): identifier(name) for name in columns if name not in _NEVER_LABELS}
    listed = [f"unnest({_struct(labels)}, recursive := true)"] * bool(labels)
    if mentioned := _mentioned(verb):
        listed.append(mentioned)
    if not listed:
        return _struct({ANCHOR: "NULL"})
    no_row = f"SELECT {', '.join(listed)} FROM (SELECT *, NULL AS {ANCHOR} FROM _surv_source) LIMIT 0"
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


def _mentioned(verb: Verb) -> str | None:
    """SQL that selects the anchor, and every column whose name one of the verb's formulas contains."""
    formulas = [f"coalesce({identifier(a.name)}::VARCHAR, '')" for a in verb.arguments if a.kind in MENTIONING_KINDS]
    if not formulas:
        return None
    # Quotes are left out of the comparison, because formulas and lists escape them.
    text, name = (f"translate(lower({sql}), '`\\''\"', '')" for sql in (" || ".join(formulas), "trim(_surv_c)"))
    return f"COLUMNS(lambda _surv_c: _surv_c = '{ANCHOR}' OR contains({text}, {name}))"


def _payload(verb: Verb, columns: list[str]) -> str:
    """The rows to send: each column argument's value, and the columns that its formulas may name."""
    listed = [f"{identifier(name)} AS {slot(name)}" for name in columns]
    inner = "_surv_nan_to_null(COLUMNS(*))"
    if mentioned := _mentioned(verb):
        inner += f", replace_type(struct_pack(*{mentioned}), NULL::VARIANT, NULL::VARCHAR) AS {FORMULA_COLUMNS}"
        listed.append(FORMULA_COLUMNS)
    source = f"SELECT {inner} FROM (SELECT *, NULL AS {ANCHOR} FROM _surv_source)"
    select = f"SELECT {', '.join(listed)} FROM ({source}), (FROM _surv_route WHERE NOT _surv_direct)"
    if not verb.counted:
        return select
    # DuckDB would merge rows that Python tells apart: under a default collation, and where a year is 360 days to
    # GROUP BY but 365.25 as a time. Each such row gets a key of its own.
    slots = [*map(slot, columns)]
    years = [f"(typeof({name}) = 'INTERVAL' AND year(TRY_CAST({name} AS INTERVAL)) <> 0)" for name in slots]
    apart = " OR ".join(["current_setting('default_collation') <> ''", *years])
    keys = [*slots, *[FORMULA_COLUMNS] * bool(mentioned), f"if({apart}, (random() * 9e18)::BIGINT, 0)"]
    return f"SELECT *, count(*) AS copies FROM ({select}) GROUP BY {', '.join(keys)}"
