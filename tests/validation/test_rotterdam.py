"""The example gives every number that McLernon and others (2023) print, to the digits printed."""

import runpy
import sys
from pathlib import Path

from tests.support.compare import assert_close


def test_the_example_reproduces_the_published_validation(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["prediction_model.py", str(tmp_path), "1"])
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "prediction_model.py"))

    def printed(name, columns, values, digits):
        assert_close(found[name].table.select(columns.split()).to_numpy().ravel(), values, 0, 0.5 * 10**-digits, name)

    printed("model", "coef", [0.34184, 0.57355, 0.30397, -0.81117, 0.36171], 5)
    printed("harrell", "estimate lower upper", [0.65, 0.62, 0.69], 2)
    printed("uno", "estimate lower upper", [0.64, 0.60, 0.67], 2)
    printed("auc", "auc lower upper", [0.68, 0.62, 0.73], 2)
    printed("calibration", "oe_ratio oe_lower oe_upper", [1.01739, 0.90587, 1.14264], 5)
    printed("calibration", "slope slope_lower slope_upper", [1.05620, 0.81589, 1.29652], 5)
    printed("calibration", "ici e50 e90 e_max", [0.03018, 0.02628, 0.07467, 0.07544], 5)
    printed("brier", "brier lower upper explained", [0.22, 0.21, 0.24, 0.10], 2)
    printed("benefit", "net_benefit", [0.36150], 5)
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("calibration.png", "decision_curve.png"))
