-- Each row's influence on a sum over event times of g(s) dF(s), where F is the Aalen-Johansen incidence.
-- `rows_` has the columns place, grp, entry, time, event and weight, and `of_cause` for the failures that are counted.

-- A row for each time of entry or exit, with n at risk, d failing, and the survival just before. Those at risk leave
-- then or later, and did not enter then or later. `all_fail` counts rows, so that fractional weights cannot blur it.
CREATE OR REPLACE MACRO _surv_pseudo_risk_sets(rows_) AS TABLE
WITH _surv_moves AS (
    SELECT grp, time, weight AS net, 1 AS net_rows, weight * event AS d, weight * of_cause AS d_cause,
        event::INTEGER AS failing_rows
    FROM query_table(rows_)
    UNION ALL
    SELECT grp, entry, -weight, -1, 0, 0, 0 FROM query_table(rows_) WHERE entry IS NOT NULL
),
_surv_counts AS (
    SELECT grp, time, fsum(d) AS d, fsum(d_cause) AS d_cause, sum(fsum(net)) OVER later AS n,
        sum(failing_rows) > 0 AND sum(failing_rows) = sum(sum(net_rows)) OVER later AS all_fail
    FROM _surv_moves
    GROUP BY grp, time
    WINDOW later AS (PARTITION BY grp ORDER BY time DESC ROWS UNBOUNDED PRECEDING)
)
SELECT *, coalesce(product(if(all_fail, 0, if(d > 0, 1 - d / n, 1))) OVER earlier, 1) AS survival_before
FROM _surv_counts
WINDOW earlier AS (PARTITION BY grp ORDER BY time ASC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING);

-- For each horizon: what a failure of the cause adds to the sum, what any failure takes from it, and the running sum
-- of what being at risk is expected to do. g is 1 up to the horizon, or for an area, the time that is left until then.
CREATE OR REPLACE MACRO _surv_pseudo_influence(risk_sets_, horizons_, is_area_) AS TABLE
WITH _surv_gains AS (
    SELECT *, if(d > 0 AND time <= horizon, if(is_area_, horizon - time, 1) * survival_before / n, 0) AS per_cause
    FROM query_table(risk_sets_), (SELECT unnest(horizons_) AS horizon)
),
_surv_losses AS (
    SELECT *, sum(per_cause * d_cause) OVER (PARTITION BY grp, horizon) AS estimate,
        if(d > 0 AND NOT all_fail, coalesce(sum(per_cause * d_cause) OVER later, 0) / (n - d), 0) AS per_event
    FROM _surv_gains
    WINDOW later AS (PARTITION BY grp, horizon ORDER BY time DESC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
)
SELECT grp, time, horizon, estimate, per_cause, per_event,
    sum(if(d > 0, (per_cause * d_cause - per_event * d) / n, 0)) OVER so_far AS expected
FROM _surv_losses
WINDOW so_far AS (PARTITION BY grp, horizon ORDER BY time ASC ROWS UNBOUNDED PRECEDING);

-- Each row's pseudo-value of the sum: the estimate, plus its group's size times its influence.
CREATE OR REPLACE MACRO _surv_pseudo_sums(rows_, influence_, late_entry_) AS TABLE
SELECT place, leaving.horizon, leaving.estimate + size * (
    of_cause * leaving.per_cause - event * leaving.per_event - leaving.expected + coalesce(entering.expected, 0)
) AS total
FROM query_table(rows_) AS r
JOIN (SELECT grp, fsum(weight) AS size FROM query_table(rows_) GROUP BY grp) AS sizes ON sizes.grp = r.grp
JOIN query_table(influence_) AS leaving ON leaving.grp = r.grp AND leaving.time = r.time
LEFT JOIN (FROM query_table(influence_) WHERE late_entry_) AS entering
    ON entering.grp = r.grp AND entering.time = r.entry AND entering.horizon = leaving.horizon;
