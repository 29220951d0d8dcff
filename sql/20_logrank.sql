-- The counts behind tests that compare groups.

-- How each group's risk set changes, going back in time: it gains those who leave, and loses those who enter. A running
-- sum of `change` is therefore the number at risk. `cohort` has the columns grp, stratum, entry (NULL for none), time,
-- event and weight, already checked; `event` is 0 for a censoring, and otherwise the number of the cause.
CREATE OR REPLACE MACRO _surv_group_moves(cohort) AS TABLE
SELECT stratum, time, grp, event, sum(change) AS change
FROM (
    SELECT stratum, time, grp, event, weight AS change FROM query_table(cohort)
    UNION ALL
    SELECT stratum, entry, grp, -1, -weight FROM query_table(cohort) WHERE entry IS NOT NULL
)
GROUP BY stratum, time, grp, event;

-- Observed and expected events by group, added over strata. A row expects the pooled hazard over its time at risk, so
-- no table of every group at every time is needed.
--   FROM surv_logrank_sums('cohort.parquet', days, died, group_by := arm, strata := site);
CREATE OR REPLACE MACRO surv_logrank_sums(
    source, time, event, group_by, strata := NULL, entry := NULL, weights := NULL, time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, strata, entry, weights, time_decimals)),
_surv_used AS (FROM _surv_all WHERE NOT dropped),
_surv_pooled AS (SELECT u.stratum AS grp, u.entry, u.time, u.event, u.weight FROM _surv_used AS u),
_surv_hazards AS (
    SELECT s.grp AS stratum, s.time,
        sum(s.n_event / s.n_risk) OVER (PARTITION BY s.grp ORDER BY s.time ASC ROWS UNBOUNDED PRECEDING) AS hazard
    FROM _surv_steps('_surv_pooled') AS s
    WHERE s.n_event > 0
),
_surv_counted AS (
    SELECT m.grp, sum(m.change) FILTER (m.event >= 0) AS n,
        coalesce(sum(m.change) FILTER (m.event = 1), 0) AS observed,
        greatest(0, fsum(m.change * h.hazard)) AS expected,
        (SELECT coalesce(sum(copies), 0)::BIGINT FROM _surv_all WHERE dropped) AS n_dropped
    FROM _surv_group_moves('_surv_used') AS m
    ASOF LEFT JOIN _surv_hazards AS h ON m.stratum IS NOT DISTINCT FROM h.stratum AND m.time >= h.time
    GROUP BY m.grp
)
FROM _surv_labelled('_surv_counted') AS c
ORDER BY _surv_exact(c.grp) ASC, c.grp ASC;
