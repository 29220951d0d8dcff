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

-- The same changes, with a row for each stratum, time and group. `n_event` are the failures of one `cause`, and a further
-- cause at that time has a further row.
CREATE OR REPLACE MACRO _surv_group_changes(cohort) AS TABLE
SELECT stratum, time, grp, greatest(event, 1) AS cause, sum(if(event > 0, change, 0)) AS n_event,
    sum(if(event >= 0, change, 0)) AS n_exit, sum(change) AS change
FROM (
    SELECT stratum, time, grp, event, weight AS change FROM query_table(cohort)
    UNION ALL
    SELECT stratum, entry, grp, -1, -weight FROM query_table(cohort) WHERE entry IS NOT NULL
)
GROUP BY stratum, time, grp, cause;

-- Adds each group's number at risk. That is the same at all earlier times, back to the group's previous row.
CREATE OR REPLACE MACRO _surv_group_steps(changes) AS TABLE
SELECT *, sum(change) OVER from_now AS n_risk
FROM query_table(changes)
WINDOW from_now AS (PARTITION BY stratum, grp ORDER BY time DESC, cause ASC ROWS UNBOUNDED PRECEDING);

-- Adds `expected` too, which sums to a group's expected events. A subject expects the cumulative hazard of all the
-- groups together at its exit, less that at its entry, so no table of every group at every time is needed.
CREATE OR REPLACE MACRO _surv_logrank_steps(cohort) AS TABLE
WITH _surv_changes AS MATERIALIZED (FROM _surv_group_changes(cohort)),
_surv_pooled AS (
    SELECT stratum, time, sum(n_event) AS failing,
        sum(sum(change)) OVER (PARTITION BY stratum ORDER BY time DESC ROWS UNBOUNDED PRECEDING) AS at_risk
    FROM _surv_changes
    GROUP BY stratum, time
),
_surv_hazards AS (
    SELECT stratum, time, sum(if(failing > 0, failing / greatest(at_risk, failing), 0)) OVER so_far AS hazard
    FROM _surv_pooled
    WINDOW so_far AS (PARTITION BY stratum ORDER BY time ASC ROWS UNBOUNDED PRECEDING)
)
SELECT s.*, s.change * h.hazard AS expected
FROM _surv_group_steps('_surv_changes') AS s
JOIN _surv_hazards AS h ON s.stratum IS NOT DISTINCT FROM h.stratum AND s.time = h.time;

-- Observed and expected events by group, added over strata.
--   FROM surv_logrank_sums('cohort.parquet', days, died, group_by := arm, strata := site);
CREATE OR REPLACE MACRO surv_logrank_sums(
    source, time, event, group_by, strata := NULL, entry := NULL, weights := NULL, time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, strata, entry, weights, time_decimals)),
_surv_used AS (FROM _surv_all WHERE NOT dropped),
_surv_counted AS (
    SELECT s.grp, sum(s.n_exit) AS n, sum(s.n_event) AS observed, greatest(0, fsum(s.expected)) AS expected,
        (SELECT coalesce(sum(copies), 0)::BIGINT FROM _surv_all WHERE dropped) AS n_dropped
    FROM _surv_logrank_steps('_surv_used') AS s
    GROUP BY s.grp
)
FROM _surv_labelled('_surv_counted') AS c
ORDER BY _surv_exact(c.grp) ASC, c.grp ASC;
