-- The only step that fits. The steps after it read this table's one row.
SELECT model, n, n_events, converged
FROM surv_fit('{{ ref("patients") }}', weeks, relapsed, 'arm')
