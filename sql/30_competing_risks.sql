-- The counts behind cumulative incidence.

-- The risk table of failures of any cause, once for each cause that occurs, with `n_cause` the failures of that one.
-- `cohort` is as for _surv_steps, with the column `cause` too.
CREATE OR REPLACE MACRO _surv_cause_steps(cohort) AS TABLE
WITH _surv_failures AS MATERIALIZED (
    SELECT grp, cause, time, sum(weight) AS n_cause FROM query_table(cohort) WHERE event = 1 GROUP BY grp, cause, time
)
SELECT s.grp, c.cause, s.time, s.n_risk, s.n_event, s.n_censor, coalesce(f.n_cause, 0) AS n_cause
FROM _surv_steps(cohort) AS s
CROSS JOIN (SELECT DISTINCT cause FROM _surv_failures) AS c
LEFT JOIN _surv_failures AS f ON f.grp IS NOT DISTINCT FROM s.grp AND f.cause = c.cause AND f.time = s.time;

-- The rows once for each cause, for a robust variance. Groups are numbered from 0 and causes from 1; `grp` becomes the
-- number of a curve, and `event` is 2 for a failure of that curve's own cause.
CREATE OR REPLACE MACRO _surv_rows_by_cause(cohort, n_causes_) AS TABLE
SELECT grp * n_causes_ + own - 1 AS grp, cluster, entry, time, event * (1 + (cause = own)::INTEGER) AS event, weight,
    size * size AS square
FROM query_table(cohort), range(1, n_causes_ + 1) AS causes(own);
