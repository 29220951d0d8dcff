-- How values are read. Load this file first: the other files call it.
-- Names that begin with an underscore are internal, and may change.

-- Times that differ only by rounding noise are one time. Each value is rounded on its own, so the result cannot
-- depend on how the rows are divided. At 9 decimals or more, a value that would keep under 7 digits keeps that many
-- significant digits instead; a large value keeps 14.
CREATE OR REPLACE MACRO _surv_round(t, decimals) AS
CASE
    -- The usual case, for speed. Away from a half, this is exactly round(t, decimals), at a third of the cost.
    WHEN decimals = 9 AND t >= 1e-3 AND t < 1e5 AND abs(t * 1e9 - floor(t * 1e9) - 0.5) > 0.02
        THEN floor(t * 1e9 + 0.5) / 1e9
    WHEN decimals IS NULL OR NOT isfinite(t) THEN t
    WHEN abs(t) >= 1e5 THEN
        CASE WHEN t = floor(t) THEN t ELSE round(t, least(decimals, greatest(0, 13 - floor(log10(abs(t)))))::INTEGER) END
    WHEN decimals < 9 OR abs(t) >= 10.0 ** (6 - decimals) THEN round(t, decimals::INTEGER)
    WHEN abs(t) < 10.0 ** (-6 - decimals) THEN 0
    ELSE round(t, (decimals - 1 - floor(log10(abs(t))))::INTEGER)
END;

-- A duration as a DOUBLE; NULL if it is not one. Intervals become days, and a FLOAT means the digits it prints.
CREATE OR REPLACE MACRO _surv_time(x, decimals) AS
CASE
    WHEN typeof(x) LIKE '%INT' OR typeof(x) LIKE '%INTEGER' THEN TRY_CAST(x AS DOUBLE)
    WHEN typeof(x) = 'INTERVAL' THEN _surv_round(epoch(TRY_CAST(x AS INTERVAL)) / 86400, decimals)
    WHEN typeof(x) = 'FLOAT' THEN _surv_round(TRY_CAST(x::VARCHAR AS DOUBLE), decimals)
    ELSE _surv_round(TRY_CAST(x AS DOUBLE), decimals)
END;

-- 1 for an event and 0 for a censoring. Any other code comes back as itself or as -1, for the caller to refuse.
CREATE OR REPLACE MACRO _surv_event(x) AS
CASE
    WHEN typeof(x) = 'VARCHAR' OR typeof(x) LIKE 'ENUM%' THEN
        CASE
            WHEN lower(trim(x::VARCHAR)) IN ('true', 'yes') THEN 1
            WHEN lower(trim(x::VARCHAR)) IN ('false', 'no') THEN 0
            WHEN x IS NOT NULL THEN coalesce(TRY_CAST(x::VARCHAR AS DOUBLE), -1)
        END
    ELSE TRY_CAST(x AS DOUBLE)
END;

-- DuckDB orders NaN above every number, so `bili > 2` is true of it. As NULL it stays missing in any expression.
-- Parquet's statistics leave NaN out, and DuckDB then takes isnan() for always false; isfinite() is not fooled.
CREATE OR REPLACE MACRO _surv_nan_to_null(x) AS
CASE
    WHEN typeof(x) IN ('DOUBLE', 'FLOAT') AND NOT (isfinite(TRY_CAST(x AS DOUBLE)) OR isinf(TRY_CAST(x AS DOUBLE)))
        THEN NULL
    ELSE x
END;

-- Is a group label, or any field of a struct of labels, missing?
CREATE OR REPLACE MACRO _surv_label_missing(x) AS
CASE
    WHEN typeof(x) = '"NULL"' THEN false
    WHEN regexp_matches(typeof(x), '^(STRUCT|TUPLE)|\]$') THEN
        x IS NULL OR regexp_matches(regexp_replace(to_json(x)::VARCHAR, '"(\\.|[^"\\])*"', '', 'g'), 'null|NaN')
    ELSE _surv_nan_to_null(x) IS NULL
END;

-- The rows of a table, a file, a glob, or a list of these. Their columns are matched by name, and each takes a type that
-- holds the values of every file: left to itself, DuckDB goes by position, and by the first file's types.
CREATE OR REPLACE MACRO _surv_names(src) AS
from_json(CASE WHEN typeof(src) LIKE '%]' THEN to_json(src) ELSE to_json([src]) END, '["VARCHAR"]');

CREATE OR REPLACE MACRO _surv_reading(names_) AS
printf(
    CASE
        WHEN len(names_) = 1 AND NOT regexp_matches(names_[1], '[*?[]') THEN 'FROM query_table([%s])'
        WHEN list_bool_and([regexp_matches(lower(_surv_n), '\.parquet$') FOR _surv_n IN names_])
            THEN 'FROM read_parquet([%s], union_by_name = true)'
        WHEN list_bool_and([regexp_matches(lower(_surv_n), '\.[ct]sv(\.gz|\.zst)?$') FOR _surv_n IN names_])
            THEN 'FROM read_csv([%s], union_by_name = true)'
        WHEN list_bool_and([regexp_matches(lower(_surv_n), '\.(nd)?jsonl?(\.gz|\.zst)?$') FOR _surv_n IN names_])
            THEN 'FROM read_json([%s], union_by_name = true)'
        ELSE 'FROM query_table([%s], true)'
    END,
    list_aggregate(['''' || replace(_surv_n, '''', '''''') || '''' FOR _surv_n IN names_], 'string_agg', ', ')
);

CREATE OR REPLACE MACRO _surv_rows(src) AS TABLE FROM query(_surv_reading(_surv_names(src)));

-- Under a default_collation, DuckDB takes some different labels for equal. Grouping by this key too keeps them apart.
-- A column's own collation is left to hold.
CREATE OR REPLACE MACRO _surv_exact(x) AS
CASE
    WHEN current_setting('default_collation') = '' OR typeof(x) NOT LIKE '%VARCHAR%' THEN NULL
    WHEN typeof(x) <> 'VARCHAR' OR get_type(x) = get_type(''::VARCHAR) THEN create_sort_key(x, 'ASC NULLS LAST')
END;

-- The rows of a source as the counting macros take them, for a DuckDB with no Python: grp, stratum, entry, time,
-- event, weight. `dropped` marks rows that cannot be used; a value that must be a mistake stops the query.
CREATE OR REPLACE MACRO _surv_checked(src, time_, event_, group_, strata_, entry_, weights_, decimals_) AS TABLE
WITH _surv_given AS NOT MATERIALIZED (
    SELECT group_ AS grp, strata_ AS stratum, entry_ AS raw_entry, time_ AS raw_time, event_ AS raw_event,
        weights_ AS raw_weight
    FROM (SELECT _surv_nan_to_null(COLUMNS(*)) FROM _surv_rows(src))
),
_surv_quoted AS (
    SELECT any_value(column_name) AS constant
    FROM (DESCRIBE SELECT time_, event_, group_, strata_, entry_, weights_ FROM _surv_rows(src))
    WHERE regexp_full_match(column_name, '''([^'']|'''')*''')
),
_surv_typed AS NOT MATERIALIZED (
    SELECT *, _surv_time(raw_entry, decimals_) AS entry, _surv_time(raw_time, decimals_) AS time,
        _surv_event(raw_event) AS event,
        CASE WHEN typeof(raw_weight) = '"NULL"' THEN 1 ELSE TRY_CAST(raw_weight AS DOUBLE) END AS weight
    FROM _surv_given
)
SELECT grp, stratum, entry, time, event, weight,
    CASE
        WHEN (FROM _surv_quoted) IS NOT NULL
            THEN error((FROM _surv_quoted) || ' is a string, not a column. Write it without the single quotes.')
        WHEN raw_time IS NOT NULL AND (time IS NULL OR time < 0 OR NOT isfinite(time))
            THEN error('time must be a finite duration, zero or more; found ' || raw_time::VARCHAR || '.')
        WHEN raw_entry IS NOT NULL AND (entry IS NULL OR entry < 0 OR entry > time)
            THEN error('entry must be a duration from zero to the time of exit; found ' || raw_entry::VARCHAR || '.')
        WHEN raw_event IS NOT NULL AND (event IS NULL OR event NOT IN (0, 1))
            THEN error('event must be boolean or 0/1; found ' || raw_event::VARCHAR
                || '. Say which code is the event, as in status = 2.')
        WHEN raw_weight IS NOT NULL AND (weight IS NULL OR weight < 0 OR NOT isfinite(weight))
            THEN error('weights must be finite, zero or more; found ' || raw_weight::VARCHAR || '.')
        ELSE time IS NULL OR event IS NULL OR coalesce(weight, 0) = 0
            OR (typeof(raw_entry) <> '"NULL"' AND coalesce(entry = time, true))
            OR _surv_label_missing(grp) OR _surv_label_missing(stratum)
    END AS dropped
FROM _surv_typed;

-- The checked rows, with identical ones merged. The check runs once, however often the result is read.
-- Under a default collation, grp and stratum become structs that keep different labels apart; _surv_labelled undoes that.
CREATE OR REPLACE MACRO _surv_cells(src, time_, event_, group_, strata_, entry_, weights_, decimals_) AS TABLE
WITH _surv_merged AS MATERIALIZED (
    SELECT grp, stratum, entry, time, event, dropped, sum(weight) AS weight, count(*) AS copies
    FROM _surv_checked(src, time_, event_, group_, strata_, entry_, weights_, decimals_)
    -- A default collation would merge different labels, so under one, each row gets a key of its own.
    GROUP BY grp, stratum, entry, time, event, dropped,
        if(current_setting('default_collation') = '', 0, (random() * 9e18)::BIGINT)
)
FROM query(if(current_setting('default_collation') = '', 'FROM _surv_merged',
    'SELECT * REPLACE ({key: _surv_exact(grp), label: grp} AS grp, {key: _surv_exact(stratum), label: stratum} AS stratum)
    FROM _surv_merged'))
UNION ALL
SELECT NULL, NULL, NULL, NULL, NULL, error('The cohort is empty: it has no usable row.'), NULL, NULL
FROM (SELECT count(*) FILTER (NOT dropped) AS n_used FROM _surv_merged)
WHERE n_used = 0;

-- A step made from _surv_cells, with grp as it was given.
CREATE OR REPLACE MACRO _surv_labelled(step_) AS TABLE
FROM query(if(current_setting('default_collation') = '', 'FROM ', 'SELECT * REPLACE (grp.label AS grp) FROM ') || step_);
