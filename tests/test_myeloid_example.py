"""The multi-state tutorial runs, and its numbers are R's."""

import runpy
from pathlib import Path

import pytest

from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers


@pytest.mark.thorough
def test_the_tutorial_gives_rs_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "myeloid_states.py"))
    r = r_answers("multistate_cox")["myeloid"]
    assert_columns(ran["states"].at(365).filter(state="response"), r["response"])
    assert_close(ran["states"].restricted_mean(1461).filter(state="response")["mean"], r["mean"])
    assert_close(ran["fit"].table["coef"].sort(), r["coef"])
    assert {path.name for path in tmp_path.glob("*.png")} == {"stacked.png", "by-state.png", "transitions.png"}
