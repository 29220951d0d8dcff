-- The counts behind repeated events, nested case-control samples and pairs.

-- Numbers each subject's rows by the event that they are at risk of, and adds the times of the last exit and the last
-- event before each. `rows_` has id, entry, time and event, and `unknown` where one of those is missing.
CREATE OR REPLACE MACRO _surv_event_numbers(rows_) AS TABLE
SELECT *, 1 + count(*) FILTER (event = 1) OVER earlier AS number,
    coalesce(max(time) FILTER (NOT unknown) OVER earlier, 0) AS last_exit,
    coalesce(max(time) FILTER (event = 1) OVER earlier, 0) AS last_event
FROM query_table(rows_)
WINDOW earlier AS (PARTITION BY id ORDER BY time ASC NULLS LAST, entry ASC NULLS LAST, event DESC NULLS LAST
    ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING);

-- The baseline of a nested case-control sample. Each set stands for its whole risk set, so it adds one over n_risk times
-- its members' mean `risk`.
CREATE OR REPLACE MACRO _surv_sampled_baseline(members_) AS TABLE
SELECT grp, set_time AS time, sum(sum(step)) OVER (PARTITION BY grp ORDER BY set_time ASC) AS cumulative_hazard,
    exp(-cumulative_hazard) AS survival
FROM (
    SELECT grp, set_time, 1 / (n_risk * avg(risk)) AS step FROM query_table(members_) GROUP BY grp, set_id, set_time, n_risk
)
GROUP BY grp, set_time;

-- How many pairs are known to have lasted longer on each treatment, by sequence. A pair has the times t0 and t1, and
-- the events e0 and e1. At a tie, an event comes before a censoring.
CREATE OR REPLACE MACRO _surv_preferences(pairs_) AS TABLE
SELECT later, count(*) FILTER (e1 = 1 AND (t0 > t1 OR (t0 = t1 AND e0 = 0))) AS longer_0,
    count(*) FILTER (e0 = 1 AND (t1 > t0 OR (t1 = t0 AND e1 = 0))) AS longer_1,
    count(*) - longer_0 - longer_1 AS no_preference
FROM query_table(pairs_)
WHERE n = 2
GROUP BY later;
