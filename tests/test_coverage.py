"""Do the 95% limits cover, and do the 5% tests reject, as often as they say? docs/coverage.md has the method.

Each scenario draws cohorts from a law whose true values are known by algebra, and says of each cohort whether the
limits held the truth, or the test rejected a true hypothesis. Undefined limits count as a miss.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from scipy.special import gamma, gammainc, log_ndtr

import survsql as ss
from survsql.simulation import write_population, write_registry

pytestmark = pytest.mark.slow

SEED = 1958
ERRORS_ALLOWED = 3.5  # if all were exact, one of 20 rates would be further off than this in under 1% of seeds
CURVE_REPLICATES, NET_REPLICATES, MODEL_REPLICATES = 4000, 2000, 1000
SHAPE = 1.5  # the cumulative hazard is t^SHAPE exp(EFFECT x)
EFFECT = 0.5
COVERAGE, SIZE = "coverage", "size"


@dataclass(frozen=True)
class Rate:
    name: str
    kind: str
    hits: list

    @property
    def nominal(self):
        return 0.95 if self.kind == COVERAGE else 0.05

    @property
    def found(self):
        return sum(self.hits) / len(self.hits)

    @property
    def error(self):
        return math.sqrt(self.nominal * (1 - self.nominal) / len(self.hits))

    @property
    def holds(self):
        return abs(self.found - self.nominal) <= ERRORS_ALLOWED * self.error

    def __str__(self):
        numbers = f"{len(self.hits):,} | {100 * self.nominal:g} | {100 * self.found:.1f} | {100 * self.error:.2f}"
        return f"| {self.name} | {self.kind} | {numbers} | {'yes' if self.holds else 'no'} |"


def covered(table, truth):
    return ((table["lower"] <= truth) & (table["upper"] >= truth)).fill_null(False).to_list()


def term_covered(fit, term, coef):
    return covered(fit.table.filter(term=term), math.exp(coef))[0]


def observed(random, failure, cause=1, **covariates):
    """Censoring is uniform on (0, 3)."""
    censoring = random.uniform(0, 3, len(failure))
    seen = failure <= censoring
    return pl.DataFrame({"time": np.minimum(failure, censoring), "event": seen, "cause": seen * cause, **covariates})


def weibull(exponential, x=0.0):
    return (exponential * np.exp(-EFFECT * x)) ** (1 / SHAPE)


def competing(random, x):
    """Fine and Gray's law: cause 1 has the incidence 1 - (1 - 0.6 (1 - exp(-t)))^exp(EFFECT x)."""
    base = 1 - random.random(len(x)) ** np.exp(-EFFECT * x)
    first = base < 0.6
    return np.where(first, -np.log1p(-base * first / 0.6), random.exponential(size=len(x))), np.where(first, 1, 2)


def curves(n=200):
    random, replicate = np.random.default_rng([SEED, 0]), np.repeat(np.arange(CURVE_REPLICATES), n)
    rows = observed(random, weibull(random.exponential(size=len(replicate))), replicate=replicate)
    curve = ss.kaplan_meier(rows, "time", "event", group_by="replicate")
    yield Rate("Kaplan-Meier at t = 1", COVERAGE, covered(curve.at([1]), math.exp(-1)))
    yield Rate("Median", COVERAGE, covered(curve.quantiles([0.5]), math.log(2) ** (1 / SHAPE)))
    mean = gamma(1 + 1 / SHAPE) * gammainc(1 / SHAPE, 1.5**SHAPE)
    yield Rate("Restricted mean to t = 1.5", COVERAGE, covered(curve.restricted_mean(1.5), mean))
    hazard = ss.nelson_aalen(rows, "time", "event", group_by="replicate")
    yield Rate("Nelson-Aalen at t = 1", COVERAGE, covered(hazard.at([1]), 1.0))
    rows = observed(random, *competing(random, np.zeros(len(replicate))), replicate=replicate)
    incidence = ss.cumulative_incidence(rows, "time", "cause", group_by="replicate").at([1]).filter(cause=1)
    yield Rate("Cumulative incidence at t = 1", COVERAGE, covered(incidence, 0.6 * (1 - math.exp(-1))))


def illness_death(random, x, **covariates):
    """The well fall ill at the rate 0.8 exp(EFFECT x) and die at 0.3, and the ill die at 0.9."""
    ill, dead, later = random.exponential(size=(3, len(x))) / np.broadcast_arrays(0.8 * np.exp(EFFECT * x), 0.3, 0.9)
    end = np.where(ill < dead, ill + later, dead)
    subjects = observed(random, end, x=x, ill=np.where(ill < dead, ill, np.inf), **covariates).with_row_index("id")
    states = {"ill": "CASE WHEN ill < time THEN ill END", "dead": "CASE WHEN event THEN time END"}
    return ss.state_rows(subjects, "time", states).pl()


def ill_at(time, x=0.0):
    """The probability of being ill and alive, and the area under it."""
    falling, leaving = 0.8 * math.exp(EFFECT * x), 0.8 * math.exp(EFFECT * x) + 0.3
    rates, factors = np.array([0.9, leaving]), np.array([1, -1]) * falling / (leaving - 0.9)
    return factors @ np.exp(-rates * time), factors @ (-np.expm1(-rates * time) / rates)


def states(n=300):
    random, replicate = np.random.default_rng([SEED, 20]), np.repeat(np.arange(MODEL_REPLICATES), n)
    paths = {"id": "id", "entry": "start", "censored": "censored"}
    rows = illness_death(random, np.zeros(len(replicate)), replicate=replicate)
    curves = ss.multistate(rows, "stop", "state", group_by="replicate", **paths)
    yield Rate("Probability of illness at t = 1", COVERAGE, covered(curves.at(1).filter(state="ill"), ill_at(1)[0]))
    means = curves.restricted_mean(1.5).filter(state="ill")
    yield Rate("Time ill by t = 1.5", COVERAGE, covered(means, ill_at(1.5)[1]))
    rows = illness_death(random, random.normal(size=len(replicate)), replicate=replicate).partition_by("replicate")
    for clock in ("forward", "reset"):  # the hazards are constant, so both are right
        fits = (ss.multistate_cox(own, "stop", "state", "x", clock=clock, **paths) for own in rows)
        found = pl.concat(fit.probabilities({"x": 1.0}, 1).pl() for fit in fits).filter(state="ill")
        yield Rate(f"Multi-state Cox probability of illness, clock {clock}", COVERAGE, covered(found, ill_at(1, 1)[0]))


def net_survival(folder, n=500):
    patients, rates = folder / "patients.parquet", folder / "rates.parquet"
    write_registry(patients, rows=NET_REPLICATES * n, seed=SEED)
    write_population(rates)
    truth = pl.read_parquet(patients, columns=["true_net_survival"]).to_series().cast(pl.Float64).mean()
    dates = {"birth": "birth", "start": "diagnosis", "end": "exit"}
    net = ss.registry.net_survival(patients, rates, **dates, event="died", match="sex", group_by=f"(id - 1) // {n}")
    yield Rate("Pohar-Perme at 5 years", COVERAGE, covered(net.at(5), truth))


def splines(n=300):
    """The true law is Weibull, which every spline on the hazard scale contains. Other causes kill at the rate 0.2."""
    random, replicate = np.random.default_rng([SEED, 21]), np.repeat(np.arange(MODEL_REPLICATES), n)
    x = random.normal(size=len(replicate))
    failure, other = weibull(random.exponential(size=len(x)), x), random.exponential(5, len(x))
    model = {"distribution": "spline", "group_by": "replicate"}
    found = ss.parametric(observed(random, failure, x=x, replicate=replicate), "time", "event", "x", **model)
    yield Rate("Spline hazard ratio", COVERAGE, covered(found.table.filter(term="x"), math.exp(EFFECT)))
    predicted = pl.concat(fit.survival({"x": 1.0}, 0.75).pl() for fit in found.fits.values())
    yield Rate("Spline predicted survival", COVERAGE, covered(predicted, math.exp(-(0.75**SHAPE) * math.exp(EFFECT))))
    rows = observed(random, np.minimum(failure, other), x=x, replicate=replicate)
    found = ss.parametric(rows, "time", "event", "x", background="0.2", **model)
    yield Rate("Spline excess hazard ratio", COVERAGE, covered(found.table.filter(term="x"), math.exp(EFFECT)))


def cohorts(replicate, n=300, clusters=1000):
    """`x` has an effect, and `arm` has none."""
    random = np.random.default_rng([SEED, 1, replicate])
    x, arm = random.normal(size=n), np.arange(n) % 2
    rows = observed(random, weibull(random.exponential(size=n), x), x=x, arm=arm)
    causes = observed(random, *competing(random, x), x=x, arm=arm)
    # Clusters of three share x, and their times are tied by a normal copula: each one's own law is as above.
    # There are many, because the sandwich variance of any program is too small with few: see docs/coverage.md.
    family = np.arange(3 * clusters) // 3
    shared = random.normal(size=(2, clusters))[:, family]
    normal = math.sqrt(0.6) * shared[0] + math.sqrt(0.4) * random.normal(size=len(family))
    families = observed(random, weibull(-log_ndtr(normal), shared[1]), x=shared[1], family=family)
    return rows, causes, families


def one_of_each_model(replicate):
    rows, causes, families = cohorts(replicate)
    logrank = ss.logrank(rows, "time", "event", "arm")
    gray = ss.gray_test(causes, "time", "cause", "arm").table.filter(cause=1)
    cox = ss.cox(rows, "time", "event", "x + arm")
    tests = dict(cox.tests(["arm"]).table.select("test", "p_value").rows())
    predicted = cox.survival({"x": [1.0], "arm": [1]}, times=[0.75]).pl()
    clustered = ss.cox(families, "time", "event", "x", cluster="family")
    naive = ss.cox(families, "time", "event", "x")
    parametric = ss.parametric(rows, "time", "event", "x + arm")
    fine_gray = ss.fine_gray(causes, "time", "cause", "x + arm", of=1)
    return {
        ("Log-rank test", SIZE): logrank.p_value < 0.05,
        ("Gray's test", SIZE): gray["p_value"].item() < 0.05,
        ("Cox hazard ratio", COVERAGE): term_covered(cox, "x", EFFECT),
        ("Cox Wald test", SIZE): tests["wald"] < 0.05,
        ("Cox likelihood-ratio test", SIZE): tests["likelihood-ratio"] < 0.05,
        ("Proportional-hazards test, global", SIZE): cox.ph_test().table["p_value"][-1] < 0.05,
        ("Cox predicted survival", COVERAGE): covered(predicted, math.exp(-(0.75**SHAPE) * math.exp(EFFECT)))[0],
        ("Clustered Cox hazard ratio", COVERAGE): term_covered(clustered, "x", EFFECT),
        ("Weibull time ratio", COVERAGE): term_covered(parametric, "x", -EFFECT / SHAPE),
        ("Weibull scale", COVERAGE): term_covered(parametric, "log_scale", -math.log(SHAPE)),
        ("Fine-Gray hazard ratio", COVERAGE): term_covered(fine_gray, "x", EFFECT),
        ("Control: Cox that ignores the clusters", COVERAGE): term_covered(naive, "x", EFFECT),
    }


def models():
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(one_of_each_model, range(MODEL_REPLICATES)))
    for key in found[0]:
        yield Rate(*key, [bool(replicate[key]) for replicate in found])


@pytest.mark.filterwarnings("ignore:.*hazard is negative")  # those cohorts count too
def test_limits_cover_and_tests_keep_their_size(tmp_path):
    print("\n| Estimator | Rate | Cohorts | Nominal, % | Found, % | Monte Carlo error | Within bound |")
    print("|---|---|--:|--:|--:|--:|---|")
    rates = []
    for scenario in (curves(), states(), splines(), net_survival(tmp_path), models()):
        for rate in scenario:
            print(rate, flush=True)
            rates.append(rate)
    *honest, control = rates
    assert {len(rate.hits) for rate in rates} == {CURVE_REPLICATES, NET_REPLICATES, MODEL_REPLICATES}
    assert [str(rate) for rate in honest if not rate.holds] == []
    assert not control.holds, "the simulation must be able to see limits that are too narrow"
