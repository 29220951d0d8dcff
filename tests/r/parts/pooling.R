# Rubin's rules, by mice (r-cran-mice), over five imputations of two columns. The imputed values are stored too.

set.seed(5)
d <- simulated[1:150, c("time", "event", "x", "z", "arm")]
d$arm <- factor(d$arm)
d$x[sample(150, 40)] <- NA
d$arm[sample(150, 30)] <- NA
imputed <- mice::mice(d, m = 5, printFlag = FALSE)

pooled <- function(fits) {
    found <- summary(mice::pool(fits), type = "all", conf.int = TRUE)
    list(
        coef = found$estimate, std_err = found$std.error, df = found$df, p_value = found$p.value,
        lower = exp(found[["2.5 %"]]), upper = exp(found[["97.5 %"]]), riv = found$riv, fmi = found$fmi
    )
}
cox <- with(imputed, coxph(Surv(time, event) ~ x + arm + z, control = coxph.control(eps = 1e-11)))

# The test of Li, Raghunathan and Rubin (1991), from its definition.
d1 <- local({
    q <- sapply(cox$analyses, function(fit) coef(fit)[2:3])
    u <- Reduce(`+`, lapply(cox$analyses, function(fit) vcov(fit)[2:3, 2:3])) / 5
    r <- (1 + 1 / 5) * sum(diag(cov(t(q)) %*% solve(u))) / 2
    statistic <- drop(rowMeans(q) %*% solve(u, rowMeans(q))) / (2 * (1 + r))
    df <- 4 + (8 - 4) * (1 + (1 - 2 / 8) / r)^2
    list(statistic = statistic, df_denominator = df, p_value = pf(statistic, 2, df, lower.tail = FALSE))
})

list(
    mice = as.character(packageVersion("mice")),
    rows = transform(mice::complete(imputed, "long"), arm = as.character(arm), .id = NULL),
    cox = pooled(cox),
    weibull = pooled(with(imputed, survreg(Surv(time, event) ~ x + arm + z))),
    univariable = pooled(with(imputed, coxph(Surv(time, event) ~ x, control = coxph.control(eps = 1e-11)))),
    d1 = d1
)
