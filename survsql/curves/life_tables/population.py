"""Population life tables, complete or abridged."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.life_tables.intervals import Intervals, check_positive
from survsql.data.fields import Column, Field, Labels, label_fields
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.quoting import is_nan
from survsql.errors import DataError, check_choice, warn
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GIVEN = ("age", "width", "rate", "probability", "lived")
_COLUMNS = (*_GIVEN, "survivors", "deaths", "survival", "person_years", "years_remaining", "life_expectancy")


@takes_where
def population_life_table(
    source: Any,
    age: Column,
    *,
    deaths: Column | None = None,
    population: Column | None = None,
    rate: Column | None = None,
    probability: Column | None = None,
    group_by: Labels = None,
    lived: Column | None = None,
    female: Column | None = None,
    method: str = "uniform",
    closing: str = "open",
    radix: float = 100_000,
    round_deaths: bool = False,
    connection: DuckDBPyConnection | None = None,
) -> "PopulationLifeTable":
    """Follow an imagined cohort through a population's mortality, to its life expectancy at each age.

    Parameters
    ----------
    source, group_by, connection
        As for `kaplan_meier`. The source has one row for each group and age.
    age
        The age in years at which each interval starts. It ends at the next age.
    deaths, population, rate, probability
        Give deaths and the mid-year population; or deaths per person-year; or the probability of dying in the interval.
    lived
        The mean years lived in the interval by those who die in it. Where it is NULL, `method` decides.
    female
        Whether the table is of females. If given, `lived` in the first year of life follows Coale and Demeny.
    method
        "uniform": deaths are spread evenly over an interval. "exponential": the hazard is constant in it.
    closing
        "open": the last interval has no end, and its rate holds for ever. "one-year": it is as wide as the one
        before, and those who survive it live one more year.
    radix, round_deaths
        The size of the cohort, and whether its deaths are rounded to whole numbers age by age.

    Examples
    --------
    >>> rates = pl.DataFrame({"age": [0, 1, 5], "rate": [0.02, 0.02, 0.02]})
    >>> ss.population_life_table(rates, "age", rate="rate").table["life_expectancy"].round(6).to_list()
    [50.0, 50.0, 50.0]
    """
    check_choice("method", method, ("uniform", "exponential"))
    check_choice("closing", closing, ("open", "one-year"))
    check_positive("radix", radix)
    given = {"deaths": deaths, "population": population, "rate": rate, "probability": probability}
    mortality = {name: text for name, text in given.items() if text is not None}
    if list(mortality) not in (["deaths", "population"], ["rate"], ["probability"]):
        raise DataError("Give deaths and population, or rate, or probability.")
    if female is not None and probability is not None:
        raise DataError("Coale and Demeny's rule needs death rates. With probability, give lived in place of female.")
    fields = [Field(name, text, "number", optional=True) for name, text in {"age": age, **mortality}.items()]
    fields += [] if lived is None else [Field("lived", lived, "number", optional=True)]
    fields += [] if female is None else [Field("female", female, "event", optional=True)]
    study = Study.of(source, [*fields, *label_fields("group", group_by)], connection=connection, rules=_rules(fields))
    with study.open() as cohort:
        tally = cohort.tally
        select = f"SELECT grp, {', '.join(item.name for item in fields)} FROM cohort ORDER BY grp ASC, age ASC"
        ages = Intervals.read(cohort, cohort.query(select), _COLUMNS)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = _mortality(ages, method, closing)
        columns |= _cohort(ages, columns, closing, radix, round_deaths)
    return PopulationLifeTable(
        sql=cohort.session.sql,
        _tally=tally,
        _table=ages.frame(columns),
        _name=f"Population life table, radix {radix:,.12g}",
        _intervals=replace(ages, columns=columns),
    )


@result
class PopulationLifeTable(Table):
    """Population life tables, one for each group.

    The table has the groups, then `age, width, rate` (m), `probability` (q), `lived` (a), `survivors` (l), `deaths`
    (d), `survival` (l over the radix), `person_years` (L), `years_remaining` (T) and `life_expectancy` (e).
    """

    _intervals: Intervals

    @property
    def n_events(self) -> None:
        """None: the rows are ages, not subjects."""
        return None

    def plot(self, ax: "Axes | None" = None, *, kind: str = "survival") -> "Axes":
        """Draw "survival", the "hazard" on a log scale, or "life-expectancy", against age.

        Examples
        --------
        >>> rates = pl.DataFrame({"age": [0, 1, 5], "rate": [0.02, 0.01, 0.03]})
        >>> ss.population_life_table(rates, "age", rate="rate").plot().get_xlabel()
        'Age'
        """
        from survsql.plots.intervals import plot_population

        return plot_population(self._intervals, ax, kind=kind)

    def _heading(self) -> list[str]:
        return [self._title()]


def _rules(fields: list[Field]) -> list[Rule]:
    """A missing value is an error here: dropping its row would silently widen the interval before it."""
    rules, where = [], "'age ' || coalesce(raw_age::VARCHAR, 'NULL')"
    bounds = {"population": ("<= 0", "not positive"), "probability": ("NOT BETWEEN 0 AND 1", "not from 0 to 1")}
    for item in fields:
        name, (outside, problem) = item.name, bounds.get(item.name, ("< 0", "negative"))
        if name != "lived":
            missing = f"{name} IS NULL OR {is_nan(name)}"
            rules.append(Rule(missing, f"{item.described} is missing", "Every age needs a value.", where))
        wrong = f"{name} {outside} AND NOT {is_nan(name)}"
        rules.append(Rule(wrong, f"{item.described} is {problem}", "Correct those rows.", f"raw_{name}"))
    return rules


def _mortality(ages: Intervals, method: str, closing: str) -> dict[str, Floats]:
    """Each interval's width w, rate m, probability q and years lived a, which satisfy q = w m / (1 + (w - a) m)."""
    age, given = ages["age"], ages.columns
    width = ages.following(age) - age
    if (wrong := width == 0).any():
        raise DataError(f"There are several rows for {ages.place(wrong, 'age')}. Add them up first, or give group_by.")
    width = np.where(ages.is_last, ages.previous(width, 1), width)
    is_open = ages.is_last & (closing == "open")
    lived = given.get("lived", np.full(len(age), np.nan))
    if (wrong := (lived > width) & ~is_open).any():
        raise DataError(f"lived is more than the width of the interval at {ages.place(wrong, 'age')}.")
    if "probability" in given:
        q = given["probability"]
        if (wrong := is_open & (q == 1) & ~(lived > 0)).any():
            raise DataError(
                f"A last probability of 1, at {ages.place(wrong, 'age')}, does not say how long those who reach that "
                "age live. Give those years as lived, or use closing='one-year' if they all die within one interval."
            )
        lived = np.where(np.isnan(lived), width * _share_lived(-np.log1p(-q), method), lived)
        rate = q / (width * (1 - q) + lived * q)
    else:
        rate = given["rate"] if "rate" in given else given["deaths"] / given["population"]
        if "female" in given:
            lived = np.where(np.isnan(lived) & (age == 0), _infant_years(ages, rate, width), lived)
        lived = np.where(np.isnan(lived), width * _share_lived(width * rate, method), lived)
        q = width * rate / (1 + (width - lived) * rate)
        if (wrong := (q > 1 + 1e-12) & ~is_open).any():
            raise DataError(
                f"The rate at {ages.place(wrong, 'age')} gives a probability of dying above 1. If it is per 1,000, "
                "divide it; otherwise use method='exponential', or give a smaller lived."
            )
    if (wrong := is_open & (rate == 0)).any():
        warn(f"Nobody dies in the open interval from {ages.place(wrong, 'age')}, so life expectancy is NULL.")
    return {
        "age": age,
        "width": np.where(is_open, np.nan, width),
        "rate": np.where(np.isinf(rate), np.nan, rate),
        "probability": np.where(is_open, 1.0, np.minimum(q, 1)),
        "lived": np.where(is_open, 1 / np.where(rate > 0, rate, np.nan), lived),
    }


def _share_lived(hazard: Floats, method: str) -> Floats | float:
    """The share of an interval lived by those who die in it, given its cumulative hazard."""
    if method == "uniform":
        return 0.5
    with np.errstate(over="ignore"):
        share: Floats = np.where(hazard < 1e-4, 0.5 - hazard / 12, 1 / hazard - 1 / np.expm1(hazard))
    return share


def _infant_years(ages: Intervals, rate: Floats, width: Floats) -> Floats:
    """Coale and Demeny's years lived by those who die before their first birthday."""
    if (wrong := (ages["age"] == 0) & (width != 1)).any():
        raise DataError(f"Coale and Demeny's rule is for a first interval of one year; see {ages.place(wrong, 'age')}.")
    females, males = np.where(rate < 0.107, [0.053 + 2.8 * rate, 0.045 + 2.684 * rate], [[0.35], [0.33]])
    return np.asarray(np.where(ages["female"] == 1, females, males))


def _cohort(ages: Intervals, given: dict[str, Floats], closing: str, radix: float, rounded: bool) -> dict[str, Floats]:
    q = given["probability"]
    survivors = radix * ages.previous(ages.running(1 - q, np.multiply), 1)
    deaths = survivors * q
    rows = np.flatnonzero(ages.is_first & rounded)
    goes_on = ~ages.is_last
    while len(rows):  # every group's first age, then every second, and so on
        deaths[rows] = np.minimum(np.floor(survivors[rows] * q[rows] + 0.5), survivors[rows])
        rows = rows[goes_on[rows]] + 1
        survivors[rows] = survivors[rows - 1] - deaths[rows - 1]
    staying = survivors - deaths
    person_years = np.nan_to_num(given["width"]) * staying + given["lived"] * deaths
    remaining = ages.running(person_years + staying * (ages.is_last & (closing == "one-year")), backward=True)
    return {
        "survivors": survivors,
        "deaths": deaths,
        "survival": survivors / radix,
        "person_years": person_years,
        "years_remaining": remaining,
        "life_expectancy": remaining / survivors,
    }
