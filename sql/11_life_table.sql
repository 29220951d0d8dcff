-- Counts and person-time in intervals of follow-up.

-- The edges of the intervals: `breaks_`, or the multiples of `width_` to beyond the cohort's last time.
CREATE OR REPLACE MACRO _surv_breaks(cohort, breaks_, width_, decimals_) AS TABLE
WITH _surv_asked AS (
    SELECT breaks_::DOUBLE[] AS listed, width_::DOUBLE AS step,
        (SELECT floor(max(time) / width_::DOUBLE) FROM query_table(cohort) WHERE width_ IS NOT NULL) AS n_steps
),
_surv_edges AS (
    SELECT step IS NULL AS fixed, list_transform(
        CASE
            WHEN (listed IS NULL) = (step IS NULL) THEN error('Give either breaks or width.')
            WHEN len(listed) > 100001 THEN error('breaks gives more than 100,000 intervals. Use fewer.')
            WHEN step IS NULL THEN listed
            WHEN NOT (step > 0 AND isfinite(step)) THEN error('width must be a positive number.')
            WHEN n_steps > 100000 THEN error('width gives more than 100,000 intervals. Is it in the unit of time?')
            ELSE list_transform(range(n_steps::BIGINT + 3), lambda k: k * step)
        END,
        lambda edge: _surv_round(edge, decimals_)
    ) AS edges
    FROM _surv_asked
)
SELECT fixed, unnest(
    CASE
        WHEN len(edges) >= 2 AND edges[1] >= 0 AND edges[-1] <= 'inf'::DOUBLE
            AND edges = list_sort(list_distinct(edges), 'ASC') THEN edges
        ELSE error('The breaks must be two or more increasing times, zero or more, that differ once rounded.')
    END
) AS edge
FROM _surv_edges;

-- A list of numbers or of intervals, as numbers.
CREATE OR REPLACE MACRO _surv_durations(listed_) AS
if(typeof(listed_) = 'INTERVAL[]', [epoch(_surv_i) / 86400 FOR _surv_i IN TRY_CAST(listed_ AS INTERVAL[])],
    TRY_CAST(listed_ AS DOUBLE[]));

-- A sum. If `exact_`, it is added as whole numbers, so its digits do not depend on the order in which threads add it.
CREATE OR REPLACE MACRO _surv_sum(x, scale_, exact_) AS
CASE WHEN exact_ THEN sum((x * scale_)::HUGEINT)::DOUBLE / any_value(scale_) ELSE sum(x) END;

-- One row for each group and interval. `cohort` is as for _surv_steps, and `edges_` a table from _surv_breaks.
-- An exit at an edge belongs to the later interval, or if `right_closed` to the earlier; an exit at 0 is never lost.
CREATE OR REPLACE MACRO _surv_interval_counts(cohort, edges_, right_closed, exact_ := true) AS TABLE
WITH _surv_spans AS MATERIALIZED (
    -- With one more interval before the first edge, and one after the last.
    SELECT edge AS start, lead(edge) OVER (ORDER BY edge ASC) AS stop, lag(edge) OVER (ORDER BY edge ASC) AS earlier
    FROM (SELECT edge FROM query_table(edges_) UNION ALL SELECT -1)
),
_surv_placed AS (
    SELECT m.*,
        if(right_closed AND m.leaves = 1 AND m.time = s.start AND m.time > 0, s.earlier, s.start) AS start
    FROM (
        SELECT grp, time, event, weight, 1 AS leaves FROM query_table(cohort)
        UNION ALL
        SELECT grp, entry, NULL, weight, -1 FROM query_table(cohort) WHERE entry IS NOT NULL
    ) AS m
    ASOF JOIN _surv_spans AS s ON m.time >= s.start
),
-- The power of 2 at which the largest possible sum just fits a HUGEINT.
_surv_scaled AS (
    SELECT 2 ** (120 - ceil(log2(1.1 * sum(weight) * (1 + max(time))))) AS scale FROM query_table(cohort) WHERE exact_
),
_surv_sums AS MATERIALIZED (
    SELECT grp, start, _surv_sum(weight * event, scale, exact_) AS n_event,
        _surv_sum(weight * (1 - event), scale, exact_) AS n_censor,
        _surv_sum(CASE WHEN leaves = -1 AND time > start THEN weight END, scale, exact_) AS n_late,
        _surv_sum(leaves * weight, scale, exact_) AS net_out, sum(leaves) AS net_rows_out,
        sum(leaves) FILTER (leaves = 1 OR time > start) AS net_rows_inside,
        _surv_sum(leaves * weight * (time - start), scale, exact_) AS net_time
    FROM _surv_placed, _surv_scaled
    GROUP BY grp, start
),
-- The table has a row for each group and interval, so its size is checked before it is made.
_surv_groups AS MATERIALIZED (
    SELECT grp, max(start) AS last_start,
        count(*) OVER () * (SELECT count(*) - 2 FROM _surv_spans) AS n_rows
    FROM _surv_sums
    GROUP BY grp
    QUALIFY if(n_rows > 10000000, error(format(
        'The groups times the intervals make {:,} rows; the limit is 10,000,000. Use fewer groups, or wider intervals.',
        n_rows)), true)
),
-- Still at risk at an interval's end: everyone who leaves later, less those who enter later. Rows are counted too,
-- so that fractional weights leave no remainder where there is nobody.
_surv_carried AS (
    SELECT g.grp, s.start, s.stop, g.last_start, coalesce(c.n_event, 0) AS n_event, coalesce(c.n_censor, 0) AS n_censor,
        coalesce(c.n_late, 0) AS n_late, coalesce(c.net_time, 0) AS net_time,
        coalesce(c.net_rows_inside, 0) AS net_rows_inside,
        coalesce(sum(c.net_rows_out) OVER later, 0) AS rows_staying,
        CASE WHEN rows_staying > 0 THEN sum(c.net_out) OVER later ELSE 0 END AS n_staying
    FROM _surv_groups AS g
    CROSS JOIN _surv_spans AS s
    LEFT JOIN _surv_sums AS c ON c.grp IS NOT DISTINCT FROM g.grp AND c.start = s.start
    WINDOW later AS (PARTITION BY g.grp ORDER BY s.start DESC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
)
SELECT grp, start, stop,
    CASE WHEN rows_staying + net_rows_inside > 0 THEN n_staying + n_event + n_censor - n_late ELSE 0 END AS n_risk,
    n_late, n_event, n_censor,
    net_time + CASE WHEN rows_staying > 0 THEN n_staying * (stop - start) ELSE 0 END AS person_time
FROM _surv_carried
WHERE start >= 0 AND stop IS NOT NULL AND (start <= last_start OR (SELECT any_value(fixed) FROM query_table(edges_)));

-- The counts of a life table: at risk at the start of each interval, entering late, failing and censored in it, and
-- the time lived in it. Give `breaks`, a list, or `width`. Intervals are [start, stop), or with closed := 'right'
-- (start, stop].
--   FROM surv_life_counts('cohort.parquet', days, died, width := 365, group_by := stage);
CREATE OR REPLACE MACRO surv_life_counts(
    source, time, event, breaks := NULL, width := NULL, group_by := NULL, entry := NULL, weights := NULL,
    closed := 'left', time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, NULL, entry, weights, time_decimals)),
_surv_used AS (FROM _surv_all WHERE NOT dropped),
_surv_cuts AS MATERIALIZED (
    FROM _surv_breaks('_surv_used', _surv_durations(breaks), _surv_time(width, NULL), time_decimals)
),
_surv_counted AS (
    FROM _surv_interval_counts(
        '_surv_used', '_surv_cuts',
        CASE closed WHEN 'left' THEN false WHEN 'right' THEN true ELSE error('closed must be ''left'' or ''right''.') END
    )
)
SELECT c.*, (SELECT coalesce(sum(copies), 0)::BIGINT FROM _surv_all WHERE dropped) AS n_dropped
FROM _surv_labelled('_surv_counted') AS c
ORDER BY _surv_exact(c.grp) ASC, c.grp ASC, c.start ASC;
