-- Start-stop rows. Load 00_input.sql first.
-- The internal macros pass on every column, and keep follow-up in _surv_start, _surv_stop and _surv_failed.
-- _surv_exit stays the end of the whole row.
-- A row with a missing value or no length is never cut and never lost: the estimator that reads it counts it.

CREATE OR REPLACE MACRO _surv_can_cut(start_, stop_, failed_) AS coalesce(start_ < stop_ AND failed_ IS NOT NULL, false);

-- Cut each row at those of its sorted _surv_cuts that lie inside it. _surv_piece counts the cuts up to its start.
CREATE OR REPLACE MACRO _surv_cut(rows_) AS TABLE
WITH _surv_pieces AS NOT MATERIALIZED (
    SELECT *, unnest(range(_surv_first, _surv_last + 1)) AS _surv_piece
    FROM (
        SELECT *, len(list_filter(_surv_cuts, lambda _surv_c: _surv_c <= _surv_start)) AS _surv_first,
            CASE WHEN _surv_can_cut(_surv_start, _surv_stop, _surv_failed)
                THEN len(list_filter(_surv_cuts, lambda _surv_c: _surv_c < _surv_stop)) ELSE _surv_first END AS _surv_last
        FROM query_table(rows_)
    )
)
SELECT * EXCLUDE (_surv_cuts, _surv_first, _surv_last) REPLACE (
    CASE WHEN _surv_piece = _surv_first THEN _surv_start ELSE _surv_cuts[_surv_piece] END AS _surv_start,
    CASE WHEN _surv_piece = _surv_last THEN _surv_stop ELSE _surv_cuts[_surv_piece + 1] END AS _surv_stop,
    CASE WHEN _surv_piece = _surv_last THEN _surv_failed ELSE 0 END AS _surv_failed)
FROM _surv_pieces;

-- Cut each row where its _surv_id was measured, and add the values. One taken at _surv_from holds from just after
-- then until the next; a missing one leaves the last in place.
CREATE OR REPLACE MACRO _surv_carry(rows_, measured_) AS TABLE
WITH _surv_spans AS NOT MATERIALIZED (
    SELECT _surv_id AS _surv_subject, _surv_from,
        lead(_surv_from, 1, 'infinity'::DOUBLE) OVER _surv_w AS _surv_until,
        last_value(COLUMNS(* EXCLUDE (_surv_id, _surv_from)) IGNORE NULLS) OVER _surv_w
    FROM query_table(measured_)
    WINDOW _surv_w AS (PARTITION BY _surv_id, _surv_exact(_surv_id)
        ORDER BY _surv_from ASC NULLS LAST ROWS UNBOUNDED PRECEDING)
),
_surv_timeline AS NOT MATERIALIZED (
    FROM _surv_spans
    WHERE CASE WHEN _surv_from < _surv_until AND _surv_subject IS NOT NULL THEN true
        ELSE error('Each measurement needs an id and a time of its own; see id ' || coalesce(_surv_subject::VARCHAR, 'NULL') || '.') END
    UNION ALL BY NAME
    SELECT _surv_id AS _surv_subject, '-infinity'::DOUBLE AS _surv_from, min(_surv_m._surv_from) AS _surv_until
    FROM query_table(measured_) AS _surv_m GROUP BY _surv_id, _surv_exact(_surv_id)
)
SELECT * EXCLUDE (_surv_subject, _surv_from, _surv_until) REPLACE (
    CASE WHEN _surv_from > _surv_start THEN _surv_from ELSE _surv_start END AS _surv_start,
    CASE WHEN _surv_until < _surv_stop THEN _surv_until ELSE _surv_stop END AS _surv_stop,
    CASE WHEN _surv_until < _surv_stop THEN 0 ELSE _surv_failed END AS _surv_failed)
FROM query_table(rows_) LEFT JOIN _surv_timeline
    ON _surv_subject = CASE WHEN _surv_can_cut(_surv_start, _surv_stop, _surv_failed) THEN _surv_id END
    AND _surv_exact(_surv_subject) IS NOT DISTINCT FROM _surv_exact(_surv_id)
    AND _surv_from < _surv_stop AND _surv_until > _surv_start;

-- A source's rows with their follow-up read and checked, for a DuckDB with no Python.
CREATE OR REPLACE MACRO _surv_follow_up(src, time_, event_, entry_, decimals_) AS TABLE
SELECT * EXCLUDE (_surv_given), _surv_stop AS _surv_exit
FROM (
    SELECT *, _surv_time(_surv_given.a, decimals_) AS _surv_start, _surv_time(_surv_given.b, decimals_) AS _surv_stop,
        _surv_event(_surv_given.c) AS _surv_failed
    FROM (
        SELECT *, {'a': entry_, 'b': time_, 'c': event_} AS _surv_given
        FROM (SELECT _surv_nan_to_null(COLUMNS(*)) FROM _surv_rows(src))
    )
)
WHERE CASE
    WHEN _surv_given.b IS NOT NULL AND (_surv_stop IS NULL OR _surv_stop < 0 OR NOT isfinite(_surv_stop))
        THEN error('time must be a finite duration, zero or more; found ' || _surv_given.b::VARCHAR || '.')
    WHEN _surv_given.a IS NOT NULL AND (_surv_start IS NULL OR _surv_start < 0 OR _surv_start > _surv_stop)
        THEN error('entry must be a duration from zero to the time of exit; found ' || _surv_given.a::VARCHAR || '.')
    WHEN _surv_given.c IS NOT NULL AND (_surv_failed IS NULL OR _surv_failed NOT IN (0, 1))
        THEN error('event must be boolean or 0/1; found ' || _surv_given.c::VARCHAR
            || '. Say which code is the event, as in status = 2.')
    ELSE true
END;

-- A time at which something changes, as a DOUBLE. It may be negative; NULL means never.
CREATE OR REPLACE MACRO _surv_change_time(x, decimals_) AS
CASE
    WHEN _surv_nan_to_null(x) IS NULL THEN NULL
    ELSE coalesce(_surv_time(x, decimals_), error('A time must be a number or an interval; found ' || x::VARCHAR || '.'))
END;

-- The pieces under their public names. The column of causes, if there is one, has the code for censoring on all but a
-- row's last piece; a missing cause stays missing on every piece.
CREATE OR REPLACE MACRO _surv_named(rows_, cause_, censored_) AS TABLE
WITH _surv_cause_name AS (SELECT column_name FROM (DESCRIBE SELECT cause_ FROM query_table(rows_))),
_surv_ended AS NOT MATERIALIZED (
    SELECT CASE
        WHEN typeof(cause_) <> '"NULL"' AND lower(alias(COLUMNS(*))) = lower(alias(cause_))
            AND cause_ IS NOT NULL AND _surv_stop < _surv_exit THEN cast_to_type(censored_, COLUMNS(*))
        ELSE COLUMNS(*)
    END
    FROM query_table(rows_)
    WHERE CASE
        WHEN typeof(cause_) = '"NULL"' THEN true
        WHEN lower(alias(cause_)) IN ('start', 'stop', 'event', 'period')
            OR (FROM _surv_cause_name) NOT IN (SELECT column_name FROM (DESCRIBE FROM query_table(rows_)))
            THEN error('cause must be a column of the source, and not one called start, stop, event or period. '
                || 'Make it one in a WITH step first.')
        WHEN censored_ IS NULL OR (regexp_matches(typeof(cause_), '^(VARCHAR|ENUM)') AND typeof(censored_) <> 'VARCHAR')
            THEN error('Say which code of ' || alias(cause_) || ' means censored, as in censored := ''alive''.')
        ELSE true
    END
)
SELECT COLUMNS(lambda _surv_c: NOT starts_with(_surv_c, '_surv_') AND lower(_surv_c) NOT IN ('start', 'stop', 'event')),
    _surv_start AS start, _surv_stop AS stop, _surv_failed::INTEGER AS event
FROM _surv_ended;

CREATE OR REPLACE MACRO _surv_split(src, time_, event_, breaks_, entry_, decimals_, cause_, censored_) AS TABLE
WITH _surv_uncut AS NOT MATERIALIZED (
    SELECT *, list_sort(list_distinct(coalesce(
        list_transform(breaks_, lambda _surv_b: _surv_change_time(_surv_b, decimals_)), [])), 'ASC') AS _surv_cuts
    FROM _surv_follow_up(src, time_, event_, entry_, decimals_)
    WHERE CASE WHEN len(breaks_) > 100000 THEN error('There are ' || len(breaks_) || ' breaks; the limit is 100,000.')
        ELSE true END
),
_surv_numbered AS NOT MATERIALIZED (
    SELECT COLUMNS(lambda _surv_c: lower(_surv_c) <> 'period'), _surv_piece + 1 AS period FROM _surv_cut('_surv_uncut')
)
FROM _surv_named('_surv_numbered', cause_, censored_);

-- The source's columns, then period, start, stop and event, which replace any columns of those names.
-- `breaks` is a list, and may differ from row to row: [wait] cuts each subject at its own time.
CREATE OR REPLACE MACRO surv_split_follow_up(
    source, "time", event, breaks, entry := 0, time_decimals := 9, cause := NULL, censored := 0
) AS TABLE
FROM _surv_split(source, "time", event, breaks, entry, time_decimals, cause, censored);

-- Days from an origin to a date or timestamp. With no origin, the time is a duration already.
CREATE OR REPLACE MACRO _surv_since(at_, origin_, by_date_, decimals_) AS
CASE
    WHEN NOT by_date_ THEN _surv_change_time(at_, decimals_)
    WHEN NOT (regexp_matches(typeof(at_), '^(DATE|TIMESTAMP)') AND regexp_matches(typeof(origin_), '^(DATE|TIMESTAMP)'))
        THEN error('With origin, both it and measured_at must be dates or timestamps.')
    WHEN origin_ IS NULL THEN error('origin is missing for a subject that has measurements.')
    ELSE _surv_time(TRY_CAST(at_::VARCHAR AS TIMESTAMP) - TRY_CAST(origin_::VARCHAR AS TIMESTAMP), decimals_)
END;

CREATE OR REPLACE MACRO _surv_merge(
    src, time_, event_, id_, table_, at_, entry_, lag_, decimals_, cause_, censored_, origin_
) AS TABLE
WITH _surv_shared AS (
    SELECT min(column_name) FROM (
        SELECT lower(column_name) AS column_name FROM (DESCRIBE FROM _surv_rows(src))
        INTERSECT SELECT lower(column_name) FROM (DESCRIBE FROM _surv_rows(table_))
        EXCEPT SELECT lower(column_name) FROM (DESCRIBE SELECT id_, at_ FROM _surv_rows(table_))
    )
),
_surv_subjects AS NOT MATERIALIZED (
    SELECT *, id_ AS _surv_id FROM _surv_follow_up(src, time_, event_, entry_, decimals_)
    WHERE CASE WHEN (FROM _surv_shared) IS NULL THEN true
        ELSE error('Both tables have a column ' || (FROM _surv_shared) || '. Rename one, or leave it out.') END
),
_surv_origins AS (
    SELECT id_ AS _surv_owner,
        if(count(DISTINCT origin_) > 1, error('origin differs between the rows of one id.'), any_value(origin_)) AS _surv_origin
    FROM _surv_rows(src) WHERE typeof(origin_) <> '"NULL"' GROUP BY _surv_owner
),
_surv_measured AS NOT MATERIALIZED (
    SELECT id_ AS _surv_id, _surv_round(_surv_since(at_, _surv_origin, _surv_owner IS NOT NULL, decimals_) + lag_, decimals_) AS _surv_from,
        * EXCLUDE (_surv_owner, _surv_origin)
    FROM (SELECT _surv_nan_to_null(COLUMNS(*)) FROM _surv_rows(table_)) LEFT JOIN _surv_origins ON _surv_owner = id_
    WHERE _surv_owner IS NOT NULL OR NOT EXISTS (FROM _surv_origins)
),
_surv_merged AS NOT MATERIALIZED (FROM _surv_carry('_surv_subjects', '_surv_measured'))
FROM _surv_named('_surv_merged', cause_, censored_);

-- The source's columns, the latest values in `measurements`, then start, stop and event.
CREATE OR REPLACE MACRO surv_start_stop(
    source, "time", event, id, measurements, measured_at, entry := 0, lag := 0, time_decimals := 9,
    cause := NULL, censored := 0, origin := NULL
) AS TABLE
FROM _surv_merge(source, "time", event, id, measurements, measured_at, entry, lag, time_decimals, cause, censored, origin);
