-- The sums behind robust variances. Each is a sum of squares over independent units: clusters, or else single rows.
-- Python calls these macros with tables of its estimates.

-- A row for each exit, and one with event = -1 for each late entry. `cohort` is as for _surv_group_moves, with `unit`
-- and with `size`, the multiple of one subject's influence that the row adds to its unit.
CREATE OR REPLACE MACRO _surv_unit_moves(cohort) AS TABLE
SELECT stratum, time, grp, event, size, unit FROM query_table(cohort)
UNION ALL
SELECT stratum, entry, grp, -1, size, unit FROM query_table(cohort) WHERE entry IS NOT NULL;
