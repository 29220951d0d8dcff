"""A forest plot draws only what is a ratio, and keeps its numbers inside the figure."""

import matplotlib.pyplot as plt
import pytest

import survsql as ss
from tests.support.data import simulated

CURVE = "a curve: no single ratio"


def not_drawn(ax):
    lines = list(zip(ax.get_yticklabels(), ax.texts, strict=True))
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
