# Separate scales; curves from additive, time-varying and frailty models; and a Cox curve along a path.
times <- c(3, 10, 20)
new <- data.frame(x = c(0.5, -1), z = c(1, 0), site = c("south", "north"), off = c(0.1, 0))
at_times <- function(curve, at = times) {
    s <- summary(curve, at)
    list(survival = s$surv, std_err = s$std.err, lower = s$lower, upper = s$upper)
}
whole <- function(curve) {
    q <- quantile(curve, 0.3)
    c(at_times(curve), list(quantile = c(q$quantile, q$lower, q$upper), mean = unname(summary(curve, rmean = 20)$table["rmean"])))
}

# Along a path, survfit's error applies each interval's covariates to the whole past. So the delta method is worked here:
# survfit gives the variance at fixed coefficients, and the slope of its cumulative hazard by each.
along <- function(fit, data, rows) {
    at <- function(beta) {
        fixed <- coxph(formula(fit), data, init = beta, iter.max = 0, model = TRUE)
        fixed$var[] <- 0
        survfit(fixed, rows, id = who, conf.type = "log-log")
    }
    curve <- at(coef(fit))
    slopes <- apply(1e-5 * diag(length(coef(fit))), 1, function(h) (at(coef(fit) + h)$cumhaz - at(coef(fit) - h)$cumhaz) / 2e-5)
    curve$std.err <- sqrt(curve$std.err^2 + rowSums(slopes %*% fit$var * slopes))
    stretch <- exp(qnorm(0.975) * curve$std.err / curve$cumhaz)
    curve$lower <- curve$surv^stretch
    curve$upper <- curve$surv^(1 / stretch)
    curve
}

scales <- function(dist, robust = FALSE) {
    fit <- survreg(Surv(exact, event) ~ x + z + strata(site), simulated, dist = dist, robust = robust, rel.tolerance = 1e-13)
    median <- predict(fit, simulated, type = "uquantile", p = 0.5, se.fit = TRUE)
    list(
        coef = unname(c(coef(fit), log(fit$scale))), covariance = unname(fit$var), loglik = fit$loglik,
        log_median = unname(median$fit[1:6]), log_median_se = unname(median$se.fit[1:6]),
        dfbeta = unname(residuals(fit, "dfbeta")[1:6, 2])
    )
}

path <- local({
    fit <- coxph(Surv(entry, time, event) ~ x + z + strata(site), simulated, control = tight)
    rows <- data.frame(
        who = 1, entry = c(0, 4, 12), time = c(4, 12, 25), event = 0, x = c(0.5, -1, 1), z = c(1, 1, 0),
        site = c("south", "south", "north")
    )
    at_times(along(fit, simulated, rows))
})

# Rows are split at every day, and so is the path of the new row.
varying <- function(g) {
    long <- survSplit(Surv(entry, time, event) ~ ., simulated, cut = 1:60)
    long$xg <- long$x * g(long$time)
    fit <- coxph(Surv(entry, time, event) ~ x + z + xg + strata(site), long, control = tight)
    rows <- data.frame(who = 1, entry = 0:39, time = 1:40, event = 0, x = 0.5, z = 1, xg = 0.5 * g(1:40), site = "south")
    later <- rows[rows$entry >= 5, ]
    list(
        curve = whole(along(fit, long, rows)),
        after_5 = at_times(along(fit, long, later)),  # R counts time from the start of the path
        martingale = as.vector(rowsum(residuals(fit), match(long$exact, simulated$exact)))
    )
}

additive <- local({
    fit <- aareg(Surv(exact, event) ~ x + z, simulated)
    steps <- fit$coefficient %*% c(1, 0.5, 1)
    other <- timereg::aalen(Surv(exact, event) ~ x + z, simulated, n.sim = 0, resample.iid = 1)
    by_timereg <- predict(other, new[1, ], times = times, n.sim = 0, se = FALSE, uniform = FALSE)
    list(
        time = fit$times, hazard = cumsum(steps), variance = cumsum(steps^2), timereg = as.vector(by_timereg$S0)
    )
})

# With a coefficient for each group, a new row whose indicators are all 0 has a frailty of 1.
shared <- local({
    d <- transform(kidney, female = sex - 1)
    fit <- coxph(Surv(time, status) ~ age + female + frailty(id, sparse = FALSE, eps = 1e-10), d, outer.max = 100, iter.max = 100, eps = 1e-11)
    d$b <- coef(fit)[-(1:2)][d$id]
    given <- coxph(Surv(time, status) ~ age + female + offset(b), d, init = coef(fit)[1:2], iter.max = 0)
    list(survival = summary(survfit(given, data.frame(age = 40, female = 1, b = 0)), c(30, 100, 200))$surv)
})

list(
    scales = list(weibull = scales("weibull"), lognormal = scales("lognormal"), loglogistic = scales("loglogistic", TRUE)),
    path = path,
    varying = list(log = varying(log), periods = varying(function(t) t > 10)),
    additive = additive,
    frailty = shared
)
