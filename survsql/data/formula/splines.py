"""Natural cubic splines: where their knots go, and their columns as SQL."""

from collections.abc import Sequence

from survsql.data.cohort import Cohort
from survsql.engine.quoting import literal


def natural_columns(value: str, knots: Sequence[float]) -> list[str]:
    """SQL for a basis of the functions that are cubic between the knots and straight beyond the outer two.

    All are zero at the first knot, as R's are. The first is a straight line, so a test of the others is a test of
    linearity. They are the truncated powers of Harrell's restricted cubic spline, scaled to the value's units.
    """
    first, before, last = knots[0], knots[-2], knots[-1]

    def cube(knot: float) -> str:
        return f"pow(CASE WHEN {value} < {literal(knot)} THEN 0 ELSE {value} - {literal(knot)} END, 3)"

    def column(knot: float) -> str:
        scale, share = (last - first) ** -2, (last - knot) / (last - before)
        inside = f"{cube(knot)} - {literal(share)} * {cube(before)}"
        # Beyond the last knot the cubes cancel, so the line is written out.
        slope = 3 * (last - knot) * (before - knot)
        at_last = (last - knot) ** 3 - share * (last - before) ** 3
        beyond = f"{literal(at_last)} + {literal(slope)} * ({value} - {literal(last)})"
        return f"({literal(scale)} * CASE WHEN {value} > {literal(last)} THEN {beyond} ELSE {inside} END)"

    return [f"({value} - {literal(first)})", *map(column, knots[:-2])]


def quantiles(cohort: Cohort, field: str, probs: Sequence[float], within: Sequence[float] = ()) -> list[float]:
    """R's default quantiles of a field, counting frequency weights, optionally among the values `within` a range.

    DuckDB's own quantiles hold every value in memory. Grouping and a running sum can spill to disk.
    """
    where = f" WHERE {field} BETWEEN {literal(within[0])} AND {literal(within[1])}" if within else ""
    counts = cohort.summarise("values", f"SELECT {field} AS v, sum(weight) AS n FROM cohort{where} GROUP BY v", ["v"])
    ((n, least, most),) = cohort.session.rows(f"SELECT fsum(n), min(v), max(v) FROM {counts}")
    if n is None:
        return []
    # In a sorted list counted from 0, the quantile lies at (n - 1) p.
    places = [divmod(round(max(n - 1, 0) * p, 9), 1) for p in probs if 0 < p < 1]
    found: Sequence[float | None] = ()
    if places:
        wanted = [f"min(v) FILTER (upto > {literal(place + step + 1e-9)})" for place, _ in places for step in (0, 1)]
        running = f"SELECT v, sum(n) OVER (ORDER BY v ASC ROWS UNBOUNDED PRECEDING) AS upto FROM {counts}"
        (found,) = cohort.session.rows(f"SELECT {', '.join(wanted)} FROM ({running})")
    values = [most if value is None else value for value in found]
    inner = iter(a + part * (b - a) for (_, part), a, b in zip(places, values[::2], values[1::2], strict=True))
    return [float(least if p == 0 else most if p == 1 else next(inner)) for p in probs]
