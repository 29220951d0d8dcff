"""The test of Grønnesby and Borgan, in the form of May and Hosmer: add the risk groups to the model, and test them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from survsql.arrays import Floats
from survsql.data.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets import RiskSums
from survsql.errors import FitWarning, warn
from survsql.models.cox.checks.time_grid import TimeGrid
from survsql.models.cox.likelihood import Hazards, PartialLikelihood, Predictor
from survsql.models.cox.scores import score_squares
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.newton import Maximum
from survsql.numerics.sums import sum_by_index
from survsql.postfit.diagnostics.risk_groups import EventPaths, GoodnessOfFit, RiskGroups, risk_score

METHODS = ("score", "likelihood-ratio")


def gronnesby_borgan(
    rows: ModelRows, maximum: Maximum, ties: str, groups: int, breaks: Sequence[float] | None, method: str
) -> GoodnessOfFit:
    """The test and its table. With clusters or sampling weights, the score's variance is the robust one."""
    beta, clustered = maximum.estimate, rows.cohort.has("cluster")
    robust = clustered or rows.cohort.has("sampling_weight")
    found = RiskGroups.of(rows.blocks, partial(risk_score, beta=beta, shift=float(rows.centre @ beta)), groups, breaks)
    added = np.zeros(len(found.n) - 1)
    mean = np.concatenate([rows.means - rows.centre, added])
    risk_sets = rows.within_strata(rows.arranged(found.with_indicators()))
    likelihood = PartialLikelihood(risk_sets, ties, mean, rows.mean_offset)
    start, free = np.concatenate([beta, added]), np.concatenate([maximum.free, added == 0])
    paths = _event_paths(likelihood, likelihood.predictor(start), len(found.n))

    at_fit = likelihood.evaluate(start)
    information = at_fit.information
    magnitude = np.concatenate([np.diag(information)[: len(beta)], paths.expected[-1, 1:]])
    free[free] = independent_columns(information[np.ix_(free, free)], magnitude[free])
    new = free & (np.arange(len(start)) >= len(beta))
    # The groups' score, less what the model's own columns explain of it.
    efficient = np.eye(len(start))[new]
    efficient[:, : len(beta)] = -information[new, : len(beta)] @ maximum.covariance
    spread = score_squares(likelihood, start, clustered=clustered) if robust else information
    score, variance = efficient @ at_fit.score, efficient @ spread @ efficient.T
    statistic = None
    if new.any() and method == "likelihood-ratio":
        larger = likelihood.maximise(start, free)
        # A group with no events has an infinite coefficient, but the likelihood still has a limit.
        if larger.converged or larger.infinite.any():
            statistic = max(2 * (larger.loglik - at_fit.loglik), 0.0)
        else:
            warn("The model with the risk groups did not converge. Use method='score'.", FitWarning)
    elif new.any() and independent_columns(variance).all():
        statistic = float(score @ inverse(variance) @ score)
    return GoodnessOfFit(
        statistic=statistic,
        df=int(new.sum()),
        sql=rows.cohort.session.sql,
        _tally=rows.tally,
        _table=found.table(paths.expected[-1], independent=not robust),
        _name="Grønnesby-Borgan test, by groups of the risk score",
        _test="Robust score test" if robust else "Score test" if method == "score" else "Likelihood ratio",
        _paths=paths,
    )


def _event_paths(likelihood: PartialLikelihood, predictor: Predictor, size: int) -> EventPaths:
    """At each event time, a group is expected to have its share of the risk set's risk."""
    grid = TimeGrid.of(likelihood.risk_sets)

    def visit(sums: RiskSums) -> tuple[Floats, Floats]:
        expected = grid.sums(sums.slots.time, sums.slots.weight, Hazards(sums, likelihood.ties).mean)
        return sums.band.blocks.sum(partial(_observed, grid=grid, size=size)), expected

    observed, expected = total(likelihood.risk_sets.sweep(partial(_membership, predictor=predictor, size=size), visit))
    return EventPaths(np.cumsum(observed, axis=0), np.cumsum(expected, axis=0), grid.thinned)


def _membership(block: Block, predictor: Predictor, size: int) -> tuple[Floats, Floats]:
    return predictor.log_risk(block), np.eye(size).take(block["risk_group"], axis=0)


def _observed(block: Block, grid: TimeGrid, size: int) -> Floats:
    event = block["event"]
    place = grid.place(block["time"][event]) * size + block["risk_group"][event]
    return sum_by_index(place, len(grid.times) * size, block["weight"][event]).reshape(-1, size)
