"""What is measured, and the targets."""

import shutil
from dataclasses import dataclass, field
from typing import Any

from benchmarks import splines
from benchmarks.data import FACTOR_LEVELS, FLAGS, Data

MILLION = 1_000_000


@dataclass(frozen=True)
class Run:
    """A program of `ours.py`, `peers.py` or `peers.R` (as in 'ours.cox', 'R.cox'), with its file and options."""

    program: str
    data: Data
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """A run of survsql, and what it is held to."""

    name: str
    ours: Run
    peers: tuple[str, ...] = ()  # programs that take the same file and options, and must give the same answer
    faster: float | None = None  # than the fastest of them, at least
    tolerance: float = 1e-5  # of the answers; the peers' default convergence limits it
    floor: str | None = None
    base: Run | None = None  # another run of survsql
    within: float | None = None  # times the seconds of `base`, at most
    gigabytes: float | None = None
    seconds: float | None = None
    repeats: int = 3


def _model(program: str, data: Data, time: str = "days", **options: Any) -> Run:
    return Run(f"ours.{program}", data, {"time": time, "terms": [f"x{j}" for j in range(data.covariates)], **options})


def _curve(program: str, data: Data, time: str = "days", **options: Any) -> Run:
    return Run(f"ours.{program}", data, {"time": time, **options})


def _shapes(hospitals: Data) -> list[Job]:
    """Wide models, each held against a fit with its 8 continuous columns alone, and the same kind of times."""

    def job(name: str, more: list[str], within: float | None, time: str = "days", program: str = "cox") -> Job:
        plain, wide = (_model(program, hospitals, time, terms=[f"x{j}" for j in range(8)] + own) for own in ([], more))
        return Job(name, wide, base=plain, within=within)

    return [
        job("Cox with a factor of 300 levels, days", ["hospital"], 3),
        job("Cox with a factor of 300 levels, continuous", ["hospital"], 8, "exact"),
        job("Cox with 100 flags, most of them rare", FLAGS, 5),
        job("Weibull with a factor of 300 levels", ["hospital"], None, program="weibull"),
    ]


def _repeated(program: str, data: Data, n_terms: int = 8, time: str = "days", **options: Any) -> Run:
    return Run(f"passes.{program}", data, {"time": time, "terms": [f"x{j}" for j in range(n_terms)], **options})


def _repetition(cohort: Data) -> list[Job]:
    """Each but the last is held against a plain fit with 8 columns and the same kind of times."""

    def job(name: str, program: str, n_terms: int = 8, time: str = "days", within: float | None = None) -> Job:
        plain = _model("cox", cohort, time, terms=[f"x{j}" for j in range(8)])
        return Job(name, _repeated(program, cohort, n_terms, time), base=plain, within=within, repeats=1)

    small, in_r = _repeated("small_cox", Data("narrow", 150), 3), ("R.small_cox",) * bool(shutil.which("Rscript"))
    return [
        job("1,000 models by group, 3 covariates", "cox_by_group", 3, within=10),
        job("Profile limits of 8 coefficients", "profile_limits"),
        job("Fractional polynomials", "fractional_polynomial"),
        job("Restricted mean of each row, days", "restricted_means"),
        job("Restricted mean of each row, continuous", "restricted_means", time="exact"),
        job("Nested case-control sample", "nested_case_control"),
        Job("300 Cox fits to 150 rows in a frame", small, in_r, 0.33 if in_r else None),
    ]


def _treatment(program: str, data: Data, **options: Any) -> Run:
    return Run(f"observational.{program}", data, {"terms": [f"x{j}" for j in range(data.covariates)], **options})


def _lasso(data: Data, **options: Any) -> Run:
    return Run("prediction.lasso_path", data, _model("cox", data, **options).options)


def suites(scale: float = 1.0) -> dict[str, list[Job]]:
    """The jobs, by suite. `scale` shrinks every file, for trying the benchmark out."""

    def data(kind: str, rows: float, covariates: int = 10) -> Data:
        return Data(kind, max(400, int(rows * scale)), covariates)

    one, ten, limit = data("cohort", MILLION), data("cohort", 10 * MILLION), {"memory_limit": "1GB"}
    forty, hundred = data("narrow", 40 * MILLION), data("narrow", 100 * MILLION)
    wide, fifteen = data("narrow", MILLION, 100), data("narrow", MILLION, 15)
    km, logrank, weibull = (
        (f"peers.survival_{name}", f"peers.lifelines_{name}") for name in ("km", "logrank", "weibull")
    )
    cox = ("peers.coxstream_cox", "peers.survival_cox", "peers.lifelines_cox")
    counted, read = {"floor": "ours.group_by_floor"}, {"floor": "ours.read_floor"}
    plain, limited = _model("cox", ten), _model("cox", ten, **limit)
    scored = {"terms": plain.options["terms"], **limit}
    bounded: dict[str, Any] = {"gigabytes": 1.5, "repeats": 1}
    return {
        "speed": [
            Job("Kaplan-Meier by group, days", _curve("km", ten), km, 6, **counted),
            Job("Log-rank, 4 groups, days", _curve("logrank", ten), logrank, 6, **counted),
            Job("Kaplan-Meier by group, continuous", _curve("km", ten, "exact"), km, 5, **counted),
            Job("Cox, 10 covariates, days", plain, cox, 7, **read),
            Job("Cox, 10 covariates, continuous", _model("cox", ten, "exact"), cox[:1], 4, **read),
            Job("Cox, 4 factors, days", _model("cox", ten, terms=list(FACTOR_LEVELS)), cox[:1], 12, **read),
            Job("Weibull, 10 covariates, 1M rows", _model("weibull", one), weibull, 9, 1e-4, **read),
            Job("Cox, days, out of core", _model("cox", ten), ("peers.coxstream_parquet_cox",), repeats=1),
        ],
        "shapes": _shapes(data("hospitals", MILLION)),
        "r": [
            Job("Kaplan-Meier, 1M rows", _curve("km", one), ("R.km",)),
            Job("Log-rank, 1M rows", _curve("logrank", one), ("R.logrank",)),
            Job("Cox, 1M rows", _model("cox", one), ("R.cox",)),
            Job("Weibull, 1M rows", _model("weibull", one), ("R.weibull",)),
            Job(
                "Pohar-Perme, 200,000 patients",
                Run("ours.pohar_perme", data("registry", 200_000)),
                ("R.pohar_perme",),
                30,
                0.004,  # the programs differ in the length of a year, and in where they read the rate
            ),
        ],
        "cost": [
            Job("Cox through SQL", _model("cox_in_sql", ten), base=plain, within=1.5),
            Job("Cox, start-stop rows", _model("cox", ten, entry="entry"), base=plain),
            Job("Cox, 10,000 strata", _model("cox", ten, strata="site"), base=plain, within=2),
            Job("Cox, 100 covariates against 10, 1M rows", _model("cox", wide), base=_model("cox", one)),
            # The fit is in this time, so a variance that costs two fits makes three.
            Job(
                "Cox with its clustered variance",
                _model("cox", ten, cluster="family", **limit),
                base=limited,
                within=3,
                **bounded,
            ),
            Job("Proportional-hazards test", _model("ph_test", ten, **limit), base=limited, within=2, **bounded),
            Job("Martingale residuals", _model("martingale", ten, **limit), base=limited, within=2, **bounded),
            Job("Fine-Gray", _model("fine_gray", ten, **limit), base=limited, within=3, **bounded),
            Job(
                "Stepwise, 15 candidates, 1M rows", _model("stepwise", fifteen), base=_model("cox", fifteen), within=25
            ),
            Job("Cox, 400 rows", _model("cox", Data("narrow", 400)), seconds=0.05),
            Job("survsql --help", Run("ours.command_help", Data("narrow", 400)), seconds=0.3),
        ],
        "stored": [
            Job(
                "Scoring with a stored model in SQL",
                Run("scoring.in_sql", ten, scored),
                base=Run("scoring.in_python", ten, scored),
                within=2,
                gigabytes=1.5,
            ),
        ],
        "memory": [
            Job("Kaplan-Meier, continuous", _curve("km", ten, "exact", **limit), **bounded),
            Job("Log-rank, continuous", _curve("logrank", ten, "exact", **limit), **bounded),
            Job("Pohar-Perme, 10M patients", Run("ours.pohar_perme", data("registry", 10 * MILLION), limit), **bounded),
            Job("Generalised gamma", _model("generalised_gamma", ten, **limit), **bounded),
            Job("Log-normal cure model, late entry", _model("cure", ten, **limit), **bounded),
            Job("Cox, 40M rows, days", _model("cox", forty, **limit), **bounded),
            Job("Cox, 40M rows, continuous", _model("cox", forty, "exact", **limit), **bounded),
            Job("Cox, 40M rows, days, through SQL", _model("cox_in_sql", forty, **limit), **bounded),
            Job("Cox, 40M rows, continuous, through SQL", _model("cox_in_sql", forty, "exact", **limit), **bounded),
        ],
        "splines": [
            Job(
                "Spline model, 10 covariates, 1M rows",
                Run("splines.spline", data("narrow", MILLION), plain.options),
                splines.peers(),
                10 if splines.peers() else None,
                2e-3,  # both peers stop early by default
            ),
            Job("Spline model, 10M rows", Run("splines.spline", ten, limited.options), **bounded),
        ],
        "repetition": _repetition(one),
        "billion": [
            Job("Cox, a billion rows of a view", _repeated("cox_on_view", data("view", 1e9), 10, **limit), **bounded)
        ],
        "observational": [
            Job(
                "Score, weights, balance and weighted Cox, 20 covariates",
                _treatment("weighted_cox", treated := data("treated", 10 * MILLION, 20), **limit),
                base=_model("cox", treated, **limit),
                within=5,
                **bounded,
            ),
            # MatchIt 4.5.1 keeps pairs beyond its caliper, so the answer is the caliper, which both scores fix.
            Job("Matching, 200,000 patients", _treatment("match", data("treated", 200_000)), ("R.match",), 20),
            Job(
                "Matching, 10M patients against 1M",
                _treatment("match", data("treated", 10 * MILLION), **limit),
                base=_treatment("match", data("treated", MILLION), **limit),
                within=15,
                **bounded,
            ),
            Job(
                "Standardised risk difference, 100,000 patients",
                _treatment("risk_difference", data("treated", 100_000)),
                ("R.risk_difference",),
                tolerance=0.001,
            ),
            Job("Standardised risk difference, 1M patients", _treatment("risk_difference", data("treated", MILLION))),
        ],
        "prediction": [
            Job("Lasso path, 200,000 rows by 200", _lasso(data("narrow", 200_000, 200)), ("R.lasso_path",), 1, 1e-3),
            Job("Lasso path, 5M rows by 200", _lasso(data("narrow", 5 * MILLION, 200), **limit), **bounded),
            Job(
                "Uno's concordance and AUC, 100,000 rows",
                Run("prediction.discrimination", data("cohort", 100_000), {"time": "exact"}),
                ("peers.sksurv_discrimination",),
                10,
            ),
            Job(
                "Uno's concordance and AUC, 10M rows",
                Run("prediction.discrimination", ten, {"time": "days", **limit}),
                base=limited,
                within=4,
                **bounded,
            ),
        ],
        # The sizes count subjects, who have one row or two.
        "states": [
            Job("Illness-death, with errors", Run("states.probabilities", data("paths", 100_000)), ("R.states",), 20),
            Job("Cox model of three transitions", Run("states.cox", data("paths", 100_000)), ("R.transitions",)),
            Job("Illness-death, 10M", Run("states.probabilities", data("paths", 10 * MILLION), limit), **bounded),
            Job(
                "Cox model of three transitions, 10M", Run("states.cox", data("paths", 10 * MILLION), limit), **bounded
            ),
        ],
        # Ten times the rows at no more than twice the time per row.
        "scale": [
            Job("Cox, 10M rows against 1M", limited, base=_model("cox", one, **limit), within=20, gigabytes=1.5),
            Job("Cox, 100M rows against 10M", _model("cox", hundred, **limit), base=limited, within=20, **bounded),
        ],
    }
