"""A forest plot draws only what is a ratio, and keeps its numbers inside the figure."""

import matplotlib.pyplot as plt
import polars as pl
import pytest

import survsql as ss
from tests.support.data import simulated

CURVE = "a curve: no single ratio"


def not_drawn(ax):
    numbers = zip(ax.get_yticklabels(), ax.texts, strict=False)
    lines = [(label, text) for label, text in numbers if text.get_text() not in ("", "reference")]
    names = [label.get_text() for label, text in lines if text.get_text() == CURVE]
    assert sum(line.get_marker() == "s" for line in ax.lines) == len(lines) - len(names)
    return names


@pytest.mark.parametrize(
    ("formula", "curves"),
    [
        ("ns(age, df=3) + x", ["ns(age)"]),
        ("age + I(age^2) + x", ["age", "I(age^2)"]),
        ("age + pmax(age - 60, 0) + I(x > 0)", ["age", "pmax(age - 60, 0)"]),
        ("ns(age, df=2) * x", ["ns(age)", "ns(age):x"]),
        ("age * x + I(age > 60) + arm", []),
    ],
)
@pytest.mark.parametrize("model", [ss.cox, ss.parametric])
def test_a_curve_is_named_and_not_drawn(model, formula, curves):
    assert not_drawn(model(simulated(), "time", "event", formula).plot()) == curves


def test_each_level_has_its_line_with_its_subjects_and_events(trial):
    rows = trial.with_columns(early=pl.int_range(42) == 30)
    ax = ss.cox(rows, "weeks", "relapsed", "arm + early").plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["arm", "6-MP", "placebo", "early"]
    cells = [{text.get_text() for text in ax.texts if text.xy[1] == i} for i in range(4)]
    assert {"reference", "21", "9"} <= cells[1]
    assert {"1 vs 41", "1 vs 29"} <= cells[3]


def test_a_fit_whose_source_has_changed_is_drawn_without_counts(trial, tmp_path):
    trial.write_parquet(path := tmp_path / "trial.parquet")
    fit = ss.cox(path, "weeks", "relapsed", "arm")
    trial.head(30).write_parquet(path)
    texts = {text.get_text() for text in fit.plot().texts}
    assert "4.82 (2.15 to 10.81)" in texts
    assert "Events" not in texts


def test_effects_over_time_leave_out_a_spline():
    fit = ss.cox(simulated(), "time", "event", "ns(age, df=2) + x")
    ax = fit.time_effects().plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["x"]
    assert "ns(age)" in ax.get_title("right")
    with pytest.raises(ss.DataError, match="no single hazard ratio"):
        fit.time_effects("ns(age)").plot()


def test_the_numbers_fit_an_ordinary_subplot():
    figure, ax = plt.subplots()
    ss.cox(simulated(), "time", "event", "I(age / 10 - 6.123456789) + arm").plot(ax)
    figure.draw_without_rendering()
    box = ax.get_tightbbox()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
