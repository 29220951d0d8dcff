"""The Python functions that a `surv_*` macro calls, and what they keep for each call."""

import bisect
import glob
import itertools
import json
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from survsql.engine import tuning
from survsql.engine.budget import Budget
from survsql.engine.quoting import literal
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.fitting.saving import is_model_file
from survsql.plugin.direct import is_direct
from survsql.plugin.installation import Installation, inner_resources
from survsql.plugin.job import TOKEN, Job
from survsql.plugin.macro_text import MENTIONING_KINDS, OPTIONAL_SOURCE, Link, read_request, verb_query
from survsql.plugin.payload import as_written
from survsql.plugin.reader import local_paths
from survsql.verbs import all_verbs

_PATIENCE = 0.05  # seconds for which DuckDB is kept waiting at a time
_MOST_UNUSED = 4_096
_CORRELATED = (
    "A surv_* macro cannot run inside a subquery or a lateral join that refers to an outer table, because DuckDB would "
    "run it again for each outer row. To look up its rows, name them first: WITH k AS (FROM surv_km(...)). Its "
    "options must be constants: for several values, use group_by, or join several calls by UNION ALL."
)
_tokens = itertools.count(1)

# A call lives exactly as long as DuckDB keeps its token's stream open.
open_calls: "weakref.WeakValueDictionary[int, Call]" = weakref.WeakValueDictionary()
_inboxes: "weakref.WeakValueDictionary[int, _Inbox]" = weakref.WeakValueDictionary()


class _Inbox:
    """The rows of a call's source, or of a table argument. DuckDB sends a few thousand at a time."""

    def __init__(self, budget: Budget) -> None:
        self._spool = Spool(budget)
        self._waiting: list[pa.StructArray] = []
        self._size = 0
        self._lock = threading.Lock()

    def receive(self, rows: pa.StructArray) -> None:
        with self._lock:
            self._waiting.append(rows)
            self._size += len(rows) * rows.type.num_fields
            full = self._take() if self._size >= tuning.BLOCK_VALUES // 2 else []
        self._keep(full)

    def finish(self) -> Spool:
        self._keep(self._take())
        return self._spool

    def _take(self) -> list[pa.StructArray]:
        waiting, self._waiting, self._size = self._waiting, [], 0
        return waiting

    def _keep(self, parts: list[pa.StructArray]) -> None:
        if parts:
            self._spool.append(pa.RecordBatch.from_struct_array(pa.concat_arrays(parts)))


class Call:
    """One use of a macro in one query. When it goes, its job is cancelled."""

    def __init__(self) -> None:
        self.inboxes: dict[str, _Inbox] = {}
        self.unused = 0  # batches of its token read since one was last used
        self.ended = False
        self._job: Job | None = None
        self._answer: Spool | None = None
        self._ends: list[int] = []
        self._current: tuple[int, pa.StructArray] | None = None

    def start(self, request: dict[str, Any]) -> None:
        """Start the estimator on the rows received."""
        if self._job is not None:
            raise DataError(_CORRELATED)
        self._job = Job(
            request, {name: rows for name, inbox in self.inboxes.items() if (rows := inbox.finish()).n_rows}
        )
        weakref.finalize(self, self._job.cancel)
        self._job.start()

    def wait(self) -> int | BaseException | None:
        """The number of rows in the answer, or what went wrong; None if it is not ready in a moment."""
        assert self._job is not None
        self._job.join(_PATIENCE)
        if not isinstance(outcome := self._job.outcome, Spool):
            return outcome
        self._answer, self._ends = outcome, list(itertools.accumulate(outcome.lengths))
        return outcome.n_rows

    def rows(self, numbers: pa.Array) -> pa.Array:
        """Consecutive rows of the answer."""
        assert self._job is not None and self._answer is not None
        start, wanted, parts = numbers[0].as_py(), len(numbers), []
        if numbers[-1].as_py() != start + wanted - 1:
            return pa.concat_arrays([self.rows(numbers[i : i + 1]) for i in range(wanted)])
        while wanted:
            index = bisect.bisect_right(self._ends, start)
            current = self._current
            if current is None or current[0] != index:
                current = self._current = (index, self._job.completed(self._answer.batch(index)))
            parts.append(current[1].slice(start - (self._ends[index] - len(current[1])), wanted))
            start, wanted = start + len(parts[-1]), wanted - len(parts[-1])
        return parts[0] if len(parts) == 1 else pa.concat_arrays(parts)


class Tokens:
    """An Arrow source. Each scan of it opens a new `Call`, and repeats its token for as long as it is read."""

    def __arrow_c_schema__(self) -> Any:
        return TOKEN.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        token, call = next(_tokens), Call()
        open_calls[token] = call
        batch = pa.record_batch([[token] * 2048], schema=TOKEN)
        return pa.RecordBatchReader.from_batches(TOKEN, _repeated(batch, call)).__arrow_c_stream__()


def _repeated(batch: pa.RecordBatch, call: Call) -> Iterator[pa.RecordBatch]:
    """DuckDB closes a stream that ends, so this one goes on; but never far ahead of its use, whatever the plan."""
    while not call.ended:
        call.unused += 1
        if call.unused > _MOST_UNUSED:
            raise DataError(_CORRELATED)
        yield batch


def read(asked: str) -> str:
    """`_surv_read`: the query for a table argument's rows. DuckDB calls it while binding, and more than once."""
    role, named, context = (json.loads(asked)[key] for key in ("role", "named", "context"))
    if role == "models" and not isinstance(named, str | list):
        return "FROM _surv_token"  # it is refused for having no models
    if named is None and role != "source":
        return "FROM _surv_token"
    if not (isinstance(named, str) or (isinstance(named, list) and named and all(isinstance(n, str) for n in named))):
        raise DataError(f"{role} must be the name of a table or a file, or a list of names; got {named!r}.")
    if role == "models" and (saved := _saved_models(named, context)):
        return f"SELECT NULL::VARCHAR AS grp, {saved}"
    if reading := Installation.of(context["installation"]).reading(named, context):
        is_sent = role in ("source", OPTIONAL_SOURCE, "models")  # Python reads a second table's files itself
        return reading.sql if is_sent else "FROM _surv_token"
    is_word = isinstance(named, str) and named.isidentifier()
    return f"FROM {'query_table' if is_word else '_surv_rows'}({literal(named)})"


def _saved_models(named: str | list[str], context: dict[str, Any]) -> str | None:
    """The rest of a query for the column `model`, if an argument is a saved model's text, or names files of them."""
    if isinstance(named, str) and named.lstrip().startswith("{"):
        return f"{literal(named)} AS model"
    paths = [path for name in local_paths(named, context) or () for path in sorted(glob.glob(name)) or [name]]
    if not paths or not all(map(is_model_file, paths)):
        return None
    return f"content AS model FROM read_text({literal([glob.escape(path) for path in paths])})"


def query(verb: str, installation: int, token_query: str, suffix: str) -> str:
    """`_surv_query`: the query that runs a verb. DuckDB calls it while binding."""
    return verb_query(all_verbs()[verb], Link(installation, token_query, suffix))


def reads_file(asked: str) -> bool:
    """`_surv_reads_file`: whether Python will read the source itself. First it refuses columns that cannot be read."""
    request = read_request(asked)
    verb, context, written = all_verbs()[request["verb"]], request["context"], as_written(request["described"])
    if reading := Installation.of(context["installation"]).reading(request["names"]["source"], context):
        given = [request["options"][argument.name] for argument in verb.arguments if argument.kind in MENTIONING_KINDS]
        formulas = [str(text) for value in given if value for text in (value if isinstance(value, list) else [value])]
        reading.refuse_unusable(written, formulas)
    return is_direct(verb, reading, written)


def latest_warnings(installation: int, connection: int) -> list[dict[str, str]]:
    """`_surv_warnings`: the rows of `surv_warnings()`."""
    return Installation.of(installation).latest_warnings(connection)


def open_inbox(token: int, name: str, resources: str) -> int:
    """`_surv_open`: make a call ready for rows, and return the number to send them under."""
    number, inbox = next(_tokens), _Inbox(Budget(*inner_resources(resources)))
    _inboxes[number] = _call(token).inboxes[name] = inbox
    return number


def send(parcels: pa.ChunkedArray) -> pa.Array:
    """`_surv_send`: keep rows. Each argument of a Python function is costly, so the inbox's number comes with them."""
    for chunk in parcels.chunks:
        _inboxes[chunk.field(0)[0].as_py()].receive(chunk.field(1))
    return pa.nulls(len(parcels), pa.bool_())


def start(token: int, sent: int, request: str) -> int:
    """`_surv_start`: start a call, and return its token. `sent` is there to make DuckDB send every row first."""
    _call(token).start(read_request(request))
    return token


def wait(token: pa.ChunkedArray, driver: pa.ChunkedArray) -> pa.Array:
    """`_surv_wait`: the number of rows in a call's answer, or NULL until it is ready. Then the driving stream ends."""
    found = _call(token[0].as_py()).wait()
    _mark_used(driver[0].as_py(), ended=found is not None)
    if isinstance(found, BaseException):
        raise found
    return pa.repeat(pa.scalar(found, pa.int64()), len(token))


def fetch(token: pa.ChunkedArray, numbers: pa.ChunkedArray) -> pa.Array:
    """`_surv_row_<types>`: rows of a call's answer."""
    return _call(token[0].as_py()).rows(numbers.combine_chunks())


def _mark_used(token: int, *, ended: bool) -> None:
    """A function of its own, so that the traceback of an error in `wait` does not keep the call alive."""
    if (call := open_calls.get(token)) is not None:
        call.unused, call.ended = 0, call.ended or ended


def _call(token: int) -> Call:
    """A correlated subquery is planned in such a way that a call can end too soon."""
    if (call := open_calls.get(token)) is None:
        raise DataError(_CORRELATED)
    return call
