SELECT grp AS arm, time AS weeks, survival, lower, upper
FROM surv_km('{{ ref("patients") }}', weeks, relapsed, group_by := arm, times := [10, 20])
