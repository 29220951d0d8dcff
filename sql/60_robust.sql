-- The sums behind robust variances. Each is a sum of squares over independent units: clusters, or else single rows.
-- Python calls these macros with tables of its estimates.

-- A row for each exit, and one with event = -1 for each late entry. `cohort` is as for _surv_group_moves, with `unit`
-- and with `size`, the multiple of one subject's influence that the row adds to its unit.
CREATE OR REPLACE MACRO _surv_unit_moves(cohort) AS TABLE
SELECT stratum, time, grp, event, size, unit FROM query_table(cohort)
UNION ALL
SELECT stratum, entry, grp, -1, size, unit FROM query_table(cohort) WHERE entry IS NOT NULL;

-- A unit's influence on a curve is U = A - Y drift, where Y is its weight at risk, and A changes only when one of its
-- rows enters or leaves. This gives each row's steps of entry and exit, and what it adds to A at each, per unit of
-- weight. `jumps_` has each step's `drift`, the `jump` of a failure, and the `own_jump` that an `event` of 2 makes
-- besides. Step -1 is before all the others.
CREATE OR REPLACE MACRO _surv_placed_rows(cohort, jumps_, late_entry_) AS TABLE
SELECT leaving.number, r.cluster, r.weight, r.square,
    coalesce(entering.step, -1) AS step_in, coalesce(entering.drift, 0) AS a_in,
    leaving.step AS step_out, (r.event > 0)::INTEGER * leaving.jump + (r.event = 2)::INTEGER * leaving.own_jump
        - leaving.drift AS a_out
FROM query_table(cohort) AS r
JOIN query_table(jumps_) AS leaving ON leaving.grp = r.grp AND leaving.time = r.time
LEFT JOIN (FROM query_table(jumps_) WHERE late_entry_) AS entering ON entering.grp = r.grp AND entering.time = r.entry;

-- How those rows change the sums of A^2, A Y and Y^2 at their steps, if each subject is a unit.
CREATE OR REPLACE MACRO _surv_row_changes(placed_) AS TABLE
SELECT step_out AS step, square * a_out * (2 * a_in + a_out) AS aa, -square * a_in AS ay, -square AS yy
FROM query_table(placed_)
UNION ALL
SELECT step_in, square * a_in * a_in, square * a_in, square FROM query_table(placed_);

-- The same if each cluster is a unit, whose A and Y are running sums over its rows.
CREATE OR REPLACE MACRO _surv_cluster_changes(placed_) AS TABLE
SELECT step, da * (2 * a - da) AS aa, a * y - (a - da) * (y - dy) AS ay, dy * (2 * y - dy) AS yy
FROM (
    SELECT step, da, dy, sum(da) OVER so_far AS a, sum(dy) OVER so_far AS y
    FROM (
        SELECT number, cluster, step_out AS step, weight * a_out AS da, -weight AS dy FROM query_table(placed_)
        UNION ALL
        SELECT number, cluster, step_in, weight * a_in, weight FROM query_table(placed_)
    )
    WINDOW so_far AS (PARTITION BY number, cluster ORDER BY step ASC, da ASC, dy ASC ROWS UNBOUNDED PRECEDING)
);

-- Each curve's variance at the end, if each cluster is a unit, and its covariance with the reference's curve. Each
-- group has `n_causes_` curves. The scales are those of _surv_sum, for the influences and for their products.
CREATE OR REPLACE MACRO _surv_cluster_squares(placed_, reference_, n_causes_, scale_, square_scale_) AS TABLE
WITH _surv_influences AS (
    SELECT number, cluster, _surv_sum(weight * (a_in + a_out), scale_, scale_ > 0) AS u
    FROM query_table(placed_)
    GROUP BY number, cluster
),
_surv_paired AS (
    SELECT *, sum(u) FILTER (number // n_causes_ = reference_) OVER (PARTITION BY cluster, number % n_causes_) AS u_reference
    FROM _surv_influences
)
SELECT number, CASE WHEN count(*) > 1 THEN _surv_sum(u * u, square_scale_, square_scale_ > 0) END AS variance,
    coalesce(_surv_sum(u * u_reference, square_scale_, square_scale_ > 0), 0) AS covariance
FROM _surv_paired
GROUP BY number;

-- The same if each subject is a unit. Groups then share none.
CREATE OR REPLACE MACRO _surv_row_squares(placed_, reference_, n_causes_, scale_, square_scale_) AS TABLE
SELECT number, _surv_sum(square * (a_in + a_out) ** 2, square_scale_, square_scale_ > 0) AS variance,
    if(number // n_causes_ = reference_, variance, 0) AS covariance
FROM query_table(placed_)
GROUP BY number;

-- In an interval, a unit's events less those that the interval's rate expects of it are B - Y through. Y is its weight
-- at risk at the interval's end, and B is 0 unless one of its rows enters or leaves there. This gives each row's
-- intervals of entry and exit, and what it adds to B in each, per unit of weight. `rates_` has a row for each group and
-- interval, and one for the time after the last; an exit belongs to the last interval whose `reach` it attains.
CREATE OR REPLACE MACRO _surv_interval_rows(cohort, rates_) AS TABLE
SELECT r.number, r.cluster, r.size, i.place AS place_in, o.place AS place_out,
    if(r.entry > i.start, i.per_late + i.per_time * (r.entry - i.start), 0) AS b_in,
    r.event - if(r.event = 1, o.per_event, o.per_censored) - o.per_time * (r.time - o.start) AS b_out,
    i.jump AS jump_in, i.drift AS drift_in, o.jump AS jump_out, o.drift AS drift_out
FROM query_table(cohort) AS r
ASOF JOIN query_table(rates_) AS o ON r.number = o.number AND r.time >= o.reach
ASOF JOIN query_table(rates_) AS i ON r.number = i.number AND greatest(r.entry, o.first_start) >= i.start;

-- A row for each subject and interval in which it enters or leaves: its B, and its A and Y with their changes there.
-- Its influence on log S is A - Y drift, as for a curve.
CREATE OR REPLACE MACRO _surv_interval_subjects(rows_) AS TABLE
SELECT unnest(
    if(place_in = place_out, [], [{place: place_in, b: size * b_in, a: a_in, da: a_in, y: size, dy: size}]) || [{
        place: place_out, b: size * (b_out + if(place_in = place_out, b_in, 0)),
        a: a_in + a_out, da: a_out + if(place_in = place_out, a_in, 0), y: 0, dy: if(place_in = place_out, 0, -size)
    }], recursive := true)
FROM (
    SELECT *, size * (jump_in * b_in + drift_in) AS a_in, size * (jump_out * b_out - drift_out) AS a_out
    FROM query_table(rows_)
);

-- The same for each cluster.
CREATE OR REPLACE MACRO _surv_interval_clusters(rows_) AS TABLE
WITH _surv_moves AS (
    SELECT number, cluster, unnest([place_in, place_out]) AS place, size * unnest([b_in, b_out]) AS b,
        size * unnest([jump_in * b_in + drift_in, jump_out * b_out - drift_out]) AS da, size * unnest([1, -1]) AS dy
    FROM query_table(rows_)
)
SELECT place, b, sum(da) OVER so_far AS a, da, sum(dy) OVER so_far AS y, dy
FROM (SELECT number, cluster, place, sum(b) AS b, sum(da) AS da, sum(dy) AS dy FROM _surv_moves GROUP BY ALL)
WINDOW so_far AS (PARTITION BY number, cluster ORDER BY place ASC ROWS UNBOUNDED PRECEDING);

-- For each interval, over those units: the sums of B^2 and B Y, and the changes in the sums of A^2, A Y and Y^2.
CREATE OR REPLACE MACRO _surv_interval_squares(units_) AS TABLE
SELECT place, fsum(b * b) AS bb, fsum(b * y) AS b_y, fsum(da * (2 * a - da)) AS aa,
    fsum(a * y - (a - da) * (y - dy)) AS ay, fsum(dy * (2 * y - dy)) AS yy
FROM query_table(units_)
GROUP BY place;

-- For each cell of a table of rates, over its units: the sums of squares and products of their events and their time.
CREATE OR REPLACE MACRO _surv_rate_squares(pieces_) AS TABLE
SELECT row, age, year, time, count(*) AS n_units, fsum(d * d) AS dd, fsum(d * t) AS dt, fsum(t * t) AS tt
FROM (SELECT row, age, year, time, unit, sum(d) AS d, sum(t) AS t FROM query_table(pieces_) GROUP BY ALL)
GROUP BY ALL;
