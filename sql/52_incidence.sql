-- Cumulative incidence with confidence limits, for a DuckDB with no Python.

-- Is this a failure, and not the code for censoring? Codes are compared as text if the column is text.
CREATE OR REPLACE MACRO _surv_is_failure(cause_, censored_) AS
CASE
    WHEN regexp_matches(typeof(cause_), '^(VARCHAR|ENUM)') THEN encode(cause_::VARCHAR) <> encode(coalesce(censored_::VARCHAR, ''))
    WHEN censored_::VARCHAR = '' THEN true
    ELSE TRY_CAST(cause_ AS DOUBLE) <> coalesce(TRY_CAST(censored_ AS DOUBLE), error('censored must be a number, as the causes are.'))
END;

-- Aalen and Johansen's estimate, for checked rows whose `stratum` is the cause. `grp` becomes a curve: a group and a cause.
-- With n at risk, d failing and c of them of this cause, the incidence F rises by S(t-) c / n. Its delta-method variance
-- is the sum over s <= t of own(s) - 2 mixed(s) (F(t) - F(s)) + other(s) (F(t) - F(s))^2, here from running sums.
CREATE OR REPLACE MACRO _surv_incidence(cells_, times_, decimals_) AS TABLE
WITH _surv_used AS (SELECT *, stratum AS cause FROM query_table(cells_) WHERE NOT dropped),
_surv_risk_sets AS MATERIALIZED (SELECT * REPLACE ({grp: grp, cause: cause} AS grp) FROM _surv_cause_steps('_surv_used')),
_surv_free AS (
    SELECT *, if(n_event > 0, n_risk, 1) AS n, coalesce(n_cause, 0) AS c,
        coalesce(product(1 - n_event / if(n_event > 0, n_risk, 1)) OVER earlier, 1) AS free_before
    FROM _surv_timeline('_surv_risk_sets', times_, decimals_)
    WINDOW earlier AS (PARTITION BY grp ORDER BY time ASC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
),
_surv_terms AS (
    SELECT *, free_before * c / n AS rise, free_before ** 2 * c * (n - c) / n ** 3 AS own, free_before * c / n ** 2 AS mixed,
        coalesce(sum(if(n_event < n, n_event / (n * (n - n_event)), 0)) OVER earlier, 0) AS other_before
    FROM _surv_free
    WINDOW earlier AS (PARTITION BY grp ORDER BY time ASC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
),
_surv_slopes AS (
    SELECT *, coalesce(sum(rise * other_before - mixed) OVER earlier, 0) AS slope
    FROM _surv_terms
    WINDOW earlier AS (PARTITION BY grp ORDER BY time ASC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
),
_surv_summed AS (
    SELECT *, sum(rise) OVER so_far AS risen, sum(own + rise * (rise * other_before + 2 * slope)) OVER so_far AS variance,
        is_beyond AND free_before > 0 AS is_unknown
    FROM _surv_slopes
    WINDOW so_far AS (PARTITION BY grp ORDER BY time ASC ROWS UNBOUNDED PRECEDING)
)
SELECT grp, time, CASE WHEN is_unknown THEN NULL WHEN risen > 1 - 1e-12 THEN 1 ELSE risen END AS incidence,
    CASE WHEN incidence = 1 THEN 0 WHEN incidence < 1 THEN sqrt(greatest(variance, 0)) END AS std_err
FROM _surv_summed
WHERE is_shown;

-- The cumulative incidence of each competing cause with its limits, at each time of exit or at chosen times.
--   FROM surv_plain_cumulative_incidence('cohort.parquet', days, cause, group_by := stage, times := [1826]);
CREATE OR REPLACE MACRO surv_plain_cumulative_incidence(
    source, time, cause, censored := 0, group_by := NULL, entry := NULL, weights := NULL, times := NULL,
    conf_type := 'log-log', conf_level := 0.95, time_decimals := 9
) AS TABLE
WITH _surv_all AS MATERIALIZED (
    FROM _surv_cells(source, time, _surv_is_failure(cause, censored), group_by, cause, entry, weights, time_decimals) AS m
    -- A code that no row has would make censoring a cause. Only a numeric 0, or '', may be absent.
    QUALIFY CASE
        WHEN bool_or(m.event = 0) OVER () OR censored::VARCHAR = '' THEN true
        WHEN censored::VARCHAR = '0' AND NOT regexp_matches(typeof(m.stratum), 'VARCHAR|ENUM') THEN true
        ELSE error('No row has the code for censoring. Say which it is in censored, or give censored := '''' if none is.')
    END
),
-- _surv_labelled restores the column grp, so the cause and the group take that name in turn.
_surv_by_cause AS (
    SELECT i.grp.cause AS grp, i.grp.grp AS kept, i.time, incidence, std_err,
        if(conf_type = 'plain' AND incidence = 0, 0,
            _surv_probability_limit(incidence, -z * std_err / incidence, conf_type)) AS lower,
        if(conf_type = 'plain' AND incidence = 0, 0,
            _surv_probability_limit(incidence, z * std_err / incidence, conf_type)) AS upper
    FROM _surv_incidence('_surv_all', times, time_decimals) AS i, _surv_critical(conf_level)
),
_surv_shown AS (SELECT c.kept AS grp, c.grp AS cause, c.* EXCLUDE (grp, kept) FROM _surv_labelled('_surv_by_cause') AS c)
FROM _surv_reported('_surv_shown', '_surv_all') AS r
ORDER BY _surv_exact(r.grp) ASC, r.grp ASC, _surv_exact(r.cause) ASC, r.cause ASC, r.time ASC;
