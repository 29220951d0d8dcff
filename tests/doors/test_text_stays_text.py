"""Quotes, spaces, dots, keywords and other scripts in names, paths and levels."""

import csv
import io
import json

import duckdb
import polars as pl
import pytest

import survsql as ss
from survsql.data.formula.terms import backticked
from survsql.engine.quoting import identifier, literal
from survsql.fitting.saving import checksum
from tests.support.compare import assert_close
from tests.support.data import B
from tests.support.doors import DOORS, run_cli, through

pytestmark = pytest.mark.thorough

COEF = 0.775156450  # of x in B
TEXTS = ['it\'s "a.b" 生存', "select", "$x_1$ {0} %s a`b\\", "_a); --"]


def renamed(text):
    """B with its time, and x as a factor, named after the text; the text is also x's second level."""
    level = pl.when(pl.col("x") == 1).then(pl.lit(text)).otherwise(pl.lit("!"))
    return B.select(pl.col("t").alias(f"{text} t"), "e", level.alias(text))


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("text", TEXTS)
def test_names_and_levels_pass_through_every_door(text, door):
    rows, outcome = renamed(text), {"time": f"{text} t", "event": "e"}
    table = through(door, "cox", rows, **outcome, formula=backticked(text))
    assert table["term"].to_list() == [f"{text}={text}"]
    assert_close(table["coef"], [COEF])
    assert through(door, "logrank", rows, **outcome, group_by=text)["grp"].to_list() == ["!", text]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("text", ['it\'s "a" 生存.b', "[a] {b} %20 $c;--"])
def test_paths(text, suffix, tmp_path):
    (path := tmp_path / text / f"{text}.{suffix}").parent.mkdir()
    getattr(renamed(text), f"write_{suffix}")(path)
    for source in (path, path.parent):
        assert_close(ss.cox(source, f"{text} t", "e", [text]).table["coef"], [COEF])
    query = f"SELECT max(time) AS m FROM surv_km({literal(str(path))}, {identifier(f'{text} t')}, e)"
    assert run_cli("sql", query, "--output", out := path.with_suffix(".json"))[0] == 0
    assert json.loads(out.read_text()) == [{"m": 8}]


@pytest.mark.parametrize("text", TEXTS)
def test_saved_models_and_their_sql(text, tmp_path):
    rows = renamed(text).with_columns(pl.lit(text).alias(f"{text} s"), pl.lit(0.0).alias(f"{text} o"))
    fit = ss.cox(rows, f"{text} t", "e", [text], strata=f"{text} s", offset=f"{text} o")
    fit.save(tmp_path / "model.json")
    expected = fit.survival(rows, times=[4]).pl()["survival"]
    for model in (fit, ss.load(tmp_path / "model.json")):
        scored = duckdb.sql(f"SELECT {model.to_sql()} AS a, {model.to_sql('survival', 4)} AS b FROM rows").pl()
        assert_close(scored["a"], B["x"] * COEF)
        assert_close(scored["b"], expected)


@pytest.mark.parametrize("place", ["offset", "strata", "variable"])
def test_a_model_file_cannot_supply_sql(place, tmp_path):
    rows = B.with_columns(o=pl.lit(0.0), s=pl.lit(1)).rename({"x": "xx"})
    ss.cox(rows, "t", "e", "xx", offset="o", strata="s").save(path := tmp_path / "model.json")
    content, name = json.loads(path.read_text()), {"offset": "o", "strata": "s", "variable": "xx"}[place]
    model = json.loads(json.dumps(content["model"]).replace(f'"{name}"', json.dumps("error('R' || 'AN')")))
    path.write_text(json.dumps({**content, "model": model, "sha256": checksum(model)}))
    uses = [
        lambda: ss.load(path).survival(rows, times=[4]).fetchall(),
        lambda: duckdb.from_arrow(rows).project(ss.load(path).to_sql("survival", 4)).fetchall(),
    ]
    for use in uses:
        with pytest.raises((ss.DataError, duckdb.BinderException)) as refusal:
            use()
        assert "RAN" not in str(refusal.value)


PLOTS = {
    "curves": lambda rows, t, x: ss.kaplan_meier(rows, t, "e", group_by=x).plot(),
    "incidence": lambda rows, t, x: ss.cumulative_incidence(rows, t, "e", group_by=x).plot(),
    "hazard": lambda rows, t, x: ss.nelson_aalen(rows, t, "e", group_by=x).plot(),
    "forest": lambda rows, t, x: ss.cox(rows, t, "e", [x]).plot(),
    "proportional hazards": lambda rows, t, x: ss.cox(rows, t, "e", [x]).ph_test().plot(),
    "additive": lambda rows, t, x: ss.aalen(rows, t, "e", [x]).plot(),
}


@pytest.mark.parametrize("kind", PLOTS)
@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
def test_plot_labels_are_drawn_as_they_are(kind):
    import matplotlib.pyplot as plt
    from matplotlib.text import Text

    text = '_$\\oops{$ "é"'  # as mathematics it cannot be drawn, and a legend hides what begins with _
    PLOTS[kind](renamed(text), f"{text} t", text)
    plt.gcf().canvas.draw()
    assert any(text in label.get_text().replace("\\$", "$") for label in plt.gcf().findobj(Text))


def test_csv_output_holds_no_spreadsheet_formula(tmp_path):
    labels = ["=1+1", "+a", "-a", "@a", "-1"]
    pl.DataFrame({"t": [1] * 5, "=g": labels}).write_parquet(path := tmp_path / "a.parquet")
    _, out, _ = run_cli("km", path, "--time", "t", "--event", "true", "--group-by", "=g", "--format", "csv")
    assert {row[0] for row in csv.reader(io.StringIO(out))} == {"'=g", "'=1+1", "'+a", "'-a", "'@a", "-1"}
