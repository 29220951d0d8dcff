-- Curves with confidence limits, for a DuckDB with no Python. Each surv_plain_NAME gives what surv_NAME does with Python.
-- The internal macros take the name of a step, and leave the user's columns to the public ones.

-- The times that a user asks about, one or a list, as numbers or intervals. NULL gives no row.
CREATE OR REPLACE MACRO _surv_asked_times(times_, decimals_) AS TABLE
SELECT DISTINCT if(t >= 0 AND isfinite(t), t,
    error('A time must be finite, zero or more; found ' || coalesce(given::VARCHAR, 'NULL') || '.')) AS time
FROM (SELECT given, _surv_time(given, decimals_) AS t FROM (SELECT unnest([times_], recursive := true) AS given))
WHERE times_ IS NOT NULL;

-- A risk table with a row for each asked time too. `is_shown` marks those, or with no times, the times of exit.
-- `is_beyond` marks the times after a group's follow-up, and `next_shown` is the time whose counts include this row's.
CREATE OR REPLACE MACRO _surv_timeline(steps_, times_, decimals_) AS TABLE
WITH _surv_asked AS MATERIALIZED (FROM _surv_asked_times(times_, decimals_)),
_surv_wanted AS (
    SELECT g.grp, a.time, 0 AS n_event, 0 AS n_censor FROM (SELECT DISTINCT grp FROM query_table(steps_)) AS g, _surv_asked AS a
),
_surv_both AS (
    SELECT *, if(times_ IS NULL, n_event + n_censor > 0, time IN (FROM _surv_asked)) AS is_shown
    FROM (
        FROM query_table(steps_)
        UNION ALL BY NAME
        FROM _surv_wanted AS w ANTI JOIN query_table(steps_) AS s ON s.grp IS NOT DISTINCT FROM w.grp AND s.time = w.time
    )
)
SELECT * REPLACE (coalesce(last_value(n_risk IGNORE NULLS) OVER from_now, 0) AS n_risk),
    count(n_risk) OVER from_now = 0 AS is_beyond, min(if(is_shown, time, NULL)) OVER from_now AS next_shown
FROM _surv_both
WINDOW from_now AS (PARTITION BY grp ORDER BY time DESC ROWS UNBOUNDED PRECEDING);

-- The timeline of a source's checked rows, `cells_`, with the Kaplan-Meier and Nelson-Aalen estimates.
CREATE OR REPLACE MACRO _surv_curves(cells_, times_, decimals_) AS TABLE
WITH _surv_used AS (FROM query_table(cells_) WHERE NOT dropped),
_surv_risk_sets AS MATERIALIZED (FROM _surv_steps('_surv_used')),
_surv_terms AS (
    SELECT *, if(n_event > 0, n_event / n_risk, 0) AS hazard,
        if(n_event > 0 AND n_event < n_risk, hazard / (n_risk - n_event), 0) AS greenwood
    FROM _surv_timeline('_surv_risk_sets', times_, decimals_)
)
SELECT *, product(1 - hazard) OVER so_far AS survival, sum(greenwood) OVER so_far AS log_variance,
    sum(hazard) OVER so_far AS cumulative_hazard, sum(if(n_event > 0, hazard / n_risk, 0)) OVER so_far AS hazard_variance,
    sum(n_event + n_censor) OVER so_far > 0 AS has_begun,
    sum(n_event) OVER since_shown AS events_since, sum(n_censor) OVER since_shown AS censored_since
FROM _surv_terms
WINDOW so_far AS (PARTITION BY grp ORDER BY time ASC ROWS UNBOUNDED PRECEDING),
    since_shown AS (PARTITION BY grp, next_shown);

-- The same with limits for survival. After follow-up, a curve that had not reached 0 is unknown.
CREATE OR REPLACE MACRO _surv_survival_limits(cells_, times_, type_, level_, decimals_) AS TABLE
SELECT *, nullif(survival, 0) * sqrt(log_variance) AS std_err,
    if(has_begun, _surv_probability_limit(survival, -z * sqrt(log_variance), type_), 1) AS lower,
    if(has_begun, _surv_probability_limit(survival, z * sqrt(log_variance), type_), 1) AS upper
FROM (SELECT * REPLACE (if(is_beyond AND survival > 0, NULL, survival) AS survival) FROM _surv_curves(cells_, times_, decimals_)),
    _surv_critical(level_);

-- A step's rows as a user gets them: with `grp` as it was given, and the number of the source's rows that were dropped.
CREATE OR REPLACE MACRO _surv_reported(step_, cells_) AS TABLE
SELECT *, (SELECT coalesce(sum(copies), 0)::BIGINT FROM query_table(cells_) WHERE dropped) AS n_dropped
FROM _surv_labelled(step_);

-- Kaplan-Meier survival with its limits, at each time of exit or at chosen times.
--   FROM surv_plain_km('cohort.parquet', days, died, group_by := stage, times := [365, 1826]);
CREATE OR REPLACE MACRO surv_plain_km(
    source, time, event, group_by := NULL, entry := NULL, weights := NULL, times := NULL, conf_type := 'log-log',
    conf_level := 0.95, time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, NULL, entry, weights, time_decimals)),
_surv_shown AS (
    SELECT c.grp, c.time, n_risk, events_since AS n_event, censored_since AS n_censor, survival, std_err, lower, upper
    FROM _surv_survival_limits('_surv_all', times, conf_type, conf_level, time_decimals) AS c
    WHERE is_shown
)
FROM _surv_reported('_surv_shown', '_surv_all') AS r
ORDER BY _surv_exact(r.grp) ASC, r.grp ASC, r.time ASC;

-- Where a curve falls to a level. If it is flat there, this is the middle of that stretch.
CREATE OR REPLACE MACRO _surv_crossing(curve_, level_, time_) AS
(min(time_) FILTER (curve_ <= level_ + 1e-10) + if(
    level_ = 0, min(time_) FILTER (curve_ <= 1e-10), coalesce(min(time_) FILTER (curve_ < level_ - 1e-10), max(time_))
)) / 2;

-- The median and other quantiles of Kaplan-Meier curves, with Brookmeyer and Crowley's limits.
--   FROM surv_plain_quantiles('cohort.parquet', days, died, group_by := stage, probs := 0.5);
CREATE OR REPLACE MACRO surv_plain_quantiles(
    source, time, event, group_by := NULL, entry := NULL, weights := NULL, probs := [0.25, 0.5, 0.75],
    conf_type := 'log-log', conf_level := 0.95, time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, NULL, entry, weights, time_decimals)),
_surv_probs AS (
    SELECT DISTINCT if(p > 0 AND p <= 1, p::DOUBLE, error('probs must be above 0 and at most 1, as in [0.25, 0.5].')) AS prob
    FROM (SELECT unnest([probs], recursive := true) AS p)
),
_surv_shown AS (
    SELECT c.grp, prob, _surv_crossing(c.survival, 1 - prob, c.time) AS time,
        _surv_crossing(c.lower, 1 - prob, c.time) AS lower, _surv_crossing(c.upper, 1 - prob, c.time) AS upper
    FROM _surv_survival_limits('_surv_all', NULL, conf_type, conf_level, time_decimals) AS c, _surv_probs
    GROUP BY c.grp, prob
)
FROM _surv_reported('_surv_shown', '_surv_all') AS r
ORDER BY _surv_exact(r.grp) ASC, r.grp ASC, r.prob ASC;

-- The mean survival time up to tau, or else to the end of each group's follow-up. It is the area under the curve, and
-- its variance sums Greenwood's terms, each times the square of the area from its time to tau.
--   FROM surv_plain_restricted_mean('cohort.parquet', days, died, group_by := stage, tau := 1826);
CREATE OR REPLACE MACRO surv_plain_restricted_mean(
    source, time, event, group_by := NULL, entry := NULL, weights := NULL, tau := NULL, conf_level := 0.95,
    time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, NULL, entry, weights, time_decimals)),
_surv_strips AS (
    SELECT *, (c.time - lag(c.time, 1, 0) OVER in_order) * lag(survival, 1, 1) OVER in_order AS strip,
        if(tau IS NULL, lead(c.time) OVER in_order IS NULL, is_shown) AS is_end
    FROM _surv_curves('_surv_all', tau, time_decimals) AS c
    WINDOW in_order AS (PARTITION BY c.grp ORDER BY c.time ASC)
),
_surv_areas AS MATERIALIZED (
    SELECT *, if(is_beyond AND survival > 0, NULL,
        sum(strip) OVER (PARTITION BY s.grp ORDER BY s.time ASC ROWS UNBOUNDED PRECEDING)) AS area
    FROM _surv_strips AS s
),
_surv_means AS (
    SELECT e.grp, e.time AS up_to, e.area AS mean, sqrt(sum((e.area - a.area) ** 2 * a.greenwood)) AS std_err
    FROM _surv_areas AS e JOIN _surv_areas AS a ON a.grp IS NOT DISTINCT FROM e.grp AND a.time <= e.time
    WHERE e.is_end
    GROUP BY e.grp, e.time, e.area
),
_surv_shown AS (
    SELECT grp, up_to AS tau, mean, std_err, mean - z * std_err AS lower, mean + z * std_err AS upper
    FROM _surv_means, _surv_critical(conf_level)
)
FROM _surv_reported('_surv_shown', '_surv_all') AS r
ORDER BY _surv_exact(r.grp) ASC, r.grp ASC, r.tau ASC;

-- The Nelson-Aalen cumulative hazard with its limits, at each time of exit or at chosen times.
--   FROM surv_plain_nelson_aalen('cohort.parquet', days, died, group_by := stage);
CREATE OR REPLACE MACRO surv_plain_nelson_aalen(
    source, time, event, group_by := NULL, entry := NULL, weights := NULL, times := NULL, conf_type := 'log',
    conf_level := 0.95, time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (FROM _surv_cells(source, time, event, group_by, NULL, entry, weights, time_decimals)),
_surv_known AS (
    SELECT c.grp, c.time, n_risk, events_since AS n_event, censored_since AS n_censor,
        if(is_beyond, NULL, c.cumulative_hazard) AS cumulative_hazard, if(is_beyond, NULL, sqrt(hazard_variance)) AS std_err
    FROM _surv_curves('_surv_all', times, time_decimals) AS c
    WHERE is_shown
),
_surv_limited AS (
    SELECT k.*, _surv_rate_limit(cumulative_hazard, -z * std_err, conf_type) AS lower,
        _surv_rate_limit(cumulative_hazard, z * std_err, conf_type) AS upper
    FROM _surv_known AS k, _surv_critical(conf_level)
),
_surv_shown AS (
    SELECT *, exp(-cumulative_hazard) AS survival, exp(-upper) AS survival_lower, exp(-lower) AS survival_upper
    FROM _surv_limited
)
FROM _surv_reported('_surv_shown', '_surv_all') AS r
ORDER BY _surv_exact(r.grp) ASC, r.grp ASC, r.time ASC;
