"""Each person's follow-up, with the population's rates along it."""

from dataclasses import dataclass
from typing import Self

from survsql.data.cohort import Cohort
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.registry.dates import YEAR
from survsql.registry.diagonals import Diagonals, cumulative_hazard, triangle
from survsql.registry.margins import Groups
from survsql.registry.population import Population
from survsql.registry.timeline import birth_year, completed_age, start_age

NOISE = 1e-9  # of an interval: a time this near a break is on it


@dataclass(frozen=True)
class Paths:
    """SQL steps that end in `placed`, which has a row for each person who is followed before the horizon.

    In years from the origin, they are followed over (`since`, `until`], and `dies` says how that ends. They are `aged`
    at the origin, `age_at_start` in completed years at the start, and in the group `id`. Their `route` has the
    population's rates from the triangle `first` on, and `at_first` is the cumulative hazard at the start.
    """

    steps: dict[str, str]
    n_beyond_table: float

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        population: Population,
        groups: Groups,
        days: str,
        *,
        years: float,
        width: float,
        after: float = 0,
        from_start: bool = True,
    ) -> Self:
        """`days` is SQL as `observed_days` gives it. The origin is `after` years from the start.

        Without `from_start`, a route begins where the follow-up does, and `at_first` means nothing.
        """
        horizon, year, origin, slack = map(literal, (float(years), YEAR, float(after), NOISE * width))
        first = triangle("started" if from_start else "(aged + since)")
        # Follow-up that ends just where a triangle begins, as it does with whole ages and years, needs no rate there.
        last = triangle(f"(aged + until - {slack} / 4)")
        steps = {
            "dated": f"SELECT *, {days}, {birth_year(cohort)} AS born, {start_age(cohort)} AS started FROM cohort",
            "timed": f"SELECT *, greatest(opens / {year} - {origin}, 0) AS since,\n"
            f"    closes / {year} - {origin} AS leaves FROM dated",
            "followed": (
                f"SELECT *, least(leaves, {horizon}) AS until, died AND leaves <= {horizon} + {slack} AS dies,\n"
                f"    started + {origin} AS aged,\n"
                f"    floor(born)::INTEGER AS birth_year, born - floor(born) AS fraction, {first} AS first\n"
                f"FROM timed WHERE since < least(leaves, {horizon}) - 2 * {slack}"
            ),
        }
        keys = [*population.fields, "birth_year"]
        select = f"SELECT {', '.join(keys)}, first, {last} AS last, sum(weight) AS n FROM followed GROUP BY ALL"
        paths = cohort.summarise("paths", select, [*keys, "first", "last"], **steps)
        if not cohort.session.rows(f"FROM {paths} LIMIT 1"):
            options = "period, entry, after and years" if after else "period, entry and years"
            raise DataError(f"No one is followed inside the period and before the horizon. Check {options}.")
        diagonals = Diagonals.build(cohort, population, paths)
        steps["placed"] = (
            f"SELECT *, {completed_age(cohort)} AS age_at_start,\n"
            f"    {cumulative_hazard('route[1]', 'started')} AS at_first\n"
            f"FROM followed JOIN {diagonals.routes} USING ({', '.join(keys)}, first) JOIN {groups.ids} USING (grp)"
        )
        return cls(steps, diagonals.n_beyond_table)


def cell_at(age: str) -> str:
    """SQL for the cell of a person's route that holds an age."""
    return f"route[{triangle(age)} - first + 1]"
