"""Saving a fitted model as JSON, and loading it. A file holds numbers, names and a formula: never rows, SQL or code."""

import hashlib
import importlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import survsql
from survsql.arrays import Floats
from survsql.data.design import Design
from survsql.data.rules import Tally
from survsql.errors import DataError, check_fraction
from survsql.files import replacing
from survsql.fitting.records import Record, plain
from survsql.fitting.saved_design import design_state, restored_design
from survsql.numerics.newton import Maximum
from survsql.postfit.fit import Fit
from survsql.results import result

FORMAT = "survsql model"
VERSION = 1

# The only classes that a file can name: the module under `survsql.models`, and the class in it.
KINDS = {
    "cox": ("cox.fit", "CoxFit"),
    "parametric": ("parametric.fit", "ParametricFit"),
    "cure": ("cure.fit", "CureFit"),
    "fine-gray": ("fine_gray.fit", "FineGrayFit"),
}


@dataclass(frozen=True)
class Inputs:
    """What a model reads from a row besides its formula, as the user wrote it, and the types in its formula."""

    offset: str | None
    strata: tuple[str, ...]
    time_decimals: int | None
    types: Mapping[str, str]  # the id of the type of each column that the formula names


@result
class Saveable(Fit):
    """A fit that can be saved. A kind of fit sets `_KIND`, and adds its own fields by `_state` and `_restored`."""

    _KIND: ClassVar[str]

    _loaded_inputs: Inputs | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a JSON file that `survsql.load` reads. The file holds none of the data's rows.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").save("model.json")
        """
        write_model(self, self._state(), path)

    def _state(self) -> dict[str, Any]:
        """This kind's own fields: numbers, texts, arrays, and lists and dicts of them."""
        return {}

    @classmethod
    def _restored(cls, state: Record, common: dict[str, Any]) -> Self:
        """The fit, from its `_state` and the constructor's arguments that every fit has."""
        return cls(**common)

    @property
    def _designs(self) -> tuple[Design, ...]:
        """Every design that the model reads from a row."""
        return (self._design,)

    @property
    def _offset_text(self) -> str | None:
        if self._study is None:
            return self._inputs.offset
        return next((item.text for item in self._study.fields if item.name == "known_effect"), None)

    @property
    def _strata_texts(self) -> tuple[str, ...]:
        return self._inputs.strata if self._study is None else super()._strata_texts

    @property
    def _time_decimals(self) -> int | None:
        return (self._study or self._inputs).time_decimals

    @cached_property
    def _inputs(self) -> Inputs:
        if self._loaded_inputs is not None:
            return self._loaded_inputs
        types = {name: kind for design in self._designs for name, kind in design.column_types}
        return Inputs(self._offset_text, self._strata_texts, self._time_decimals, types)


def write_model(fit: Saveable, state: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a fit with this state of its own."""
    module, name = KINDS[fit._KIND]
    if (type(fit).__module__, type(fit).__name__) != (f"survsql.models.{module}", name):
        raise DataError("This kind of model cannot be saved. Keep its `table` and `covariance`.")
    maximum, inputs = fit._maximum, fit._inputs
    model = {
        "kind": fit._KIND,
        "counts": {"n": fit.n, "n_events": fit.n_events, "dropped": fit.dropped},
        "design": design_state(fit._design),
        "inputs": asdict(inputs),
        "loglik": fit.loglik,
        "conf_level": fit.conf_level,
        "estimate": maximum.estimate,
        "covariance": maximum.covariance,
        "robust_covariance": fit._robust,
        "free": maximum.free,
        "infinite": maximum.infinite,
        "maximum": maximum.loglik,
        "converged": bool(maximum.converged),
        "iterations": maximum.iterations,
        "state": state,
    }
    model = plain(model)
    header = {"format": FORMAT, "version": VERSION, "survsql": survsql.__version__, "sha256": checksum(model)}
    try:
        with replacing(path) as scratch:
            scratch.write_text(json.dumps({**header, "model": model}, allow_nan=False) + "\n", encoding="utf-8")
    except OSError as error:
        raise DataError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from None


def checksum(model: Any) -> str:
    """A digest of the content that does not depend on the file's layout. It shows damage, not who wrote the file."""
    return hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest()


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote. It reports and predicts; what needs the original rows is refused.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").save("model.json")
    >>> ss.load("model.json").terms
    ['arm']
    """
    try:
        return _restored(_model_of(json.loads(Path(path).expanduser().read_text(encoding="utf-8"))))
    except OSError as error:
        problem = f"{error.strerror or error}."
    except DataError as error:
        problem = str(error)
    except (ValueError, RecursionError):
        problem = "It is not JSON, or is cut short."
    raise DataError(f"Cannot load the model {os.fspath(path)!r}. {problem}")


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


def _restored(model: Record) -> Saveable:
    module, name = KINDS[model.text("kind", KINDS)]
    estimate = model.array("estimate", (None,), finite=model.flag("converged"))
    size, counts, inputs = len(estimate), model.record("counts"), model.record("inputs")
    dropped, types = counts.record("dropped"), inputs.record("types")
    check_fraction("conf_level", model.number("conf_level"))
    common = {
        "loglik": model.number("loglik", finite=False),
        "conf_level": model.number("conf_level"),
        "_tally": Tally(counts.number("n"), counts.number("n_events"), {k: dropped.integer(k) for k in dropped.names}),
        "_design": restored_design(model.record("design"), "covariate"),
        "_maximum": Maximum(
            estimate,
            model.number("maximum", finite=False),
            _covariance(model, "covariance", size),
            model.flags("free", size),
            model.flags("infinite", size),
            model.flag("converged"),
            model.integer("iterations"),
        ),
        "_robust": _covariance(model, "robust_covariance", size) if model.has("robust_covariance") else None,
        "_loaded_inputs": Inputs(
            inputs.text("offset") if inputs.has("offset") else None,
            tuple(inputs.texts("strata")),
            inputs.integer("time_decimals") if inputs.has("time_decimals") else None,
            {column: types.text(column) for column in types.names},
        ),
    }
    kind: type[Saveable] = getattr(importlib.import_module(f"survsql.models.{module}"), name)
    fit = kind._restored(model.record("state"), common)
    model.require(len(fit._names) == size, "estimate", f"{len(fit._names)} numbers")
    return fit


def _covariance(model: Record, name: str, size: int) -> Floats:
    """A fit that did not converge may have any covariance; it is not used."""
    converged = model.flag("converged")
    covariance = model.array(name, (size, size), finite=converged)
    model.require(not converged or (covariance.diagonal() >= 0).all(), name, "a covariance matrix")
    return covariance
