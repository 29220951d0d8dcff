-- Risk sets and the product-limit estimate.

-- One row for each group and time at which someone enters or leaves. `cohort` has the columns grp, entry (NULL for
-- none), time, event and weight, already checked. A row is at risk on (entry, time].
CREATE OR REPLACE MACRO _surv_steps(cohort) AS TABLE
WITH _surv_moves AS (
    SELECT grp, time, sum(n_event) AS n_event, sum(n_censor) AS n_censor, sum(n_enter) AS n_enter,
        sum(rows_out)::DOUBLE AS rows_out, sum(rows_in)::DOUBLE AS rows_in
    FROM (
        SELECT grp, time, weight * event AS n_event, weight * (1 - event) AS n_censor, 0 AS n_enter,
            1 AS rows_out, 0 AS rows_in
        FROM query_table(cohort)
        UNION ALL
        SELECT grp, entry, 0, 0, weight, 0, 1 FROM query_table(cohort) WHERE entry IS NOT NULL
    )
    GROUP BY grp, time
)
-- At risk: everyone who leaves then or later, less those who enter then or later. When the rows that leave now are
-- the only ones, their own total is used, so that fractional weights leave no remainder.
SELECT grp, time,
    CASE
        WHEN sum(rows_out - rows_in) OVER from_now = rows_out THEN n_event + n_censor
        ELSE sum(n_event + n_censor - n_enter) OVER from_now
    END AS n_risk,
    n_event, n_censor, n_enter
FROM _surv_moves
WINDOW from_now AS (PARTITION BY grp ORDER BY time DESC ROWS UNBOUNDED PRECEDING);

-- The numbers at risk, failing and censored at each time of exit.
--   FROM surv_risk_table('cohort.parquet', days, died, group_by := stage);
CREATE OR REPLACE MACRO surv_risk_table(
    source, time, event, group_by := NULL, entry := NULL, weights := NULL, time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, NULL, entry, weights, time_decimals)),
_surv_used AS (FROM _surv_all WHERE NOT dropped),
_surv_counted AS (FROM _surv_steps('_surv_used'))
SELECT s.grp, s.time, s.n_risk, s.n_event, s.n_censor,
    (SELECT coalesce(sum(copies), 0)::BIGINT FROM _surv_all WHERE dropped) AS n_dropped
FROM _surv_labelled('_surv_counted') AS s
WHERE s.n_event + s.n_censor > 0
ORDER BY _surv_exact(s.grp) ASC, s.grp ASC, s.time ASC;

-- The risk table with the Kaplan-Meier estimate and Greenwood's standard error.
--   FROM surv_product_limit('cohort.parquet', days, died, group_by := stage);
CREATE OR REPLACE MACRO surv_product_limit(
    source, time, event, group_by := NULL, entry := NULL, weights := NULL, time_decimals := 9
) AS TABLE
SELECT r.grp, r.time, n_risk, n_event, n_censor,
    product(1 - n_event / n_risk) OVER so_far AS survival,
    nullif(survival, 0) * sqrt(sum(n_event / (n_risk * nullif(n_risk - n_event, 0))) OVER so_far) AS std_err,
    n_dropped
FROM surv_risk_table(
    source, time, event, group_by := group_by, entry := entry, weights := weights, time_decimals := time_decimals
) AS r
WINDOW so_far AS (PARTITION BY _surv_exact(r.grp), r.grp ORDER BY r.time ASC ROWS UNBOUNDED PRECEDING)
ORDER BY _surv_exact(r.grp) ASC, r.grp ASC, r.time ASC;
