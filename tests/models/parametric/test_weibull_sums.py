"""The written-out Weibull sums, against scipy.stats and against the derivatives that jets give."""

import numpy as np
import pytest
from scipy import stats

from survsql.models.parametric import weibull
from survsql.models.parametric.contributions import evaluate_block, prepared
from survsql.models.parametric.families import FAMILIES
from survsql.models.parametric.layout import FamilyLayout
from tests.support.compare import SAME, assert_close


@pytest.mark.parametrize("width", [0, 3])
@pytest.mark.parametrize("name", ["exponential", "weibull"])
def test_sums_with_weights_an_offset_and_a_row_censored_at_zero(name, width):
    random, layout = np.random.default_rng(1), FamilyLayout.of(FAMILIES[name], (width,))
    time, event = np.append(0, random.exponential(size=49)), np.append(False, random.random(49) < 0.6)
    x, weight, offset = random.normal(size=(50, width)), random.random(50) * 3, random.normal(size=50)
    block = {"x": x, "time": time, "event": event, "weight": weight, "offset": offset}
    parameters = random.normal(size=layout.size) / 2
    found = weibull.weibull_sums(block | prepared(block), parameters, curved=True)

    scale = np.exp(parameters[0] + x @ parameters[1 : 1 + width] + offset)
    law = stats.weibull_min(np.exp(-parameters[-1]) if name == "weibull" else 1, scale=scale)
    assert_close(found.loglik, weight @ np.where(event, law.logpdf(time + ~event), law.logsf(time)), SAME)

    block["entry"] = np.zeros(50)  # changes nothing but the route
    assert not weibull.applies(block, layout.family)
    by_jets = evaluate_block(block | prepared(block), layout, parameters, np.ones(layout.size, bool))
    assert_close(found.score, by_jets.score, SAME)
    assert_close(found.information, by_jets.information, SAME)
