"""`group_by` for every model: the same fit to each group's rows."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from survsql.data.fields import Labels
from survsql.data.groups import each_group, in_group, stacked_groups
from survsql.data.reading.sources import as_source
from survsql.data.rules import Tally
from survsql.errors import DataError
from survsql.fitting.saving import Group, label_texts, model_text, write_texts
from survsql.fitting.state import state_of
from survsql.options import shared_option
from survsql.results import Result, Table, report_lines, result

R = TypeVar("R", bound=Result)


@result
class Fits(Table, Generic[R]):
    """One model fitted to each group. `table` has the group's columns, then those of each fit's table.

    Attributes
    ----------
    fits
        Each group's fit, by its label or, with several columns, by the tuple of its labels.
    """

    fits: Mapping[Any, R]
    _group_by: tuple[str, ...] = ()  # as the source has them; `table` renames one whose name a fit's table has too

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            fits = vars(self).get("fits", {})
            label = next(iter(fits), None)
            if name.startswith("_") or not hasattr(fits.get(label), name):
                raise AttributeError(f"'Fits' object has no attribute {name!r}")
            raise AttributeError(f"Each group has its own {name}. Ask for one group's, as in .fits[{label!r}].{name}.")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every group's model to one file, a line each. `survsql.load` and the `surv_model_*` macros read it.

        Examples
        --------
        >>> ss.parametric(trial, "weeks", "relapsed", group_by="arm").save("models.json")
        >>> list(ss.load("models.json").fits)
        ['6-MP', 'placebo']
        """
        texts = []
        for key, fit in self.fits.items():
            if not hasattr(fit, "save"):
                raise DataError("This kind of model cannot be saved. Keep its table.")
            labels, state = key if isinstance(key, tuple) else (key,), state_of(fit)
            state.require("save")
            texts.append(model_text(state, None, Group(self._group_by, label_texts(labels))))
        write_texts(texts, path)


@shared_option
def by_group(function: Callable[..., R], source: Any, *, group_by: Labels = None, **options: Any) -> Fits[R]:
    """Fit a model to each group.

    Parameters
    ----------
    group_by
        Columns or expressions. Each group gets a fit of its own, in `fits`, and its own rows of `table`.
    """
    ungrouped, groups = each_group(as_source(source, options.get("connection")), group_by)
    fits, tables, notes, dropped = {}, [], [], dict(ungrouped.dropped)
    for labels, rows in groups:
        with in_group(labels) as name:
            fit = fits[labels.row(0) if labels.width > 1 else labels.item()] = function(rows, **options)
        tables.append((labels, fit.table))
        dropped |= {reason: dropped.get(reason, 0) + count for reason, count in fit.dropped.items()}
        notes += [f"In the group {name}, the fit did not converge."] * (not getattr(fit, "converged", True))
    first = next(iter(fits.values()))
    return Fits(
        fits=fits,
        _group_by=tuple(labels.columns),
        sql=first.sql,
        _tally=Tally(sum(f.n or 0 for f in fits.values()), sum(f.n_events or 0 for f in fits.values()), dropped),
        _table=stacked_groups(tables),
        _name=f"{report_lines(first)[0][0]}, in each of {len(fits):,} groups",
        _footer=notes,
    )
