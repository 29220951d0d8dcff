# A spline's curve, predicted hazards, contrasts of curves, and a different function of time for each term.
d <- simulated
spline <- coxph(Surv(time, event) ~ splines::ns(age, df = 3) * z + x, d, control = tight)
ages <- c(35, 50, 60, 78)
row_at <- function(age) model.matrix(spline, data.frame(age = age, z = 1, x = 0))
change <- sweep(row_at(ages), 2, row_at(rep(60, 4))[1, ])

plain <- coxph(Surv(time, event) ~ x + z, d, control = tight)
late <- coxph(Surv(entry, time, event) ~ x + z + strata(site), d, control = tight)
curve <- summary(survfit(plain, data.frame(x = 0.5, z = 1)), times = c(5, 20))

score <- as.vector(as.matrix(d[c("x", "z")]) %*% coef(plain))
nearest <- d[order(score)[121], ]  # the quantile 0.301 of 400 rows
at_score <- summary(survfit(plain, nearest, conf.type = "log-log"), times = c(5, 20))

own <- coxph(
    Surv(time, event) ~ x + z + tt(x) + tt(z) + strata(site), d, control = tight,
    tt = list(function(x, t, ...) x * log(t), function(x, t, ...) x * t)
)

km <- summary(survfit(Surv(time, event) ~ z, d), times = 15)
ci <- summary(survfit(Surv(time, factor(cause)) ~ z, d), times = 15)
one <- summary(survfit(Surv(time, event) ~ 1, d))
used <- one$surv > 0

residual <- local({
    weibull <- survreg(Surv(exact, event) ~ x, d)
    r <- exp((log(d$exact) - predict(weibull, type = "lp")) / weibull$scale)
    found <- summary(survfit(Surv(r, d$event) ~ 1))
    unname(coef(lm(-log(surv) ~ time, subset(data.frame(surv = found$surv, time = found$time), surv > 0))))
})

times <- c(0.5, 3)
list(
    effect = list(value = ages, coef = c(change %*% coef(spline)), std_err = unname(sqrt(diag(change %*% vcov(spline) %*% t(change))))),
    cumulative_hazard = list(cumulative_hazard = c(curve$cumhaz), std_err = c(curve$std.err / curve$surv)),
    own_survival = head(exp(-predict(late, type = "expected")), 20),
    risk_score = list(survival = at_score$surv, std_err = at_score$std.err, lower = at_score$lower, upper = at_score$upper),
    own_transforms = list(coef = unname(coef(own)), std_err = unname(sqrt(diag(vcov(own)))), loglik = own$loglik[2]),
    km = list(estimate = km$surv, std_err = km$std.err),
    incidence = list(estimate = ci$pstate[, 2], std_err = ci$std.err[, 2]),
    log_log_line = unname(coef(lm(log(-log(one$surv[used])) ~ log(one$time[used])))),
    cox_snell_line = residual,
    distributions = list(
        exponential = list(survival = pexp(times, 0.3, FALSE), density = dexp(times, 0.3)),
        weibull = list(survival = pweibull(times, 1.5, 2, FALSE), density = dweibull(times, 1.5, 2)),
        lognormal = list(survival = plnorm(times, -0.2, 0.7, FALSE), density = dlnorm(times, -0.2, 0.7)),
        gamma = list(survival = pgamma(times, 2.5, 1.2, lower.tail = FALSE), density = dgamma(times, 2.5, 1.2)),
        loglogistic = list(
            survival = plogis(log(times), log(2), 1 / 1.5, FALSE), density = dlogis(log(times), log(2), 1 / 1.5) / times
        )
    )
)
