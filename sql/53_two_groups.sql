-- The log-rank test of two groups, for a DuckDB with no Python. More groups need the inverse of a matrix.

-- The log-rank test of two groups, with its p-value.
--   FROM surv_plain_logrank('cohort.parquet', days, died, group_by := arm, strata := site);
CREATE OR REPLACE MACRO surv_plain_logrank(
    source, time, event, group_by, strata := NULL, entry := NULL, weights := NULL, time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, strata, entry, weights, time_decimals)),
_surv_groups AS MATERIALIZED (
    SELECT grp, if(count(*) OVER () = 2, row_number() OVER (ORDER BY grp ASC) - 1, error(
        'surv_plain_logrank compares 2 groups, and group_by makes ' || count(*) OVER () || '. For more, use surv_logrank.'
    )) AS code
    FROM (SELECT DISTINCT grp FROM _surv_all WHERE NOT dropped)
),
_surv_used AS MATERIALIZED (
    SELECT a.* REPLACE (g.code AS grp) FROM _surv_all AS a JOIN _surv_groups AS g ON a.grp IS NOT DISTINCT FROM g.grp
    WHERE NOT dropped
),
_surv_spread AS (SELECT fsum(variance) AS variance FROM _surv_two_group_sums('_surv_used')),
_surv_sums AS (
    SELECT s.grp AS code, sum(n_exit) AS n, sum(n_event) AS observed, greatest(0, fsum(s.expected)) AS expected
    FROM _surv_logrank_steps('_surv_used') AS s
    GROUP BY s.grp
),
_surv_tested AS (
    SELECT grp, n, observed, expected, if(variance > 0, max((observed - expected) ** 2) OVER () / variance, error(
        'The groups cannot be compared: no event happens while both are at risk in a stratum.')) AS statistic
    FROM _surv_sums JOIN _surv_groups USING (code), _surv_spread
),
_surv_shown AS (SELECT *, 1::BIGINT AS df, 2 * _surv_normal_tail(sqrt(statistic)) AS p_value FROM _surv_tested)
FROM _surv_reported('_surv_shown', '_surv_all') AS r
ORDER BY _surv_exact(r.grp) ASC, r.grp ASC;
