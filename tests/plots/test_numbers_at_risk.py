"""The table under a curve says what it counts, follows the time axis, and stays inside its figure."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pytest

import survsql as ss

ROWS = pl.DataFrame({"t": range(1, 1001), "e": 1, "w": 2.5, "arm": "A long name for a treatment"})
CURVES = {
    "kaplan_meier": ss.kaplan_meier,
    "nelson_aalen": ss.nelson_aalen,
    "cumulative_incidence": ss.cumulative_incidence,
    "follow_up_summary": ss.follow_up_summary,
}


def counts(ax):
    """The numbers shown, by time, once the figure is drawn. Of the 1,000 rows, 1001 - t are at risk at t >= 1."""
    ax.figure.draw_without_rendering()
    return {text.xy[0]: text.get_text() for text in ax.texts if text.xycoords[0] == "data"}


def boxes(ax):
    return [text.get_window_extent() for text in ax.texts]


def inside(box, figure):
    return figure.bbox.contains(box.x0, box.y0) and figure.bbox.contains(box.x1, box.y1)


@pytest.mark.parametrize("estimate", CURVES.values(), ids=CURVES)
def test_the_times_are_the_ticks_or_those_given(estimate):
    curve = estimate(ROWS, "t", "e")
    ax = curve.plot()
    ax.set_xticks([0, 333, 777])
    assert counts(ax) == {0: "1,000", 333: "668", 777: "224"}
    ax = curve.plot(at_risk=np.array([900, 100]))
    assert (counts(ax), ax.get_xticks().tolist()) == ({100: "901", 900: "101"}, [100, 900])
    assert not curve.plot(at_risk=False).texts


def test_limits_scales_and_shared_axes():
    _, (ax, below) = plt.subplots(2, sharex=True)
    curve = ss.kaplan_meier(ROWS, "t", "e")
    curve.plot(ax)
    below.set_xlim(95, 205)
    assert counts(ax) == {t: str(1001 - t) for t in range(100, 201, 20)}
    below.set(xscale="log", xlim=(5, 1000))
    assert counts(ax) == {10: "991", 100: "901", 1000: "1"}
    assert counts(curve.plot(kind="log-log", at_risk=[10, 500])) == {10: "991", 500: "501"}
    below.set_xscale("linear")
    ax.clear()
    assert not counts(ax)


def test_given_times_are_named_once_the_ticks_have_left_them():
    ax = ss.kaplan_meier(ROWS, "t", "e").plot(at_risk=[150])
    ax.set_xticks([0, 500])
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == ["Number at risk", "Time", "150", "All", "851"]


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_the_table_fits_among_subplots(layout):
    figure, grid = plt.subplots(2, 2, figsize=(9, 7), layout=layout)
    curve = ss.kaplan_meier(ROWS, "t", "e", group_by="arm")
    for ax in grid.flat:
        curve.plot(ax).set_title("A title")
    figure.draw_without_rendering()
    for ax in grid.flat:
        others = [other.bbox for other in grid.flat] + [other.title.get_window_extent() for other in grid.flat]
        others.append(ax.xaxis.label.get_window_extent())
        assert all(inside(box, figure) and not box.count_overlaps(others) for box in boxes(ax))


def test_two_tables_on_one_plot_do_not_overlap():
    _, ax = plt.subplots()
    for rows in (ROWS, ROWS[:500]):
        ss.kaplan_meier(rows, "t", "e").plot(ax)
    ax.set_xticks(range(0, 1000, 20))
    assert counts(ax)[0] == "500"
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes(ax), 2))


@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
@pytest.mark.parametrize(
    ("options", "heading", "count"),
    [
        ({"weights": "2"}, "Number at risk", "202"),
        ({"weights": "w / 1000"}, "Sum of weights at risk", "0.253"),
        ({"sampling_weights": "2"}, "Sum of weights at risk", "202"),
    ],
)
def test_it_says_what_it_counts(options, heading, count):
    ax = ss.kaplan_meier(ROWS, "t", "e", **options).plot(at_risk=[900])
    assert ax.texts[0].get_text() == heading
    assert float(counts(ax)[900]) == pytest.approx(float(count), abs=0.0011)


@pytest.mark.parametrize(("times", "message"), [([-1], "at_risk must be"), (range(100), "room for 50"), ([2], "begin")])
def test_refusals(times, message):
    with pytest.raises(ss.DataError, match=message):
        ss.kaplan_meier(ROWS, "t", "e", survived_to=5).plot(at_risk=times)
