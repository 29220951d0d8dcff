"""The compiled loops against their NumPy twins, and when they are used."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import survsql as ss
from survsql import kernels
from survsql.engine.parallel import ordered_map
from survsql.numerics import sums
from tests.support.compare import SAME, assert_close

thorough = pytest.mark.thorough  # the loops take some seconds to compile


def both(function, *arguments, **options):
    with kernels.used(True):
        compiled = function(*arguments, **options)
    return compiled, function(*arguments, **options)


def python(code, cwd=None, **environment):
    environment = {**os.environ, "SURVSQL_FAST": "", **environment}
    done = subprocess.run([sys.executable, "-c", code], env=environment, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@thorough
def test_exp_is_right_to_the_last_place_and_at_the_edges():
    edges = [0, -0.0, 699.99, 700, 709.7, 710, -708, -745, -746, 1e300, -1e300, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        np.testing.assert_array_max_ulp(*both(sums.exp, np.linspace(-750, 709, 100_001)), 2)
        np.testing.assert_allclose(*both(sums.exp, np.array(edges)), rtol=5e-16)


@thorough
@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (1300, 0), (1300, 4), (1281, 7)])
def test_dense_sums(shape):
    random = np.random.default_rng(0)
    x, weight = np.asfortranarray(random.normal(size=shape)), random.normal(size=shape[0])
    weight.flags.writeable = False
    assert_close(*both(sums.sum_by_index, random.integers(0, 9, len(x)), 9, weight, x), SAME)
    assert_close(*both(sums.cross_product, x, weight), SAME)
    starts = sums.run_starts(np.sort(random.integers(0, 200, len(x))))
    for values in (np.ascontiguousarray(x), weight):
        for backward in (False, True):
            assert_close(*both(sums.running, values, starts, backward=backward), SAME)


@pytest.mark.parametrize("index", [[0, 3], [-1, 0], [0]])
def test_an_index_that_a_loop_would_not_check_is_refused(index):
    with kernels.used(True), pytest.raises(IndexError):
        sums.sum_by_index(np.array(index), 3, np.ones(2), np.ones((2, 1)))


def test_the_choice_is_by_size_and_reaches_the_threads_of_that_job_alone(monkeypatch):
    monkeypatch.setattr(kernels, "has_numba", lambda: True)
    for choice, expected in {"": [False, True], "0": [False, False], "1": [True, True]}.items():
        monkeypatch.setenv("SURVSQL_FAST", choice)
        assert [kernels.suit(n) for n in (kernels.LARGE_ROWS - 1, kernels.LARGE_ROWS)] == expected
    with kernels.used(True):
        assert all(ordered_map(lambda _: kernels.in_use(), range(4), 2))
    assert not any(ordered_map(lambda _: kernels.in_use(), range(4), 2))


FIT = f"import sys, survsql as ss; ss.cox({str(Path(ss.__file__).parents[1] / 'examples' / 'freireich.csv')!r}, "
FIT += "'weeks', 'relapsed', 'arm');"


@thorough
def test_a_small_job_does_not_import_numba_and_no_job_needs_it():
    assert python(FIT + "print('numba' in sys.modules)") == "False"
    assert python("import sys; sys.modules['numba'] = None;" + FIT + "print('fitted')", SURVSQL_FAST="1") == "fitted"


@thorough
@pytest.mark.parametrize("has_home", [True, False])
def test_an_install_that_cannot_be_written_to(tmp_path, has_home):
    """A file stands where each folder would be made, which stops even the superuser."""
    package = tmp_path / "survsql"
    shutil.copytree(Path(kernels.__file__).parent, package / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(Path(ss.__file__).with_name("arrays.py"), package)
    for path in [package / "__init__.py", package / "kernels" / "__pycache__", tmp_path / "file"]:
        path.touch()
    home = str(tmp_path / ("home" if has_home else "file"))
    code = "import numpy as np; from survsql.kernels import loops; loops.exp(np.ones(1), y := np.empty(1)); print(y[0])"
    printed = python(code, tmp_path, PYTHONPATH=str(tmp_path), HOME=home, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR="")
    assert_close(float(printed), np.e, 1e-15)
    assert any(tmp_path.rglob("*.nbi")) == has_home
