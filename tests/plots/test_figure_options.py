"""The options that make a paper's figure of curves, and the straight lines and bands of the checking plots."""

import numpy as np
import polars as pl
import pytest
from matplotlib.offsetbox import AnchoredText

import survsql as ss
from survsql.numerics.smoothing import lowess
from tests.support.compare import SAME, assert_close
from tests.support.data import B, r_answers, simulated
from tests.support.doors import run_cli


@pytest.fixture(scope="module")
def km(trial):
    return ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm")


def written(ax):
    (box,) = (child for child in ax.artists if isinstance(child, AnchoredText))
    return box.txt.get_text().splitlines()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_test_and_the_ratio_are_rs(km):
    """coxph gives 0.2076 (0.09251 to 0.4659), and survdiff p = 4e-05."""
    ax = km.plot(hazard_ratio=True, p_value=True, reference="placebo", labels={"6-MP": "Drug"})
    assert written(ax) == ["Hazard ratio (95% CI)", "Drug vs placebo: 0.21 (0.093 to 0.47)", "Log-rank: p < 0.001"]
    assert legend(ax) == ["Drug", "placebo"]


def test_times_are_in_the_unit_of_the_axis(km):
    ax = km.plot(time_unit="weeks to days", max_time=210, ticks=70, medians=True, limits=False, censor_marks=False)
    assert (ax.get_xlabel(), ax.get_xticks().tolist()) == ("Days", [0, 70, 140, 210])
    treated, _, across, *down = ax.lines
    assert_close(treated.get_xdata()[[1, -1]], [42, 210], SAME)
    assert_close([line.get_xdata()[0] for line in down], [23 * 7, 8 * 7], SAME)
    assert list(across.get_ydata()) == [0.5, 0.5]


@pytest.mark.thorough
def test_panels_have_their_own_curves_and_tests():
    panels = ss.kaplan_meier(simulated(), "time", "event", group_by="z").plot(panels="site", p_value=True)
    rows = simulated().filter(site="south")
    curve = ss.kaplan_meier(rows.filter(z=0), "time", "event").table
    assert panels[1].get_title("left") == "site: south"
    assert_close(panels[1].lines[0].get_ydata()[1:], curve["survival"], SAME)
    assert written(panels[1]) == [f"Log-rank: p = {ss.logrank(rows, 'time', 'event', 'z').p_value:.3f}"]


@pytest.mark.parametrize("kind", ["survival", pytest.param("failure", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("n_groups", [3, pytest.param(12, marks=pytest.mark.thorough)])
def test_the_legend_covers_no_curve(kind, n_groups):
    """The rare events keep the curves in the corner where the legend starts."""
    ax = ss.kaplan_meier(simulated(), "time", "cause = 2 AND z = 1", group_by=f"id % {n_groups}").plot(kind=kind)
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert not any(
        line.get_transform().transform_path(line.get_path()).intersects_bbox(box, False) for line in ax.lines
    )


def test_nelson_aalen_is_told_apart_from_kaplan_meier():
    ax = ss.kaplan_meier(B, "t", "e").plot(overlay="nelson-aalen", censor_marks=False)
    steps = np.array([0, 1 / 8, 1 / 7, 0, 1 / 5, 1 / 4, 0, 1 / 2, 1])
    assert_close(ax.lines[1].get_ydata(), np.exp(-steps.cumsum()), SAME)
    assert legend(ax) == ["Kaplan-Meier", "Nelson-Aalen"]


def test_the_cox_snell_line_is_rs():
    intercept, slope = r_answers("figures")["cox_snell_line"]
    ax = ss.parametric(simulated(), "exact", "event", "x").plot(kind="cox-snell")
    assert_close(ax.lines[-1].get_ydata(), intercept + slope * ax.lines[-1].get_xdata())
    assert written(ax)[1] == f"All: slope {slope:.2f}, intercept {intercept:.2f}"


def test_the_schoenfeld_band_is_that_of_a_linear_smoother():
    """Each of the d residuals has d times the coefficient's variance, and the smooth is a weighted sum of them."""
    fit = ss.cox(simulated()[:60], "exact", "event", "x")
    test = fit.ph_test("rank")
    (panel,) = test.plot()
    x, smooth = panel.lines[0].get_data()
    shares = np.array([lowess(x, unit, span=0.5, iterations=0) for unit in np.eye(len(x))])
    width = 1.959963985 * fit.table["std_err"][0] * np.sqrt(len(x) * (shares**2).sum(axis=0))
    assert_close(panel.collections[1].get_paths()[0].vertices[1 : len(x) + 1, 1], smooth - width)
    assert panel.get_title("left") == f"p = {test.table['p_value'][0]:.3f}"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_unit": "months"}, "days to months"),
        ({"labels": ["one"]}, "a name for each group"),
        ({"max_time": -1}, "max_time"),
        ({"ticks": 1e-6}, "ticks"),
        ({"kind": "log-log", "percent": True}, "no percentages"),
        ({"strata": "arm"}, "use panels"),
    ],
)
def test_options_that_cannot_be_drawn_are_refused(km, options, message):
    with pytest.raises(ss.DataError, match=message):
        km.plot(**options)


@pytest.mark.thorough
def test_the_command_line_has_the_same_options(tmp_path):
    """An SVG file names each piece of text in a comment."""
    words = "km examples/freireich.csv --time weeks --event relapsed --group-by arm --plot-p-value --plot-ticks 20"
    assert run_cli(*words.split(), "--plot-cumulative-events", "--plot", tmp_path / "km.svg")[0] == 0
    for text in ("Log-rank: p &lt; 0.001", "Cumulative events", "19"):  # 19 on placebo had relapsed by week 20
        assert f"<!-- {text} -->" in (tmp_path / "km.svg").read_text()


def test_a_life_tables_q_and_l_are_on_log_axes():
    rates = {"age": [0, 1, 2, 3], "m": [0.1, 0.2, 0.6, 1.0]}
    life = ss.population_life_table(pl.DataFrame(rates), "age", rate="m", method="exponential")
    q, survivors = (life.plot(kind=kind) for kind in ("probability", "survivors"))
    assert q.get_yscale() == survivors.get_yscale() == "log"
    assert_close(q.lines[0].get_ydata()[:3], 1 - np.exp([-0.1, -0.2, -0.6]), SAME)
    heights = survivors.lines[0].get_ydata()
    assert_close(heights[:4] / heights[0], np.exp([0, -0.1, -0.3, -0.9]), SAME)


def test_curves_take_a_tables_labels(trial):
    rows, words = trial.with_columns(drug=(pl.col("arm") == "6-MP").cast(int)), {"drug": "Drug", "drug=0": "No"}
    km, fit = ss.kaplan_meier(rows, "weeks", "relapsed", group_by="drug"), ss.cox(rows, "weeks", "relapsed", "drug")
    for curves in (km, fit.adjusted_curves(group_by="drug")):
        legend = curves.plot(labels=words | {"drug=1": "Yes", "sex=F": "Women"}).get_legend()
        assert [text.get_text() for text in (legend.get_title(), *legend.get_texts())] == ["Drug", "No", "Yes"]
    with pytest.warns(ss.DataWarning, match="'drug=2', 'drugs=1'"):
        km.plot(labels=words | {"drug=2": "Yes", "drugs=1": "Yes"})


def test_adjusted_curves_take_the_options_of_the_axes(trial):
    curves = ss.cox(trial, "weeks", "relapsed", "arm").adjusted_curves(group_by="arm")
    ax = curves.plot(kind="failure", time_unit="weeks to days", max_time=140, ticks=70, percent=True, medians=True)
    own = curves.table.filter(arm="6-MP")
    assert np.allclose(ax.lines[0].get_xydata()[1:], np.column_stack([7 * own["time"], 1 - own["survival"]]))
    assert (ax.get_xlabel(), ax.get_xticks().tolist()) == ("Days", [0, 70, 140])
    assert np.allclose(ax.lines[-1].get_xydata(), [[56, 0], [56, 0.5]])
