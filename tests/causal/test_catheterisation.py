"""The example of an observational comparison, on the study that it was written for."""

import re

import pytest

from tests.support.reference import reference_path
from tests.test_examples import run_example


@pytest.mark.thorough
def test_the_example_gives_rs_hazard_ratio_and_risk_difference(tmp_path):
    """The numbers are R's: overlap weights from glm, in coxph and survfit with robust variances."""
    printed = run_example("catheterisation.py", reference_path("rhc.csv"), tmp_path)
    for line in ("n = 5,735, 2,184 treated", "and 0 after", r"1\.2109 +1\.0897 +1\.3455", r"0\.053129 +0\.014963"):
        assert re.search(line, printed), line
    assert all((tmp_path / f"{name}.png").stat().st_size > 10_000 for name in ("overlap", "balance", "curves"))
