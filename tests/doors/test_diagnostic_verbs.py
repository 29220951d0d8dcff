import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_columns
from tests.support.data import simulated
from tests.support.doors import DOORS, run_cli, through

pytestmark = pytest.mark.thorough

MODEL = {"time": "time", "event": "event", "formula": "x + arm", "entry": "entry", "strata": "z", "weights": "w"}


@pytest.fixture(scope="module")
def rows():
    return simulated().with_columns(row=pl.int_range(400), x=pl.when(pl.int_range(400) != 1).then("x"))


@pytest.fixture(scope="module")
def west(rows):
    return ss.cox(rows.filter(site="west"), **MODEL)


@pytest.mark.parametrize("door", DOORS)
def test_ph_test_for_each_group(door, rows, west):
    assert_columns(through(door, "ph-test", rows, **MODEL, group_by="site").filter(grp="west"), west.ph_test().table)
    options = {"transform": "rank", "by_term": False, "method": "correlation"}
    assert_columns(
        through(door, "ph-test", rows.filter(site="west"), **MODEL, **options), west.ph_test(**options).table
    )


@pytest.mark.parametrize("door", DOORS)
def test_residuals_for_each_group(door, rows, west):
    found = through(door, "residuals", rows, **MODEL, group_by="site", keys="row").rename({"keys": "row"}, strict=False)
    assert dict(found.select("grp", "n_dropped").unique().rows()) == {"north": 0, "south": 1, "west": 0}
    assert_columns(found.filter(grp="west").sort("row"), west.residuals(keys="row").pl(), SAME)


@pytest.mark.parametrize("door", DOORS)
def test_residuals_by_term_are_long(door, rows, west):
    found = through(door, "residuals", rows.filter(site="west"), **MODEL, kind="dfbeta", keys=["row", "x"])
    found = found.unnest("keys") if door == "sql" else found
    wide = west.residuals("dfbeta", keys="row").pl()
    assert_columns(
        found, wide.unpivot(index="row", variable_name="term", value_name="residual").sort("row", maintain_order=True)
    )
    assert_columns(found.filter(term="x"), rows.filter(site="west").select("x"))
    assert through(door, "residuals", rows, **MODEL, kind="schoenfeld").height == 3 * rows.drop_nulls()["event"].sum()


@pytest.mark.parametrize("command", [["ph-test"], ["aalen"], ["aalen", "--times", "5"]])
def test_the_command_line_plots(command, tmp_path):
    simulated().write_csv(tmp_path / "rows.csv")
    model = ["--time", "time", "--event", "event", "--formula", "x + z", "--plot", tmp_path / "figure.svg"]
    status, out, err = run_cli(command[0], tmp_path / "rows.csv", *model, *command[1:])
    assert (status, err) == (0, "")
    assert "n = 400" in out
    assert "of z" in (tmp_path / "figure.svg").read_text()
