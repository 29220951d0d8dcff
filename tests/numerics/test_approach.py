"""Poisson counts with one factor: the estimates are log means, and the variances one over the totals."""

import numpy as np
import pytest

from survsql.numerics.approach import approach
from survsql.numerics.newton import Evaluation, maximise


def poisson(level, count):
    n, events = np.bincount(level), np.bincount(level, count)
    return lambda b: Evaluation(events @ b - n @ np.exp(b), events - n * np.exp(b), np.diag(n * np.exp(b)))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("rarest", [0.3, 0.002])
def test_a_start_from_a_sample_costs_no_accuracy(seed, rarest):
    random = np.random.default_rng(seed)
    level = random.choice(3, 400_000, p=[0.5, 0.5 - rarest, rarest])
    count = random.poisson(np.array([0.5, 1.0, 3.0])[level])
    whole, sample, calls = poisson(level, count), poisson(level[::10], count[::10]), []
    start, pilot = approach(
        lambda b: whole(b).score, sample, maximise(sample, np.zeros(3), rough=True), 10, np.ones(3), np.ones(3)
    )
    found = maximise(lambda b: calls.append(b) or whole(b), start, pilot=pilot)
    events, means = np.bincount(level, count), np.bincount(level, count) / np.bincount(level)
    assert found.converged
    assert len(calls) <= 2 or rarest < 0.01  # a rare level can make the sample too rough to help
    np.testing.assert_allclose(found.estimate, np.log(means), rtol=0, atol=1e-12)
    np.testing.assert_allclose(np.diag(found.covariance), 1 / events, rtol=2e-9)
    assert found.loglik == pytest.approx(events @ (np.log(means) - 1), rel=1e-13)


def test_a_misleading_sample_only_costs_time():
    level, count = np.repeat([0, 1], 1000), np.repeat([1, 20], 1000)
    whole, sample = poisson(level, count), poisson(np.array([0, 1]), np.array([9, 1]))
    start, pilot = approach(
        lambda b: whole(b).score, sample, maximise(sample, np.zeros(2)), 1000, np.ones(2), np.ones(2)
    )
    assert start is None
    assert pilot is None
