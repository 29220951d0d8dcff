# Standardised risks and their contrasts, by riskRegression's ate.

d <- transform(simulated, z = factor(z))
effects <- function(fit) {
    found <- riskRegression::ate(fit, treatment = "z", data = d, times = c(10, 25), se = TRUE, verbose = FALSE)
    parts <- list(risk = found$meanRisk, difference = found$diffRisk, ratio = found$ratioRisk)
    lapply(parts, function(part) list(estimate = part$estimate, std_err = part$se))
}
list(
    plain = effects(coxph(Surv(exact, event) ~ z * x + age, d, x = TRUE, control = tight)),
    strata = effects(coxph(Surv(exact, event) ~ x + age + strata(z), d, x = TRUE, control = tight))
)
