"""The same call gives the same digits, however DuckDB's threads happen to run."""

import pytest

import survsql as ss
from tests.support.analyses import POPULATION, cohort

CURVE = {"time": "t", "event": "e", "group_by": "arm", "entry": "late"}
DATES = {"birth": "born", "start": "since", "end": "last", "event": "e", "group_by": "arm", "weights": "w"}
CALLS = {
    "clusters": (ss.nelson_aalen, CURVE | {"sampling_weights": "w", "cluster": "pair"}),
    "life_table": (ss.life_table, CURVE | {"weights": "w", "width": 10}),
    "logrank": (ss.logrank, CURVE | {"weights": "w", "strata": "site"}),
    "smr": (ss.registry.smr, DATES | {"population": POPULATION, "margins": True}),
    "net_survival": (ss.registry.net_survival, DATES | {"population": POPULATION, "years": 2}),
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:weights .* has fractions")
@pytest.mark.parametrize(("estimate", "arguments"), CALLS.values(), ids=CALLS)
def test_on_four_threads(estimate, arguments, tmp_path):
    cohort().write_parquet(path := tmp_path / "rows.parquet")
    with ss.connect(threads=4) as con:
        first, *others = (estimate(path, **arguments, connection=con).table for _ in range(4))
    assert all(table.equals(first) for table in others)
