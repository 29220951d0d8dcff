import numpy as np
import pytest

import survsql as ss
from tests.support.compare import assert_close
from tests.support.data import simulated


@pytest.mark.parametrize("options", [{}, {"strata": "site"}, {"strata": "site", "entry": "entry", "offset": "9 * x"}])
@pytest.mark.parametrize("time", ["time", "exact"])
def test_the_quick_score_is_the_slope_of_the_log_likelihood(time, options, any_blocks):
    at, h = np.array([0.3, -0.2]), 1e-5
    with ss.cox(simulated(), time, "event", "x + z", weights="w", **options)._state.problem() as problem:
        likelihood = problem.likelihood
        slopes = [(likelihood.loglik(at + step) - likelihood.loglik(at - step)) / (2 * h) for step in h * np.eye(2)]
        assert_close(likelihood.score(at, np.ones(2, bool)), slopes)
