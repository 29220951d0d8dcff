"""With confounding by design, do the adjusted estimates recover the true effect? docs/coverage.md has the method."""

import math

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import survsql as ss
from tests.test_coverage import COVERAGE, ERRORS_ALLOWED, SEED, Rate, observed, weibull

pytestmark = pytest.mark.slow

REPLICATES, N = 400, 1000
OUTCOME = {"time": "time", "event": "event"}
TAKEN_AS_KNOWN = ("Weighted for everyone", "Matched")  # their limits may be too wide, but not too narrow


def propensity(x):
    return expit(-1.5 + 0.7 * x)


def true_difference(population):
    """The gain in survival at t = 1, where the cumulative hazard is t^SHAPE exp(x / 2 - treated / 2)."""
    x, weight = np.polynomial.hermite_e.hermegauss(60)
    gain = np.exp(-np.exp(x / 2 - 0.5)) - np.exp(-np.exp(x / 2))
    return np.average(gain, weights=weight * population(x))


def differences(replicate):
    random = np.random.default_rng([SEED, 2, replicate])
    x = random.normal(size=N)
    treated = random.random(N) < propensity(x)
    known = 1 / np.where(treated, propensity(x), 1 - propensity(x))
    rows = observed(random, weibull(random.exponential(size=N), x - treated), x=x, treated=treated * 1, known=known)

    def curves(source, **options):
        return ss.kaplan_meier(source, **OUTCOME, group_by="treated", **options)

    model = ss.cox(rows, **OUTCOME, formula="treated + x")
    found = {
        "Weighted by the true score": curves(rows, sampling_weights="known"),
        "Weighted for everyone": curves(ss.causal.weights(rows, "treated", "x"), sampling_weights="weight"),
        "Matched": curves(ss.causal.match(rows, "treated", "x"), sampling_weights="weight", cluster="matched_set"),
        "Standardised": model.adjusted_curves(group_by="treated", times=1, variance="population"),
        "Control: crude": curves(rows),
    }
    return pl.concat(
        each.compare(1).filter(contrast="difference").select("estimate", "lower", "upper", method=pl.lit(name))
        for name, each in found.items()
    )


@pytest.mark.filterwarnings("ignore:.*extreme weights")
def test_adjusted_estimates_recover_the_effect_and_the_crude_one_does_not():
    found, verdicts = pl.concat(map(differences, range(REPLICATES))), {}
    print("\n| Estimate | Truth | Mean | Its Monte Carlo error | Coverage, % |\n|---|--:|--:|--:|--:|")
    for (name,), rows in found.group_by("method", maintain_order=True):
        truth = true_difference(propensity if name == "Matched" else np.ones_like)
        rate = Rate(name, COVERAGE, ((rows["lower"] <= truth) & (rows["upper"] >= truth)).fill_null(False).to_list())
        mean, error = rows["estimate"].mean(), rows["estimate"].std() / math.sqrt(REPLICATES)
        print(f"| {name} | {truth:.4f} | {mean:.4f} | {error:.4f} | {100 * rate.found:.1f} |")
        covers = rate.holds or (name in TAKEN_AS_KNOWN and rate.found > rate.nominal)
        verdicts[name] = (abs(mean - truth) <= ERRORS_ALLOWED * error, covers)
    assert verdicts.pop("Control: crude") == (False, False)
    assert verdicts == dict.fromkeys(verdicts, (True, True))
