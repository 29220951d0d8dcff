"""Searches that keep a term for what it does to other coefficients: change in estimate, and purposeful selection."""

import math

import numpy as np

from survsql.data.fields import Names
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import normal_p_value
from survsql.postfit.fit import Fit
from survsql.selection.models import ChiSquare
from survsql.selection.prepared import selectable
from survsql.selection.repeating import repeatable
from survsql.selection.screens import add_products, is_below, screen_singly
from survsql.selection.search import Search, Selection, check_level, chosen_method, searching, warned
from survsql.selection.terms import Candidates, Chosen, Together


@repeatable
def change_in_estimate(
    fit: Fit,
    exposure: str,
    *,
    direction: str = "backward",
    ratio: float = 1.1,
    keep: Names = None,
    together: Together = None,
) -> Selection:
    """Choose the terms that confound one exposure.

    A term's `change` is the exposure's hazard ratio (or time ratio) without it, over that with it. If the exposure
    has several columns, it is the one furthest from 1. Each step is measured from the model that the last one left.

    Parameters
    ----------
    exposure
        The term of interest. It may not be in an interaction.
    direction
        "backward" drops the term that matters least, while it does not matter; "forward" adds the one that matters
        most, while it does.
    ratio
        A term matters if its change is outside (1 / ratio, ratio).
    keep, together
        As for `stepwise`.

    Examples
    --------
    >>> fit = ss.cox(trial.with_columns(half=pl.int_range(42) % 2), "weeks", "relapsed", "arm + half")
    >>> ss.selection.change_in_estimate(fit, "arm").terms
    ['arm']
    """
    state = selectable(fit)
    method = chosen_method(state, None)
    check_choice("direction", direction, ("backward", "forward"))
    if not isinstance(ratio, int | float) or not 1 < ratio < math.inf:
        raise DataError(f"ratio must be above 1, such as 1.1 for a change of 10%; got {ratio!r}.")
    candidates = Candidates.of(state.design, together)
    check_choice("exposure", exposure, candidates.members)
    if within := [name for name, needed in candidates.needs.items() if exposure in needed]:
        raise DataError(f"With {within[0]} in the model, {exposure} has no one effect. Drop it, or use together.")
    kept, backward = candidates.named("keep", keep) | candidates.completed([exposure]), direction == "backward"
    bounds = f"({1 / ratio:.4g}, {ratio:g})"
    with searching(state, candidates, method) as search:
        search.start(candidates.everything if backward else kept, "the full model" if backward else "the terms to keep")
        while True:
            names = candidates.leaving(search.model, kept)[::-1] if backward else candidates.entering(search.model)
            shifts = {name: _log_change(search, name, exposure) for name in names}
            best = (min if backward else max)(shifts, key=lambda name: abs(shifts[name]), default=None)
            if best is None or (abs(shifts[best]) < math.log(ratio)) != backward:
                break
            reason = f"the least change, and inside {bounds}" if backward else f"the most change, and outside {bounds}"
            search.move(best, None, reason, math.exp(shifts[best]))
        for name in candidates.ordered(frozenset(shifts)):
            action, side = ("keep", "outside") if backward else ("omit", "inside")
            search.record(action, name, None, f"change {side} {bounds}", math.exp(shifts[name]))
        outcome = search.outcome(f"Change in the estimate for {exposure} ({direction})")
    return Selection(**warned(outcome))


@repeatable
def purposeful(
    fit: Fit,
    *,
    method: str | None = None,
    p_enter: float = 0.25,
    p_remove: float = 0.05,
    change: float = 0.2,
    keep: Names = None,
    together: Together = None,
) -> Selection:
    """Hosmer and Lemeshow's purposeful selection, but for its check of each covariate's scale.

    1. Start with the main effects whose p on their own is below `p_enter`.
    2. Weakest first by Wald's test, remove those whose p is above `p_remove`, unless they confound.
    3. Try again each that the screen left out. It enters if p is below `p_remove`, or if it confounds.
    4. Screen the formula's interactions of the chosen terms at `p_remove`, add together those that pass, and prune.

    A term confounds if leaving it out moves a coefficient by more than the share `change`. Only those of `keep`, or
    with Wald's p below `p_remove`, are watched, since one near zero moves by a large share for no reason.
    The other arguments are as for `stepwise`.

    Parameters
    ----------
    change
        The share by which leaving a confounder out moves another term's coefficient.

    Examples
    --------
    >>> ss.selection.purposeful(ss.cox(trial, "weeks", "relapsed", "arm")).terms
    ['arm']
    """
    state = selectable(fit)
    method = chosen_method(state, method)
    check_level("p_enter", p_enter)
    check_level("p_remove", p_remove)
    if not isinstance(change, int | float) or not change > 0:
        raise DataError(f"change must be a share above 0, such as 0.2; got {change!r}.")
    candidates = Candidates.of(state.design, together)
    kept = candidates.named("keep", keep)
    mains = [name for name in candidates.members if not candidates.is_product(name)]
    with searching(state, candidates, method) as search:
        screened = screen_singly(search, [name for name in mains if name not in kept], p_enter) | kept
        search.start(screened, "the terms that passed the screen, and those to keep")
        while _remove_one(search, kept, p_remove, change):
            pass
        for name in mains:
            if name not in screened and name in candidates.entering(search.model):
                _retry(search, name, kept, p_remove, change)
        products = [
            name
            for name in candidates.ordered(candidates.everything - search.model - set(mains))
            if candidates.needs[name].intersection(mains) <= search.model
        ]
        if products:
            add_products(search, products, p_remove)
        outcome = search.outcome(f"Purposeful selection ({method})")
    return Selection(**warned(outcome))


def _log_change(search: Search, name: str, exposure: str) -> float:
    without, adjusted = (search.coefficients(m, [exposure]) for m in (search.model - {name}, search.model | {name}))
    shifts = without - adjusted
    if np.isnan(shifts).any():
        raise DataError(f"A coefficient of {exposure} is aliased or infinite with or without {name}: it has no change.")
    return float(shifts[np.abs(shifts).argmax()])


def _remove_one(search: Search, kept: Chosen, p_remove: float, change: float) -> bool:
    """Remove the weakest term that is neither significant nor a confounder. If there is none, record why each stays."""
    model = search.model
    staying: list[tuple[str, ChiSquare, str, float | None]] = []
    wald = {name: search.compare(model - {name}, model, "wald") for name in search.candidates.leaving(model, kept)}
    for name in sorted(wald, key=lambda name: np.nan_to_num(wald[name].log_p))[::-1]:
        test = search.test(name)
        if not test.df:
            search.move(name, test, "aliased")
            return True
        if test.p_value is None or test.p_value <= p_remove:
            staying.append((name, test, f"p not above {p_remove:g}", None))
            continue
        moved, share = _largest_share(search, name, kept, p_remove)
        if share is None or abs(share) <= change:
            search.move(name, test, f"p above {p_remove:g}, and no confounder", share)
            return True
        staying.append((name, test, f"confounds {moved}", share))
    for step in staying:
        search.record("keep", *step)
    return False


def _retry(search: Search, name: str, kept: Chosen, p_remove: float, change: float) -> None:
    test = search.test(name)
    moved, share = _largest_share(search, name, kept, p_remove) if test.df else (None, None)
    if is_below(test, p_remove):
        search.move(name, test, f"p below {p_remove:g} beside the others", share)
    elif share is not None and abs(share) > change:
        search.move(name, test, f"confounds {moved}", share)
    else:
        search.record("omit", name, test, f"p not below {p_remove:g}, and no confounder", share)


def _largest_share(search: Search, name: str, kept: Chosen, level: float) -> tuple[str | None, float | None]:
    """The watched term that moves most when `name` is left out, and its (crude - adjusted) / adjusted."""
    smaller, larger = search.model - {name}, search.model | {name}
    found: list[tuple[str | None, float | None]] = []
    for other in search.candidates.ordered(smaller - search.candidates.needs[name]):
        crude, adjusted = (search.coefficients(model, [other]) for model in (smaller, larger))
        errors = [search.std_errs(model, [other]) for model in (smaller, larger)]
        with np.errstate(all="ignore"):
            z, shares = np.abs(np.divide([crude, adjusted], errors)).max(axis=0), crude / adjusted - 1
        watched = np.isfinite(shares) & ((other in kept) | (normal_p_value(z) < level))
        found += [(other, float(share)) for share in shares[watched]]
    return max(found, key=lambda pair: abs(pair[1] or 0.0), default=(None, None))
