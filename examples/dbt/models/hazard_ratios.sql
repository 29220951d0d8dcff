SELECT term, hazard_ratio, lower, upper, p_value
FROM surv_model_coefficients('{{ ref("relapse_model") }}')
