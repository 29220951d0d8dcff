-- The counts behind tables of categories, and behind a meta-analysis of patients' rows.

-- A table's counts `n` by grp and outcome, with a row for each empty cell too.
CREATE OR REPLACE MACRO _surv_every_cell(cells_) AS TABLE
SELECT grp, outcome, coalesce(n, 0) AS n
FROM (SELECT DISTINCT grp FROM query_table(cells_))
CROSS JOIN (SELECT DISTINCT outcome FROM query_table(cells_))
LEFT JOIN query_table(cells_) USING (grp, outcome);

-- In each stratum, group 1's log-rank O - E and its hypergeometric variance. `cohort` is as for _surv_group_moves, with
-- the groups 0 and 1. If all the times are equal, these are the sums of a 2x2 table.
CREATE OR REPLACE MACRO _surv_two_group_sums(cohort) AS TABLE
WITH _surv_at_risk AS (
    SELECT stratum, sum(n_event) AS d, sum(if(grp = 1, n_event, 0)) AS d_second,
        sum(sum(if(grp = 0, change, 0))) OVER from_now AS n_first,
        sum(sum(if(grp = 1, change, 0))) OVER from_now AS n_second
    FROM _surv_group_changes(cohort)
    GROUP BY stratum, time
    WINDOW from_now AS (PARTITION BY stratum ORDER BY time DESC ROWS UNBOUNDED PRECEDING)
),
_surv_compared AS (SELECT *, n_first + n_second AS n, d > 0 AND least(n_first, n_second) > 1e-12 * n AS counts FROM _surv_at_risk)
SELECT stratum, fsum(if(counts, d_second - d * n_second / n, 0)) AS observed_minus_expected,
    fsum(if(counts, d * (n_first / n) * (n_second / n) * if(d > 1, greatest(n - d, 0) / (n - 1), 1), 0)) AS variance
FROM _surv_compared
GROUP BY stratum;
