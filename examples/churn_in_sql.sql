-- Churn in SQL
-- A subscription business wants to know how long its customers stay, and who is likely to leave soon. This tutorial
-- answers both in SQL alone. To run it in a clone, and keep its tables in a database file, use
-- `survsql sql examples/churn_in_sql.sql --database churn.duckdb`.
--
-- ## The subscriptions
--
-- These customers are made up, so that the script runs anywhere. Put your own table in their place: it needs a row for
-- each subscription, whose `ended_at` is NULL while it is active. Here a subscription lasts 500 days on average on the
-- monthly plan with one seat. The annual plan doubles that, and each further seat multiplies it by 1.11.

SET VARIABLE today = TIMESTAMP '2025-01-01';

CREATE OR REPLACE TABLE subscriptions AS
WITH customers AS (
    SELECT
        i AS customer_id,
        if(i % 3 = 0, 'annual', 'monthly') AS plan,
        1 + i % 5 AS seats,
        TIMESTAMP '2023-01-01' + to_minutes(i * 260) AS started_at,
        (md5_number_lower(i::VARCHAR) + 0.5) / 2 ** 64 AS luck,
        500 * if(plan = 'annual', 2, 1) / 0.9 ** (seats - 1) AS mean_days,
        started_at + to_seconds(round(-ln(luck) * mean_days * 86400)) AS leaves_at
    FROM range(4000) AS numbers(i)
)
SELECT customer_id, plan, seats, started_at, if(leaves_at < getvariable('today'), leaves_at, NULL) AS ended_at
FROM customers;

FROM subscriptions ORDER BY customer_id LIMIT 4;

-- ## From timestamps to tenures
--
-- An active customer has not churned yet, and has been followed until today. Leaving such rows out, or taking them for
-- churned, would both make retention look worse than it is. The difference of two timestamps is an interval, which
-- survsql reads as days.

CREATE OR REPLACE TABLE tenures AS
SELECT
    customer_id, plan, seats,
    date_trunc('quarter', started_at)::DATE AS cohort,
    coalesce(ended_at, getvariable('today')) - started_at AS tenure,
    ended_at IS NOT NULL AS churned
FROM subscriptions;

-- ## Retention by cohort
--
-- Retention is the Kaplan-Meier curve of each quarter's new customers. Read along a row to see a cohort shrink, and
-- down a column to see whether newer customers stay longer. A cell is NULL where nobody in the cohort has been followed
-- for that long. The table `retention` also has the confidence limits.

CREATE OR REPLACE TABLE retention AS
SELECT grp AS cohort, time::INTEGER AS days, n_risk, survival AS retained, lower, upper
FROM surv_km('tenures', tenure, churned, group_by := cohort, times := [30, 90, 180, 365]);

PIVOT retention ON days IN (30, 90, 180, 365) USING first(round(retained, 3)) GROUP BY cohort ORDER BY cohort;

-- ## A model, kept as a row
--
-- `surv_fit` fits the model once, and gives it as a row of an ordinary table. This one is Weibull's, because the oldest
-- customers need a prediction beyond the longest tenure seen so far, where Cox's model has none.

CREATE OR REPLACE TABLE churn_model AS
FROM surv_fit('tenures', tenure, churned, 'C(plan, ref="monthly") + seats',
    model := 'parametric', distribution := 'weibull');

CREATE OR REPLACE TABLE drivers AS
SELECT term, time_ratio, lower, upper FROM surv_model_coefficients('churn_model')
WHERE term ^@ 'plan' OR term = 'seats';

SELECT term, round(COLUMNS(* EXCLUDE term), 2) FROM drivers;

-- A time ratio of 2 means that such customers stay twice as long. Both intervals hold the values that made the data.
--
-- ## Who will leave in the next 90 days
--
-- `after` makes each prediction conditional on the time that the customer has stayed so far. Nothing is fitted here, so
-- this step can run every night with the same stored model.

CREATE OR REPLACE TABLE churn_risk AS
WITH active AS (FROM tenures WHERE NOT churned)
SELECT keys AS customer_id, 1 - survival AS risk, 1 - upper AS lower, 1 - lower AS upper
FROM surv_model_predict('churn_model', 'active', times := [90], after := 'tenure', keys := customer_id);

SELECT customer_id, round(COLUMNS(* EXCLUDE customer_id), 3) FROM churn_risk ORDER BY churn_risk.risk DESC LIMIT 5;

-- Those are the customers to call first. Adding up the risks gives the number that each plan should expect to lose.
-- [Stored models](../stored-models.md) shows what else such a row can do.

SELECT plan, count(*) AS active, sum(risk)::INTEGER AS expected_to_leave, round(avg(risk), 3) AS mean_risk
FROM churn_risk JOIN tenures USING (customer_id)
GROUP BY plan ORDER BY plan;
