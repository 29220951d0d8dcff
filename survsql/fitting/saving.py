"""Saving a fitted model as JSON, and loading it. A file holds numbers, names and a formula: never rows, SQL or code."""

import datetime
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, cast

import survsql
from survsql.arrays import Floats
from survsql.data.fields import Landmark
from survsql.data.rules import Tally
from survsql.errors import DataError, check_fraction
from survsql.files import replacing
from survsql.fitting.model import Model
from survsql.fitting.records import Record, plain
from survsql.fitting.saved_design import design_state, restored_design
from survsql.fitting.saved_rows import SAVED_ROWS, restored_rows, rows_state
from survsql.fitting.state import FitState, Inputs
from survsql.numerics.newton import Maximum

FORMAT = "survsql model"
VERSION = 1

_SPACE = re.compile(r"\s*")


@dataclass(frozen=True)
class Group:
    """The group that a model was fitted to: the columns or expressions that define it, and their values as text."""

    columns: tuple[str, ...]
    labels: tuple[str, ...]

    @property
    def key(self) -> str | tuple[str, ...]:
        """The one label, or the tuple of them."""
        return self.labels[0] if len(self.labels) == 1 else self.labels


@dataclass(frozen=True)
class SavedModel:
    """A saved model whose checksum holds. `origin` names it in a message."""

    record: Record
    origin: str

    @property
    def group(self) -> Group | None:
        """Its group, if it is one of the fits that `group_by` made."""
        if not self.record.has("group"):
            return None
        with loading(self.origin):
            group = self.record.record("group")
            columns, labels = group.texts("columns"), group.texts("labels")
            group.require(columns and labels, "labels", "one or more texts")
            return Group(tuple(columns), tuple(labels))

    def state(self, models: Mapping[str, type[Model]]) -> FitState:
        """The fit, without its rows. The text can name only these models, by their kinds."""
        with loading(self.origin):
            state = _restored(self.record, models)
            if self.record.has("rows"):
                state.cache[SAVED_ROWS] = restored_rows(self.record.record("rows"))
            return state


def write_model(fit: FitState, times: Floats | None, path: str | os.PathLike[str]) -> None:
    """Write a fit. With `times`, it need predict only at those."""
    write_texts([model_text(fit, times)], path)


def write_texts(texts: Iterable[str], path: str | os.PathLike[str]) -> None:
    """Write models to one file, a line each."""
    try:
        with replacing(path) as scratch:
            scratch.write_text("".join(f"{text}\n" for text in texts), encoding="utf-8")
    except OSError as error:
        raise DataError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from None


def model_text(fit: FitState, times: Floats | None, group: Group | None = None) -> str:
    """A fit as one line of JSON."""
    maximum, inputs = fit.maximum, fit.inputs
    state = {**fit.model.saved(fit, times), "means": fit.means, "mean_offset": fit.mean_offset}
    state |= {
        prefix.rstrip("."): design_state(d) for prefix, d in zip(fit.model.prefixes[1:], fit.designs[1:], strict=True)
    }
    state |= {"covariance_at_means": fit.variance_at_means} if fit.layout.n_intercepts else {}
    model = {
        "kind": fit.model.kind,
        "counts": {"n": fit.tally.n, "n_events": fit.tally.n_events, "dropped": dict(fit.tally.dropped)}
        | ({} if fit.n_clusters is None else {"n_clusters": fit.n_clusters}),
        "design": design_state(fit.design),
        "inputs": asdict(inputs),
        "loglik": maximum.loglik,
        "conf_level": fit.conf_level,
        "estimate": maximum.estimate,
        "covariance": maximum.covariance,
        "robust_covariance": fit.robust,
        "free": maximum.free,
        "infinite": maximum.infinite,
        "maximum": maximum.loglik,
        "converged": bool(maximum.converged),
        "iterations": maximum.iterations,
        "state": state,
        "rows": rows_state(fit),
    }
    model = plain(model | ({} if group is None else {"group": asdict(group)}))
    header = {"format": FORMAT, "version": VERSION, "survsql": survsql.__version__, "sha256": checksum(model)}
    return json.dumps({**header, "model": model}, allow_nan=False)


def label_texts(values: Iterable[Any]) -> tuple[str, ...]:
    """Labels as text that does not depend on their type, so that 1 matches 1.0. A struct gives each of its fields."""
    texts: list[str] = []
    for value in values:
        if isinstance(value, dict):
            texts += label_texts(value.values())
        elif isinstance(value, bool):
            texts.append(str(value).lower())
        elif isinstance(value, float | Decimal):
            texts.append(str(int(value)) if value % 1 == 0 else repr(float(value)))
        elif isinstance(value, datetime.datetime):
            moment = value.astimezone(datetime.UTC) if value.tzinfo else value
            texts.append(str(moment).removesuffix(" 00:00:00"))
        else:
            texts.append(str(value))
    return tuple(texts)


def checksum(model: Any) -> str:
    """A digest of the content that does not depend on the file's layout. It shows damage, not who wrote the file."""
    return hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest()


def read_models(path: str | os.PathLike[str]) -> list[SavedModel]:
    """The models in a file: one, or one for each group."""
    origin = repr(os.fspath(path))
    with loading(origin):
        text = Path(path).expanduser().read_text(encoding="utf-8")
    return parse_models(text, origin)


def parse_models(text: str, origin: str) -> list[SavedModel]:
    """The models in the text of such a file."""
    found: list[SavedModel] = []
    with loading(origin):
        place = len(text) - len(text.lstrip())
        while place < len(text) or not found:
            content, end = json.JSONDecoder().raw_decode(text, place)
            found.append(SavedModel(_model_of(content), origin))
            place = cast(re.Match[str], _SPACE.match(text, end)).end()
    return found


def is_model_file(path: str) -> bool:
    """Whether a file is meant to hold saved models, sound or not, and is not a table with a column of them."""
    if not os.path.isfile(path := os.path.expanduser(path)):
        return False
    with open(path, "rb") as file:
        start = file.read(4096).lstrip()
    is_json = start.startswith(b"{") or path.lower().endswith(".json")
    return is_json and not re.search(rb'"model"\s*:\s*"\{', start)


@contextmanager
def loading(origin: str) -> Iterator[None]:
    """Turn whatever is wrong with a saved model into one error that names it."""
    try:
        yield
    except OSError as error:
        problem = f"{error.strerror or error}."
    except DataError as error:
        problem = str(error)
    except (ValueError, RecursionError):
        problem = "It is not JSON, or is cut short."
    else:
        return
    raise DataError(f"Cannot load the model {origin}. {problem}") from None


def _model_of(content: Any) -> Record:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DataError("It is not a model saved by survsql.")
    file = Record(content)
    if (version := file.integer("version")) > VERSION:
        raise DataError(f"Its format has version {version}, and this survsql reads up to {VERSION}. Upgrade survsql.")
    file.require(version >= 1, "version", "1 or more")
    if file.text("sha256") != checksum(content.get("model")):
        raise DataError("It is damaged, or was edited: its content does not match its checksum.")
    return file.record("model")


def _restored(saved: Record, models: Mapping[str, type[Model]]) -> FitState:
    kind, own = models[saved.text("kind", models)], saved.record("state")
    estimate = saved.array("estimate", (None,), finite=saved.flag("converged"))
    size, counts, inputs = len(estimate), saved.record("counts"), saved.record("inputs")
    dropped, types = counts.record("dropped"), inputs.record("types")
    saved.number("loglik", finite=False)  # the same as `maximum`, for other programs to read
    check_fraction("conf_level", saved.number("conf_level"))
    records = [saved.record("design"), *(own.record(prefix.rstrip(".")) for prefix in kind.prefixes[1:])]
    designs = tuple(map(restored_design, records, kind.stems))
    width, strata = sum(len(design.columns) for design in designs), tuple(inputs.texts("strata"))
    model, details = kind.restored(own, width, strata)
    layout = model.layout(tuple(len(design.columns) for design in designs))
    saved.require(layout.size == size, "estimate", f"{layout.size} numbers")
    covariance = _covariance(saved, "covariance", size)
    robust = _covariance(saved, "robust_covariance", size) if saved.has("robust_covariance") else None
    at_means = covariance if robust is None else robust
    flags = saved.flags("free", size), saved.flags("infinite", size), saved.flag("converged")
    return FitState(
        model=model,
        designs=designs,
        inputs=Inputs(
            inputs.text("offset") if inputs.has("offset") else None,
            strata,
            inputs.integer("time_decimals") if inputs.has("time_decimals") else None,
            {column: types.text(column) for column in types.names},
            _landmark(inputs.record("landmark")) if inputs.has("landmark") else None,
        ),
        maximum=Maximum(
            estimate, saved.number("maximum", finite=False), covariance, *flags, saved.integer("iterations")
        ),
        robust=robust,
        means=own.array("means", (width,)),
        mean_offset=own.number("mean_offset"),
        variance_at_means=own.array("covariance_at_means", (size, size), finite=False)
        if layout.n_intercepts
        else at_means,
        details=details,
        conf_level=saved.number("conf_level"),
        tally=Tally(counts.number("n"), counts.number("n_events"), {k: dropped.integer(k) for k in dropped.names}),
        n_clusters=counts.integer("n_clusters") if counts.has("n_clusters") else None,
    )


def _landmark(saved: Record) -> Landmark:
    return Landmark(saved.number("time"), saved.flag("enters"), saved.text("entry") if saved.has("entry") else None)


def _covariance(model: Record, name: str, size: int) -> Floats:
    """A fit that did not converge may have any covariance; it is not used."""
    converged = model.flag("converged")
    covariance = model.array(name, (size, size), finite=converged)
    model.require(not converged or (covariance.diagonal() >= 0).all(), name, "a covariance matrix")
    return covariance
