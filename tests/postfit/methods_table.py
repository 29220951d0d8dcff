"""The manual's table of models by methods, made by calling each method of each model.

To write it into docs/models.md: python -m tests.postfit.methods_table
"""

import re
import tempfile
from pathlib import Path

import survsql as ss
from tests.support.data import simulated

PAGE = Path(__file__).parents[2] / "docs" / "models.md"
GENERATED = re.compile(r"(?<=<!-- generated -->\n).*(?=<!-- end -->)", re.S)


def illness_and_death(rows):
    """Rows in which some subjects pass through the state 1 on their way to the state 2."""
    states = {"1": "if(id % 3 = 0, time / 2, NULL)", "2": "if(event = 1, time, NULL)"}
    return ss.state_rows(rows.drop("id").with_row_index("id"), "time", states).pl()


MODELS = {
    "`cox`": lambda d: ss.cox(d, "time", "event", "x + z"),
    "with `frailty`": lambda d: ss.cox(d, "time", "event", "x + z", frailty="arm"),
    "`time_effects`": lambda d: ss.cox(d, "time", "event", "x + z").time_effects("x"),
    "`penalised`": lambda d: ss.penalised(d, "time", "event", "x + z", penalty=0.05, n_penalties=2),
    "`parametric`": lambda d: ss.parametric(d, "time", "event", "x + z"),
    "`cure`": lambda d: ss.cure(d, "time", "cause = 1", "x + z"),
    "`fine_gray`": lambda d: ss.fine_gray(d, "time", "cause", "x + z", of=1),
    "`multistate_cox`": lambda d: ss.multistate_cox(d, "time", "cause", "x + z", of=1),
    "with `id`": lambda d: ss.multistate_cox(illness_and_death(d), "stop", "state", "x + z", id="id"),
    "`aalen`": lambda d: ss.aalen(d, "time", "event", "x + z"),
    "`cloglog`": lambda d: ss.cloglog(d, "time", "event", "x + z", breaks=[5, 10, 20, 40]),
    "`poisson`": lambda d: ss.registry.poisson(d, "event", "time", "x + z"),
    "`conditional_logistic`": lambda d: ss.conditional_logistic(d, "event", "x + z", strata="id"),
    "`logistic`": lambda d: ss.logistic(d, "event", "x + z"),
}


def saved_and_loaded(fit, rows):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "model.json")
        return ss.load(Path(folder) / "model.json")


def judged(method, **options):
    """A measure of prediction on the fit's own outcome or, for a model of counts, on that of subjects."""

    def call(fit, rows):
        subjects = {"newdata": rows, "time": "time", "event": "event"} if hasattr(fit, "deviance") else {}
        return getattr(fit, method)(**subjects, **options)

    return call


METHODS = {
    "`tests`": lambda fit, rows: fit.tests(),
    "`contrast`": lambda fit, rows: fit.contrast({"z on initial -> 1" if hasattr(fit, "states") else "z": 1}),
    "`profile_limits`": lambda fit, rows: fit.profile_limits("z"),
    "`predict`": lambda fit, rows: fit.predict(rows.head(2), std_err=True),
    "`survival`": lambda fit, rows: fit.survival(rows.head(2), 10),
    "with `after`": lambda fit, rows: fit.survival(rows.head(2), 10, after=5),
    "`quantiles`": lambda fit, rows: fit.quantiles(rows.head(2), 0.1),
    "`restricted_mean`": lambda fit, rows: fit.restricted_mean(rows.head(2), tau=10),
    "`adjusted_curves`": lambda fit, rows: fit.adjusted_curves(group_by="z", times=10),
    "`concordance`": judged("concordance"),
    "`brier_score`": judged("brier_score", times=10),
    "`auc`": judged("auc", times=10),
    "`net_benefit`": judged("net_benefit", times=10, thresholds=0.3),
    "`residuals`": lambda fit, rows: fit.residuals(),
    "of influence": lambda fit, rows: fit.residuals("dfbeta"),
    "`goodness_of_fit`": lambda fit, rows: fit.goodness_of_fit(),
    "`to_sql`": lambda fit, rows: fit.to_sql() if hasattr(fit, "firth") else fit.to_sql("survival", 10),
    "`save`": saved_and_loaded,
    "`selection`": lambda fit, rows: ss.selection.univariable(fit),
}


def table():
    """The table in Markdown, with the reason for each method that is refused."""
    rows, reasons = simulated(), []
    fits = [fit(rows) for fit in MODELS.values()]

    def cell(method, fit):
        try:
            method(fit, rows)
        except ss.DataError as error:
            assert re.search("is not (available for this fit|valid with)", str(error)), error
            reason = str(error).split(" is not available for this fit. ")[-1]
            reasons.extend([reason] * (reason not in reasons))
            return f"({reasons.index(reason) + 1})"
        return "yes"

    lines = [["", *MODELS], ["---"] * (1 + len(MODELS))]
    lines += [[name, *(cell(method, fit) for fit in fits)] for name, method in METHODS.items()]
    notes = [f"{number}. {reason}\n" for number, reason in enumerate(reasons, 1)]
    return "".join(["\n", *(f"| {' | '.join(line)} |\n" for line in lines), "\n", *notes, "\n"])


if __name__ == "__main__":
    PAGE.write_text(GENERATED.sub(lambda _: table(), PAGE.read_text()))
