"""Effects that vary with time."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from survsql import limits
from survsql.arrays import Floats
from survsql.data.breaks import read_cuts
from survsql.errors import DataError, check_choice
from survsql.models.cox.fitted import FittedCox
from survsql.models.cox.time_effects.fit import VaryingFit, fit_varying
from survsql.models.cox.time_effects.shapes import TRANSFORMS, Periods, Shape, Smooth
from survsql.results import result

MOST_BREAKS = 50  # each period costs a pass over the rows


@result
class CoxTimeEffects(FittedCox):
    """The methods that let an effect vary with time."""

    def time_effects(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        transform: str | Callable[[Floats], Floats] | None = None,
        breaks: float | Iterable[float] | None = None,
        closed: str = "right",
    ) -> VaryingFit:
        """Refit with the log hazard ratio of some terms as b + d g(t), or with a value of its own in each period.

        Parameters
        ----------
        terms
            Names from `terms`, or of single rows of `table`. By default, all.
        transform
            g: "log" (the default), "identity", "sqrt", "inverse", or a function of an array of times.
        breaks
            In place of `transform`, the times at which the effects may step. Each d is a change from the first period.
        closed
            "right" puts an event at a break in the period that ends there, and "left" in the one that begins.

        Examples
        --------
        >>> varying = ss.cox(trial, "weeks", "relapsed", "arm").time_effects("arm", breaks=[10])
        >>> varying.at([5, 15])["hazard_ratio"].round(2).to_list()
        [3.7, 6.76]
        """
        self._require("scores", "time_effects")
        check_choice("closed", closed, ("right", "left"))
        shape, varying = self._shape(transform, breaks, closed), self._columns_named(terms)
        if (count := len(self._names) + len(varying) * len(shape.labels)) > limits.MODEL_COLUMNS:
            raise DataError(f"That makes {count:,} coefficients; the limit is {limits.MODEL_COLUMNS:,}.")
        return fit_varying(self, shape, varying)

    def _shape(
        self, transform: str | Callable[[Floats], Floats] | None, breaks: float | Iterable[float] | None, closed: str
    ) -> Shape:
        if breaks is None:
            if callable(transform):
                return Smooth("g(t)", transform)
            name = "log" if transform is None else transform
            check_choice("transform", name, TRANSFORMS)
            return Smooth(*TRANSFORMS[name])
        if transform is not None:
            raise DataError("Give transform or breaks, not both.")
        cuts = read_cuts(breaks, self._time_decimals, MOST_BREAKS)
        if not (inner := (cuts > 0) & np.isfinite(cuts)).any():
            raise DataError(f"breaks must hold a finite time above zero; got {breaks!r}.")
        return Periods(cuts[inner], closed)

    def _columns_named(self, terms: str | Sequence[str] | None) -> tuple[int, ...]:
        design = self._design
        known = {name: [j] for j, name in enumerate(design.names)}
        known |= {design.term_label(term): design.columns_of(term) for term in design.terms}
        names = list(known) if terms is None else [terms] if isinstance(terms, str) else terms
        if not names:
            raise DataError("There is no term whose effect could vary.")
        for name in names:
            check_choice("A term", name, known)
        return tuple(sorted({j for name in names for j in known[name]}))
