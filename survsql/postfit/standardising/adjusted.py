"""Adjusted survival curves: means of predicted curves, and curves at quantiles of the risk score.

The variance of a mean curve is by the delta method, with the rows' covariates held fixed. With h = H r a row's
cumulative hazard (in the exponential form), let a be the mean of S h over each stratum, and g the mean of
S h (x - the baseline's `mean`). It is the sum over strata of a^2 times the baseline's `variance`, plus g' V g.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Array, Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Labels, label_fields
from survsql.data.groups import label_names
from survsql.data.model_rows import ModelRows, load_rows
from survsql.data.quoting import identifier, literal
from survsql.data.rules import Tally
from survsql.data.sources import Source
from survsql.engine import tuning
from survsql.engine.blocks import Block, take
from survsql.engine.session import Session
from survsql.errors import DataError, count_of, quiet, warn
from survsql.fitting.saving import Saveable
from survsql.numerics.order import weighted_quantiles
from survsql.numerics.sums import sum_by_index
from survsql.postfit.prediction.new_rows import open_new_rows
from survsql.postfit.proportional.predictor import Curves, scaled
from survsql.postfit.standardising.adjusted_table import COLUMNS, AdjustedCurves

METHODS = ("direct", "members", "risk-score")
MOST_GROUPS = 100
_MODEL_ROLES = ("covariate", "strata", "offset")  # the fields that see an assigned value
_GRID = 100  # times, when there are too many event times
_MOST_STEPS = 20_000  # event times that are used in its place,
_MOST_WORK = 2e8  # if the rows times the event times are within this
_MOST_VALUES = 20_000_000  # strata times times times columns
_MOST_POINTS = 10_000_000  # of all the curves
_SLICE = 2**17  # predictions made at once


def adjusted_curves(
    fit: Saveable,
    curves: Curves,
    newdata: Any,
    group_by: Labels,
    method: str,
    times: Floats | None,
    probs: Floats,
    connection: DuckDBPyConnection | None,
) -> AdjustedCurves:
    """One curve for each group, or for each group and quantile. See `CoxPrediction.adjusted_curves`."""
    columns, strata = [column.sql for column in fit._design.columns], curves.baseline.strata
    fields = label_fields("group", group_by)
    with open_new_rows(fit, newdata, strata=True, fields=fields, connection=connection) as cohort:
        if method != "members":
            _check_assignable(cohort)
        cohort.collapse()
        tally = cohort.tally if newdata is not None else _own_tally(fit, cohort)
        groups, texts = _groups(cohort)
        work = tally.n * (1 if method == "members" else len(texts)) * (method != "risk-score")
        times, complete = _default_times(curves, work) if times is None else (times, False)
        if len(curves.baseline.end) * len(times) * (len(columns) + 5) > _MOST_VALUES:
            raise DataError(f"{len(curves.baseline.end):,} strata at {len(times):,} times are too many to average.")
        if (count := len(texts) * (len(probs) if method == "risk-score" else 1)) * len(times) > _MOST_POINTS:
            raise DataError(
                f"{count:,} curves at {len(times):,} times make more than {_MOST_POINTS:,} points. Ask for fewer times."
            )
        curves = curves.for_times(times)
        steps = curves.steps_at(np.arange(len(curves.baseline.end)), times)
        found: list[dict[str, Floats]] = []
        for rows, group in _rows_by_group(cohort, columns, texts, assigned=method != "members"):
            codes = np.zeros(1, np.intp) if strata is None else strata.codes_of(rows)
            here = replace(curves, origin=curves.origin - rows.centre)
            if method == "risk-score":
                found += _score_curves(rows, here, steps, codes, probs)
            else:
                found.append(_mean_curve(rows, here, steps, codes, group))
    labels = groups
    if method == "risk-score":
        scores = pl.DataFrame({"quantile": np.tile(probs, len(texts)), "score": [c.pop("score") for c in found]})
        labels = groups[np.arange(len(texts)).repeat(len(probs))].hstack(scores) if groups.width else scores
    return AdjustedCurves(
        sql=cohort.session.sql,
        _tally=tally,
        method=method,
        converged=fit.converged,
        conf_type=curves.conf_type,
        conf_level=curves.conf_level,
        _labels=labels,
        _times=times,
        _values={name: np.array([curve[name] for curve in found]) for name in found[0]},
        _complete=complete,
        _time_label="Time" if fit._study is None else fit._study.fields[0].text,
    )


def _own_tally(fit: Saveable, cohort: Cohort) -> Tally:
    """The fit has warned of the rows that it dropped, but not of those with no group."""
    with quiet():
        tally = cohort.tally
    if more := sum(tally.dropped.values()) - fit.n_dropped:
        warn(f"Dropped {count_of(more, 'row')} of the fit for having no group.")
    return tally


def _check_assignable(cohort: Cohort) -> None:
    """Only a column can be set to a level, and only one that the model reads makes a difference."""
    read = [item for item in cohort.fields.values() if item.role in _MODEL_ROLES]
    for item in cohort.labels("group"):
        column = cohort.columns.find(item.text)
        if column is None or not any(_reads(cohort, field, column) for field in read):
            raise DataError(
                f"group_by {item.text!r} is not a column that the model reads, so rows cannot be assigned to its "
                "groups. Add it to the formula or the strata, or use method='members'."
            )


def _reads(cohort: Cohort, item: Field, column: str) -> bool:
    name = re.escape(identifier(column)[1:-1])
    return bool(re.search(rf"(?<!\w){name}(?!\w)", cohort.columns.compile(item)[0], re.IGNORECASE))


def _groups(cohort: Cohort) -> tuple[pl.DataFrame, list[tuple[str, ...]]]:
    """The groups' labels in order, and the same as text."""
    names = [item.name for item in cohort.labels("group")]
    if not names:
        return pl.DataFrame(), [()]
    listed = ", ".join([*names, *(f"{name}::VARCHAR AS {name}_text" for name in names)])
    seen = f"SELECT DISTINCT {', '.join(names)} FROM cohort"
    select = f"SELECT {listed} FROM seen ORDER BY {' ASC, '.join(names)} ASC LIMIT {MOST_GROUPS + 1}"
    found = cohort.session.frame(cohort.query(select, seen=seen))
    if found.height > MOST_GROUPS:
        raise DataError(f"There are more than {MOST_GROUPS} groups. For a curve for each row, use survival.")
    renamed = dict(zip(names, label_names(cohort, COLUMNS), strict=True))
    return found.select(names).rename(renamed), found.drop(names).rows()


def _default_times(curves: Curves, n_rows: float) -> tuple[Floats, bool]:
    """Times, and whether they include every event time."""
    baseline = curves.baseline
    if baseline.only_at is not None:
        return baseline.only_at, False
    times = np.unique(baseline.end)
    values = (len(curves.beta) + 5) * len(baseline.end)  # at each time
    most = max(_GRID, min(_MOST_STEPS, _MOST_WORK / max(n_rows, 1), _MOST_VALUES / values))
    for piece in baseline.pieces():
        if len(times := np.union1d(times, piece["time"])) > most:
            return np.linspace(0, baseline.end.max(), _GRID + 1)[1:], False
    return times, True


def _rows_by_group(
    cohort: Cohort, columns: list[str], texts: list[tuple[str, ...]], *, assigned: bool
) -> Iterator[tuple[ModelRows, int | None]]:
    """For each group: rows, and the value of their `group` that is meant, unless all of them are."""
    fields = cohort.labels("group")
    values = [
        [f"CAST({literal(text)} AS {cohort.types[item.name]})" for item, text in zip(fields, row, strict=True)]
        for row in texts
    ]
    if not fields:
        yield load_rows(cohort, columns), None
    elif assigned:
        for row, text in zip(values, texts, strict=True):
            with _assigned(cohort, row) as everyone:
                rows = load_rows(everyone, columns)
                if (lost := sum(rows.tally.dropped.values()) - sum(cohort.tally.dropped.values())) > 0:
                    raise DataError(
                        f"In the group {', '.join(text)}, a covariate, stratum or offset would be missing for "
                        f"{count_of(lost, 'row')}. Give it a value in every group, or use method='members'."
                    )
                yield rows, None
    else:
        tests = [" AND ".join(f"{item.name} = {v}" for item, v in zip(fields, row, strict=True)) for row in values]
        code = f"CASE {' '.join(f'WHEN {test} THEN {i}' for i, test in enumerate(tests))} ELSE -1 END"
        rows = load_rows(cohort, columns, extra={"group": code})
        yield from ((rows, i) for i in range(len(texts)))


@contextmanager
def _assigned(cohort: Cohort, values: list[str]) -> Iterator[Cohort]:
    """The cohort's usable rows, with the group's columns set to these values in covariates, strata and the offset.

    Times, events, weights and clusters keep the values that they have in the source.
    """
    names = [cohort.columns.require(item.text, "group_by") for item in cohort.labels("group")]
    fields: list[Field] = []
    originals: dict[str, str] = {}
    for item in cohort.fields.values():
        if item.role in _MODEL_ROLES:
            fields.append(item)
            if not any(_reads(cohort, item, name) for name in names):
                continue
        # A field that changes is read as it was too, so that a row which lacked it stays out.
        name = f"covariate_original_{len(originals)}" if item.role in _MODEL_ROLES else item.name
        originals[f"survsql_{name}"] = cohort.columns.compile(item)[0]
        fields.append(replace(item, name=name, sql=f"survsql_{name}"))
    changed = ", ".join(f"{value} AS {identifier(name)}" for name, value in zip(names, values, strict=True))
    kept = ", ".join(f"{sql} AS {name}" for name, sql in originals.items())
    with quiet(), Session(cohort.session.connection) as session:
        table = cohort.columns.without_nan(list(originals.values()))
        relation = session.relation(f"SELECT * REPLACE ({changed}), {kept} FROM {table}")
        source = Source(relation, session.connection, cohort.study.source.copies)
        everyone = Cohort(session, replace(cohort.study, source=source, fields=tuple(fields)))
        everyone.collapse()
        yield everyone


def _mean_curve(
    rows: ModelRows, curves: Curves, steps: dict[str, Array], codes: Ints, group: int | None
) -> dict[str, Floats]:
    share = curves.shrinkage(steps)
    summarise = partial(_curve_sums, curves=curves, hazard=steps["chosen"], share=share, codes=codes, group=group)
    weight, survival, a, g = rows.blocks.sum(summarise)
    survival, a, g = np.minimum(survival / weight, 1), a / weight, g / weight
    g = g - np.einsum("sk,skp->kp", a, steps["mean"])
    variance = (a**2 * steps["variance"]).sum(axis=0) + ((g @ curves.root) ** 2).sum(axis=1)
    with np.errstate(all="ignore"):
        hazard = np.where((a == 0).all(axis=0) & (survival > 1 - 1e-12), 0.0, -np.log(survival))
        return curves.estimates(hazard, np.sqrt(variance) / (survival * hazard))


def _curve_sums(
    block: Block, curves: Curves, hazard: Floats, share: Floats, codes: Ints, group: int | None
) -> tuple[float, Floats, Floats, Floats]:
    """The weight; and the weighted sums of S (k,), of S h by stratum (s, k), and of S h x (k, p)."""
    k = hazard.shape[1]
    survival, a, g = np.zeros(k), np.zeros(hazard.shape), np.zeros((k, len(curves.beta)))
    rows = {name: block[name] for name in ("x", "weight", "offset", "stratum") if name in block}
    rows = rows if group is None else take(rows, block["group"] == group)
    step = max(16, min(_SLICE // k, tuning.BLOCK_ROWS))
    for start in range(0, len(rows["weight"]), step):
        part = take(rows, slice(start, start + step))
        stratum = codes[part["stratum"]] if len(codes) > 1 else codes
        h = scaled(hazard[stratum], curves.over_baseline(part, stratum))
        s = np.exp(-h)
        survival += part["weight"] @ s
        s *= np.minimum(h, 1e300, out=h)
        s *= share[stratum]
        if len(codes) > 1:
            a += sum_by_index(stratum, len(a), part["weight"], s)
        else:
            a[codes[0]] += part["weight"] @ s
        g += s.T @ ((part["x"] - curves.origin) * part["weight"][:, None])
    return float(rows["weight"].sum()), survival, a, g


def _score_curves(
    rows: ModelRows, curves: Curves, steps: dict[str, Array], codes: Ints, probs: Floats
) -> Iterator[dict[str, Any]]:
    """A score is no one row's covariates, so its curve has no limits."""
    if len(codes) > 1:
        raise DataError("Risk-score curves need one baseline. Put the strata in group_by, or give one stratum's rows.")
    at_means = float((curves.origin + rows.centre) @ curves.beta) + curves.mean_offset
    for log_risk in weighted_quantiles(rows.blocks, curves.log_risk, probs):
        hazard = scaled(steps["chosen"][codes[0]], log_risk - curves.baseline.level(codes))
        undefined = dict.fromkeys(("std_err", "lower", "upper"), np.full(len(hazard), np.nan))
        yield {"score": float(log_risk + at_means), "survival": np.exp(-hazard), **undefined}
