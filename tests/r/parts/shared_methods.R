# The methods that all models share. R fits each model; what R has no function for is taken from its estimates and
# covariance by the delta method.
d <- simulated
new <- data.frame(x = c(-0.5, 1), z = c(1, 0))
times <- c(10, 20)
start <- 10
ends <- c(5, 10, 15, 20, 30, 40)

# A function of the estimates, with its standard errors.
delta <- function(f, estimate, covariance) {
    slopes <- sapply(seq_along(estimate), function(j) {
        h <- replace(0 * estimate, j, 1e-5)
        (f(estimate + h) - f(estimate - h)) / 2e-5
    })
    list(value = f(estimate), std_err = sqrt(rowSums((slopes %*% covariance) * slopes)))
}

# Everything that follows from S(parameters, rows, time). `steps` are the times at which a step curve falls.
from_curve <- function(S, estimate, covariance, steps = NULL) {
    each <- function(f) function(p) c(sapply(1:2, function(i) sapply(times, function(t) f(p, new[i, ], t))))
    area <- function(p, row, from, to) {
        if (is.null(steps)) return(integrate(Vectorize(function(t) S(p, row, t)), from, to, rel.tol = 1e-12)$value)
        edges <- c(from, steps[steps > from & steps < to], to)
        sum(diff(edges) * sapply(head(edges, -1), function(t) S(p, row, t)))
    }
    assigned <- function(p) c(sapply(0:1, function(to) sapply(times, function(t) mean(S(p, transform(d, z = to), t)))))
    found <- list(
        survival = each(S),
        survival_after = each(function(p, row, t) S(p, row, start + t) / S(p, row, start)),
        mean = each(function(p, row, t) area(p, row, 0, t)),
        mean_after = each(function(p, row, t) area(p, row, start, start + t) / S(p, row, start)),
        adjusted = assigned
    )
    lapply(found, delta, estimate, covariance)
}
linear <- function(p, rows) p[["x"]] * rows$x + p[["z"]] * rows$z
predicted <- function(found) list(value = unname(found$fit), std_err = unname(found$se.fit))

log_time <- function(distribution, survival) {
    fit <- survreg(Surv(time, event) ~ x + z, d, dist = distribution, control = survreg.control(rel.tolerance = 1e-13))
    S <- function(p, rows, t) survival((log(t) - p[[1]] - linear(p, rows)) / exp(p[[4]]))
    c(from_curve(S, c(coef(fit), log(fit$scale)), vcov(fit)), list(linear = predicted(predict(fit, new, "lp", TRUE))))
}

# Breslow's baseline has a jump at each event time. Given the coefficients they are independent, and with the
# coefficients they are the parameters of a Poisson model whose information has the same inverse.
cox <- local({
    fit <- coxph(Surv(time, event) ~ x + z, d, ties = "breslow", control = tight)
    steps <- sort(unique(d$time[d$event == 1]))
    rows <- do.call(rbind, lapply(steps, function(t) transform(d[d$time >= t, ], step = t, y = event * (time == t))))
    jumps <- glm(y ~ 0 + factor(step) + x + z, poisson, rows, control = glm.control(1e-14, 100))
    S <- function(p, rows, t) exp(-sum(exp(p[seq_along(steps)])[steps <= t]) * exp(linear(p, rows)))
    found <- from_curve(S, coef(jumps), vcov(jumps), steps)
    later <- summary(survfit(fit, new, start.time = start + 0.5), times = start + times)
    means <- sapply(times, function(tau) summary(survfit(fit, new), rmean = tau)$table[, "rmean"])
    stopifnot(
        all.equal(found$survival_after$value, c(later$surv), tolerance = 1e-7),
        all.equal(found$survival_after$std_err, c(later$std.err), tolerance = 1e-7),
        all.equal(found$mean$value, c(t(means)), tolerance = 1e-7)
    )
    c(found, list(linear = predicted(predict(fit, new, "lp", se.fit = TRUE, reference = "zero"))))
})

cloglog <- local({
    starts <- c(0, head(ends, -1))
    rows <- do.call(rbind, lapply(seq_along(ends), function(k) {
        transform(d[d$time > starts[k], ], step = k, y = event * (time <= ends[k]))
    }))
    fit <- glm(y ~ 0 + factor(step) + x + z, binomial("cloglog"), rows, control = glm.control(1e-14, 100))
    S <- function(p, rows, t) exp(-sum(exp(p[seq_along(ends)])[ends <= t]) * exp(linear(p, rows)))
    slopes <- delta(function(p) linear(p, new), coef(fit), vcov(fit))
    c(from_curve(S, coef(fit), vcov(fit), ends), list(linear = slopes))
})

rates <- local({
    fit <- glm(event ~ x + z + offset(log(time)), poisson, d, control = glm.control(1e-14, 100))
    S <- function(p, rows, t) exp(-t * exp(p[[1]] + linear(p, rows)))
    found <- predicted(predict(fit, transform(new, time = 1), se.fit = TRUE))
    c(from_curve(S, coef(fit), vcov(fit)), list(linear = found, deviance = unname(residuals(fit))))
})

list(
    cox = cox, cloglog = cloglog, poisson = rates,
    weibull = log_time("weibull", function(w) exp(-exp(w))), lognormal = log_time("lognormal", function(w) pnorm(-w))
)
