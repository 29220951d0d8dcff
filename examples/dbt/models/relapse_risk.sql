SELECT keys AS id, 1 - survival AS risk_by_week_10
FROM surv_model_predict('{{ ref("relapse_model") }}', '{{ ref("patients") }}', times := [10], keys := id)
