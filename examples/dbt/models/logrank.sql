SELECT grp AS arm, observed, expected, statistic, p_value
FROM surv_logrank('{{ ref("patients") }}', weeks, relapsed, group_by := arm)
