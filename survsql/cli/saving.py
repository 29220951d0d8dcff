"""`--save`: writing the models that a command fitted."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from survsql.cli.output import write_frames
from survsql.data.groups import with_labels
from survsql.errors import DataError
from survsql.fitting.saving import write_texts
from survsql.verbs.running import Answer
from survsql.verbs.stored import FitVerb


def check_save(path: str | None, times: Sequence[float] | None) -> None:
    """Refuse, before anything is fitted, a file that could not be written."""
    if path is None and times is not None:
        raise DataError("--save-times applies only with --save.")
    if path is not None and Path(path).suffix.lower() not in (".json", ".parquet"):
        raise DataError(f"Cannot save a model as {path!r}. Use a name that ends in .json or .parquet.")


def save_models(
    answers: Sequence[Answer], path: str, group_by: Sequence[str] | None, times: Sequence[float] | None
) -> None:
    """Write each answer's model: as a line of JSON, or as a row of Parquet beside its group's columns."""
    from survsql.verbs.stored_running import text_of

    texts = [
        answer.values[-1]["model"][0] if isinstance(answer.verb, FitVerb) else text_of(answer, group_by, times)
        for answer in answers
    ]
    if path.lower().endswith(".json"):
        write_texts(texts, path)
        return
    rows = ((answer.labels, pl.DataFrame({"model": [text]})) for answer, text in zip(answers, texts, strict=True))
    write_frames((row if labels is None else with_labels(labels, row) for labels, row in rows), "parquet", path)
