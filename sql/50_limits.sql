-- Normal probabilities and confidence limits, which DuckDB lacks. They are right to about 12 digits.

-- P(Z > z), for z of zero or more: by its power series near the centre, and by Laplace's continued fraction in the tail.
CREATE OR REPLACE MACRO _surv_normal_tail(z_) AS
CASE
    WHEN z_ < 3 THEN 0.5 - exp(-z_ * z_ / 2) / sqrt(2 * pi()) * z_ * list_reduce(
        range(50, 0, -1)::DOUBLE[], lambda _surv_s, _surv_k: 1 + _surv_s * z_ * z_ / (2 * _surv_k + 1), 1::DOUBLE)
    ELSE exp(-z_ * z_ / 2) / sqrt(2 * pi()) / list_reduce(
        range(80, 0, -1)::DOUBLE[], lambda _surv_s, _surv_k: z_ + _surv_k / _surv_s, z_)
END;

-- One row with `z`, the normal quantile for two-sided limits: 1.96 at the level 0.95. Newton's method finds it.
CREATE OR REPLACE MACRO _surv_critical(level_) AS TABLE
SELECT list_reduce(
    range(8)::DOUBLE[],
    lambda _surv_z, _surv_i: _surv_z
        + ln(_surv_normal_tail(_surv_z) / tail) * _surv_normal_tail(_surv_z) * sqrt(2 * pi()) * exp(_surv_z * _surv_z / 2),
    sqrt(-2 * ln(tail))
) AS z
FROM (
    SELECT if(level_ > 0 AND level_ < 1, (1 - level_::DOUBLE) / 2, error('conf_level must be between 0 and 1, as in 0.95.'))
        AS tail
);

-- A limit for a probability. `width_` is z times the standard error of its logarithm, and negative for the lower limit.
CREATE OR REPLACE MACRO _surv_probability_limit(p_, width_, type_) AS
CASE
    WHEN coalesce(type_, '') NOT IN ('log-log', 'log', 'plain') THEN error('conf_type must be log-log, log or plain.')
    WHEN p_ IS NULL OR p_ <= 0 OR width_ IS NULL THEN NULL
    WHEN type_ = 'plain' THEN least(greatest(p_ * (1 + width_), 0), 1)
    WHEN type_ = 'log' THEN least(p_ * exp(width_), 1)
    WHEN p_ < 1 THEN exp(ln(p_) * exp(width_ / ln(p_)))
END;

-- A limit for a cumulative hazard. `width_` is z times its standard error, and negative for the lower limit.
CREATE OR REPLACE MACRO _surv_rate_limit(rate_, width_, type_) AS
CASE
    WHEN coalesce(type_, '') NOT IN ('log', 'plain') THEN error('conf_type must be log or plain.')
    WHEN rate_ IS NULL THEN NULL
    WHEN type_ = 'plain' THEN greatest(rate_ + width_, 0)
    WHEN rate_ > 0 THEN rate_ * exp(width_ / rate_)
END;
