"""One seeded cohort with a column for every role, and a call of each estimator on it."""

import functools

import numpy as np
import polars as pl


@functools.cache
def cohort(n=240, seed=0):
    """Tied times, late entry, two causes, dates, and labels that are whole numbers from 0."""
    random = np.random.default_rng(seed)
    row, x, arm = np.arange(n), random.normal(size=n).round(2), random.integers(0, 3, n)
    t = np.ceil(30 * random.exponential(size=n) * np.exp(-0.5 * x - 0.3 * arm) / random.gamma(2, 0.5, n)[row // 2])
    cause = random.choice(3, n, p=[0.25, 0.5, 0.25]) * (t < 60)
    t, start = np.minimum(t, 60), np.datetime64("2003-01-01") + random.integers(0, 900, n)
    return pl.DataFrame(
        {"id": row, "pair": row // 2, "side": row % 2, "arm": arm, "site": random.integers(0, 2, n), "x": x}
        | {"t": t, "e": 1 * (cause > 0), "why": cause, "late": np.floor(t * random.random(n) / 2), "until": t + 3}
        | {"copies": random.integers(1, 4, n), "w": random.uniform(0.5, 3, n), "shift": random.normal(0, 0.2, n)}
        | {"born": start - random.integers(40 * 365, 80 * 365, n), "since": start, "last": start + 20 * t.astype(int)}
        | {"row": row, "eye": row % 2, "age": 20 * random.integers(0, 4, n)}
    )


POPULATION = pl.DataFrame({"age": range(100), "rate": 1e-4 * np.exp(0.08 * np.arange(100))}).join(
    pl.DataFrame({"year": range(2000, 2030)}), how="cross"
)

_TIMED = {"time": "t", "event": "e"}
_CURVE = _TIMED | {"group_by": "arm", "entry": "late"}
_ROBUST = {"sampling_weights": "w", "cluster": "pair"}
_TEST = _CURVE | {"strata": "site", "weights": "copies"}
_CAUSES = {"time": "t", "cause": "why", "group_by": "arm", "weights": "copies"}
_MODEL = _TIMED | {"formula": "x + side"}
_COX = _MODEL | _ROBUST | {"entry": "late", "strata": "site", "offset": "shift"}
_DATES = {"birth": "born", "start": "since", "end": "last", "event": "e", "group_by": "arm", "weights": "copies"}
_CELLS = {"n_event": "copies", "person_years": "t", "group_by": "site"}

# Each is a verb and its arguments.
ANALYSES = [
    ("km", _CURVE | _ROBUST),
    ("km", _CURVE | {"sampling_weights": "w"}),
    ("quantiles", _CURVE | {"weights": "copies"}),
    ("nelson-aalen", _CURVE | _ROBUST),
    ("compare-restricted-means", _CURVE | _ROBUST | {"tau": [20]}),
    ("follow-up-summary", _CURVE),
    ("life-table", _CURVE | {"weights": "copies", "width": 10}),
    ("hazard", _CURVE | {"weights": "copies"}),
    ("turnbull", {"lower": "t", "upper": "until", "group_by": "arm", "weights": "copies"}),
    ("logrank", _TEST),
    ("logrank-pairwise", _TEST),
    ("logrank-from-counts", {"observed": "copies", "expected": "copies", "group_by": "arm"}),
    ("two-by-two", {"event": "e", "group_by": "site", "weights": "copies"}),
    ("cumulative-incidence", _CAUSES | {"entry": "late"}),
    ("gray-test", _CAUSES | {"strata": "site"}),
    ("fine-gray", {"time": "t", "cause": "why", "formula": "x", "of": 1, "offset": "shift"} | _ROBUST),
    ("cox", _COX),
    ("cox", _MODEL | {"frailty": "pair"}),
    ("cox", _MODEL | {"group_by": "arm", "weights": "copies"}),
    ("ph-test", _COX),
    ("baseline", _COX),
    ("concordance", _COX),
    ("brier-score", _MODEL | {"strata": "site", "weights": "copies", "times": [10]}),
    ("adjusted-curves", _COX | {"group_by": "side", "times": [10]}),
    ("time-effects", _COX | {"breaks": [10]}),
    ("conditional-logistic", {"event": "e", "formula": "x", "strata": "pair", "offset": "shift"}),
    ("recurrent", _MODEL | {"time": "t + 61 * side", "formula": "x", "id": "pair"}),
    ("paired", _TIMED | {"treatment": "eye", "pair": "pair"}),
    ("nested-case-control", _TIMED | {"id": "id", "strata": "site", "controls": 1}),
    ("aalen", _MODEL | {"entry": "late", "sampling_weights": "w"}),
    ("cloglog", _MODEL | _ROBUST | {"breaks": [10, 30, 60], "offset": "shift"}),
    ("parametric", _MODEL | _ROBUST | {"entry": "late", "offset": "shift"}),
    ("cure", _MODEL | _ROBUST | {"formula": "x"}),
    ("univariable", _COX),
    ("person-years", _DATES | {"age_breaks": [0, 60, 100], "margins": True}),
    ("smr", _DATES | {"population": POPULATION, "time_breaks": [0, 1, 5]}),
    ("net-survival", _DATES | {"population": POPULATION, "years": 2, "times": [1, 2], "margins": True}),
    ("standardised-rates", _CELLS | {"age": "age", "standard_table": pl.DataFrame({"age": [0, 40], "weight": [2, 1]})}),
    ("poisson", _CELLS | {"formula": "x", "expected": "w / 10"}),
]
