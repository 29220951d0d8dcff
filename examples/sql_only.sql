-- A trial analysed in DuckDB with no Python. From the project's root:
--   cat sql/*.sql examples/sql_only.sql | duckdb

-- Freireich et al. (1963), Blood 21:699-716: weeks of remission in acute leukaemia, on 6-mercaptopurine or placebo.
CREATE TEMP TABLE trial AS FROM 'examples/freireich.csv';
CREATE TEMP TABLE curves AS FROM surv_product_limit('trial', weeks, relapsed, group_by := arm);

-- Remission at 10 weeks: each curve's last step up to then, with 95% log-log limits.
WITH at_ten AS (
    SELECT grp AS arm, survival, exp(1.959964 * std_err / (survival * -ln(survival))) AS spread
    FROM curves
    WHERE time <= 10
    QUALIFY time = max(time) OVER (PARTITION BY grp)
)
SELECT arm, survival, survival ** spread AS lower, survival ** (1 / spread) AS upper FROM at_ten ORDER BY arm ASC;

-- The median: the first time at which a curve is at or below a half.
SELECT grp AS arm, min(time) FILTER (survival <= 0.5) AS median FROM curves GROUP BY arm ORDER BY arm ASC;

-- Relapses per 100 weeks at risk, early and late.
SELECT grp AS arm, start, stop, n_event, person_time, 100 * n_event / person_time AS rate
FROM surv_life_counts('trial', weeks, relapsed, breaks := [0, 10, 40], closed := 'right', group_by := arm);

-- The conservative log-rank statistic, on 1 df, and the ratio of the arms' observed over expected relapses.
SELECT sum((observed - expected) ** 2 / expected) AS chi_square,
    max(observed / expected) FILTER (grp = '6-MP') / max(observed / expected) FILTER (grp = 'placebo') AS hazard_ratio
FROM surv_logrank_sums('trial', weeks, relapsed, arm);
