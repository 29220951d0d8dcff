-- Rows for multi-state models. Load 00_input.sql first.

-- A row for each step of a subject's path, from the times in _surv_times at which they entered each of the `states_`.
-- Of several states with one time, only the last listed is entered. Follow-up that goes on after the last of them, to
-- _surv_exit, ends in a row that is censored. A subject with no _surv_exit keeps one row, for the estimator to count.
CREATE OR REPLACE MACRO _surv_state_rows(rows_, states_, censored_) AS TABLE
WITH _surv_checked AS NOT MATERIALIZED (
    SELECT *, CASE
        WHEN len(_surv_times) <> len(states_) THEN error('Give one time for each state.')
        WHEN list_max(_surv_times) > _surv_exit THEN error(
            'A state is entered at ' || list_max(_surv_times) || ', after the end of follow-up at ' || _surv_exit || '.')
        WHEN list_min(_surv_times) <= 0 THEN error('A state is entered at time 0 or before. Make it the initial state.')
        WHEN _surv_exit IS NULL THEN [NULL]
        ELSE list_sort(list_distinct(list_append(_surv_times, _surv_exit)), 'ASC') END AS _surv_stops
    FROM query_table(rows_)
),
_surv_steps AS NOT MATERIALIZED (SELECT *, unnest(range(1, len(_surv_stops) + 1)) AS _surv_step FROM _surv_checked)
SELECT * EXCLUDE (_surv_times, _surv_exit, _surv_stops, _surv_step),
    CASE WHEN _surv_step = 1 THEN 0 ELSE _surv_stops[_surv_step - 1] END AS _surv_start,
    _surv_stops[_surv_step] AS _surv_stop,
    CASE WHEN _surv_stop IS NOT NULL THEN
        coalesce(list_reverse(states_)[list_position(list_reverse(_surv_times), _surv_stop)], censored_) END AS _surv_state
FROM _surv_steps;

-- Start-stop rows with the state that each ends in, from a time for each state, which is NULL if it was never entered.
CREATE OR REPLACE MACRO surv_state_rows(source, "time", states, times, censored := 'censored', time_decimals := 9) AS TABLE
WITH _surv_subjects AS NOT MATERIALIZED (
    SELECT *, _surv_time("time", time_decimals) AS _surv_exit,
        list_transform(times, lambda _surv_t: nullif(_surv_time(_surv_t, time_decimals), 'nan')) AS _surv_times
    FROM query_table(source)
)
SELECT * RENAME (_surv_start AS start, _surv_stop AS stop, _surv_state AS state)
FROM _surv_state_rows('_surv_subjects', states, censored);
