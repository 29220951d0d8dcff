"""One cohort gives one result, whatever holds it, through whichever door, and under any settings."""

import io
import os
import subprocess
import sys

import pandas as pd
import polars as pl
import pytest

import survsql as ss
from survsql.engine.quoting import identifier, literal
from tests.support.analyses import cohort
from tests.support.compare import SAME, assert_columns
from tests.support.doors import run_cli

ZONE = "Pacific/Kiritimati"  # 14 hours ahead of UTC
CALLS = {
    "km": (ss.kaplan_meier, {"time": "months", "event": "e", "group_by": "drug", "entry": "late"}),
    "cox": (ss.cox, {"time": "months", "event": "e", "formula": "drug + age + I(dose <= 0.2)", "strata": "site"}),
    "person-years": (ss.registry.person_years, {"start": "since", "end": "last", "event": "e", "group_by": "drug"}),
}
FILES = ("parquet", "csv")


def rows():
    """With a missing value in each kind of column, and times and doses that a float32 does not hold exactly."""
    drug = pl.col("arm").replace_strict({0: "drug A", 1: "drug B", 2: "placebo"}, return_dtype=pl.String)
    columns = {"drug": drug, "months": pl.col("t") / 10, "dose": (1 + pl.col("id") % 3) / 10, "age": pl.col("age")}
    given = cohort().select("id", "e", "site", "since", "last", late=pl.col("late") / 10, **columns)
    gaps = (pl.when(pl.col("id") != i).then(name) for i, name in enumerate(["drug", "months", "age", "e", "last"]))
    return given.with_columns(gaps).with_columns(pl.col("months", "dose", "late").round(1))


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder, given = tmp_path_factory.mktemp("cohort"), rows()
    given.write_parquet(folder / "rows.parquet")
    given.write_csv(folder / "rows.csv")
    frame = given.to_pandas()
    nullable = frame.astype({"e": "boolean", "age": "Int64", "months": "Float64", "drug": "string"})
    midnight = {name: frame[name].dt.tz_localize("Europe/Berlin") for name in ("since", "last")}
    return {
        **{suffix: str(folder / f"rows.{suffix}") for suffix in FILES},
        "pandas": frame,
        "object": pd.DataFrame(given.to_dict(as_series=False), dtype=object),
        "category": frame.astype({"drug": "category", "site": "category"}),
        "nullable": nullable,
        "float32": frame.astype(dict.fromkeys(["months", "dose", "late", "e"], "float32")),
        "zoned": frame.assign(**midnight),
        "polars": given,
        "arrow": given.to_arrow(),
        "table": "patients",
    }


@pytest.fixture(scope="module")
def con(sources):
    with ss.connect() as connection:
        connection.execute(f"CREATE TABLE patients AS FROM {literal(sources['parquet'])}")
        connection.execute("SET TimeZone = 'Pacific/Honolulu'; SET default_order = 'DESC'")
        connection.execute("SET default_null_order = 'NULLS_FIRST'")
        yield connection


@pytest.fixture(scope="module", params=CALLS)
def call(request):
    """A verb, its function and arguments, and its table from the plain frame."""
    estimate, arguments = CALLS[request.param]
    with pytest.warns(ss.DataWarning, match="Dropped"):
        return request.param, estimate, arguments, estimate(rows(), **arguments).table


def test_in_python(call, sources, con):
    _, estimate, arguments, expected = call
    for name, source in sources.items():
        with pytest.warns(ss.DataWarning, match="Dropped"):
            found = estimate(source, **arguments, connection=con).table
        print(name)  # shown if the next line fails
        assert_columns(found, expected, SAME)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("source", [*FILES, "table"])
def test_in_sql(call, source, sources, con):
    verb, _, arguments, expected = call
    listed = (f"{identifier(k)} := {(literal if k == 'formula' else identifier)(v)}" for k, v in arguments.items())
    found = con.sql(f"FROM surv_{verb.replace('-', '_')}({literal(sources[source])}, {', '.join(listed)})").pl()
    assert_columns(found.rename({"grp": "drug"}, strict=False), expected, SAME)


def words(verb, path, arguments):
    return [verb, path, "--format=json", *(f"--{name.replace('_', '-')}={value}" for name, value in arguments.items())]


@pytest.mark.parametrize("source", FILES)
def test_on_the_command_line(call, source, sources):
    verb, _, arguments, expected = call
    status, out, _ = run_cli(*words(verb, sources[source], arguments))
    assert status == 0
    assert_columns(pl.read_json(io.StringIO(out), infer_schema_length=None), expected, SAME)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Dropped")
def test_timestamps_on_a_machine_in_another_zone(sources, con, tmp_path):
    """Follow-up from midnight to noon in Berlin gains or loses a day in zones far from there."""
    estimate, arguments = CALLS["person-years"]
    expected, path = estimate(rows(), **arguments).table, str(tmp_path / "zoned.parquet")
    sources["zoned"].assign(last=lambda frame: frame["last"] + pd.Timedelta(hours=12)).to_parquet(path)
    command = [sys.executable, "-m", "survsql", *words("person-years", path, arguments)]
    out = subprocess.run(command, env=os.environ | {"TZ": ZONE}, capture_output=True, check=True).stdout
    assert_columns(pl.read_json(io.BytesIO(out)), expected, SAME)
    query = f'FROM surv_person_years({literal(path)}, since, "last", e, group_by := drug)'
    assert_columns(con.sql(query).pl().rename({"grp": "drug"}), expected, SAME)
