# Cumulative incidence, person-years, Poisson and additive models with sampling weights and clusters. It needs survey.
d <- transform(simulated, row = seq_len(nrow(simulated)))
times <- c(5, 20, 40)

# The infinitesimal jackknife by brute force: each row's weight times the numerical derivative of f by that weight.
covariance <- function(f, w, unit) {
    influence <- t(sapply(seq_along(w), function(i) {
        step <- 1e-4 * (seq_along(w) == i)
        (f(w * (1 + step)) - f(w * (1 - step))) / 2e-4
    }))
    crossprod(rowsum(influence, unit))
}
errors <- function(f, unit) list(estimate = f(d$sw), std_err = sqrt(diag(covariance(f, d$sw, unit))))

# With late entry. The curves are in order of z, cause and time; the differences follow them.
incidence <- function(w) {
    at <- sort(unique(d$time))
    curves <- sapply(0:1, function(z) {
        w <- w * (d$z == z)
        n <- pmax(colSums(w * outer(d$time, at, ">=") * outer(d$entry, at, "<")), 1e-300)
        failing <- sapply(1:2, function(cause) colSums(w * (d$cause == cause) * outer(d$time, at, "==")))
        free <- head(c(1, cumprod(1 - rowSums(failing) / n)), -1)
        apply(free * failing / n, 2, cumsum)[findInterval(times, at), ]
    })
    c(curves, curves[, 2] - curves[, 1])
}
by_survfit <- summary(survfit(Surv(time, factor(cause)) ~ 1, d, weights = sw, robust = TRUE), times = times)

# A row is followed for 30 times `time` days. The bands of time are 0 to 1 year, and 1 to 3.
pieces <- survSplit(Surv(years, event) ~ ., transform(d, years = 30 * time / 365.25), cut = c(1, 3), episode = "band")
pieces$exposure <- pieces$years - pieces$tstart
rates <- function(unit) {
    design <- survey::svydesign(unit, weights = ~sw, data = pieces)
    n <- length(unique(pieces[[all.vars(unit)]]))
    cells <- Map(function(group, j) subset(design, z %in% group & band == j), rep(list(0, 1, 0:1), each = 2), 1:2)
    found <- lapply(cells, function(cell) survey::svyratio(~event, ~exposure, cell))
    rate <- unname(sapply(found, coef))
    factor <- exp(qnorm(0.975) * unname(sapply(found, survey::SE)) * sqrt((n - 1) / n) / rate)
    list(rate = rate, lower = rate / factor, upper = rate * factor)
}
poisson <- function(unit) {
    design <- survey::svydesign(unit, weights = ~sw, data = d)
    n <- length(unique(d[[all.vars(unit)]]))
    fit <- survey::svyglm(event ~ x + z + offset(log(time)), design, family = quasipoisson(), epsilon = 1e-14)
    list(coef = unname(coef(fit)), std_err = unname(survey::SE(fit)) * sqrt((n - 1) / n))
}

# The cumulative coefficients in order of term and time, then the sums of all the steps. With late entry.
additive <- function(w) {
    x <- cbind(1, d$x, d$z)
    at <- sort(unique(d$time[d$event == 1]))
    at <- at[sapply(at, function(t) sum(d$entry < t & d$time >= t) >= 30)]
    steps <- sapply(at, function(t) {
        present <- w * (d$entry < t & d$time >= t)
        solve(crossprod(x, present * x), crossprod(x, w * d$event * (d$time == t)))
    })
    c(apply(steps, 1, cumsum)[findInterval(c(5, 20), at), ], rowSums(steps))
}

list(
    incidence = list(rows = errors(incidence, d$row), clusters = errors(incidence, d$id)),
    survfit = list(incidence = as.vector(by_survfit$pstate[, -1]), std_err = as.vector(by_survfit$std.err[, -1])),
    rates = list(rows = rates(~row), clusters = rates(~id)),
    poisson = list(rows = poisson(~row), clusters = poisson(~id)),
    additive = errors(additive, d$id)
)
