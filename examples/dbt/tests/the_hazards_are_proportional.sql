FROM surv_model_ph_test('{{ ref("relapse_model") }}', '{{ ref("patients") }}') WHERE p_value < 0.01
