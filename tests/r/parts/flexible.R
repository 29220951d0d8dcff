# Royston and Parmar's spline models, and excess hazards. It needs flexsurv, rstpm2 and numDeriv.
suppressMessages({library(flexsurv); library(rstpm2)})
source("tests/r/polish.R", local = TRUE)

gbsg2 <- transform(gbsg, years = rfstime / 365.25)
d <- transform(simulated, rate = exp(-8 + 0.05 * age + 0.002 * exact), lo = floor(exact / 4) * 4)
d <- transform(d, left = ifelse(event == 1 & z == 0, ifelse(lo == 0, NA, lo), exact),
               right = ifelse(event == 0, NA, ifelse(z == 0, lo + 4, exact)))

by_flexsurv <- function(fitter, ..., newdata = NULL, times = NULL) {
    given <- list(...)
    first <- do.call(fitter, c(given, list(control = list(reltol = 1e-13, maxit = 5000))))
    natural <- function(b) c(mapply(function(f, v) f(v), first$dlist$inv.transforms, b[first$basepars]), b[first$covpars])
    held <- function(b) do.call(fitter, c(given, list(inits = unname(natural(b)), fixedpars = TRUE)))
    top <- polished(function(b) held(b)$loglik, first$res.t[, "est"], first$cov)
    found <- list(coef = as.list(top$estimate), std_err = as.list(setNames(sqrt(diag(top$covariance)), names(top$estimate))),
                  loglik = top$loglik, knots = unname(first$knots))
    if (is.null(newdata)) return(found)
    of <- function(b, type) {
        summary(held(b), newdata, type = type, t = times, ci = FALSE, tidy = TRUE)$est
    }
    root <- t(chol(top$covariance))
    for (type in c("survival", "hazard")) {
        slopes <- numDeriv::jacobian(function(z) of(drop(top$estimate + root %*% z), type), 0 * top$estimate, method.args = steps)
        found[[type]] <- list(estimate = of(top$estimate, type), std_err = sqrt(rowSums(slopes^2)))
    }
    at <- held(top$estimate)
    curve <- function(i) function(t) summary(at, newdata[i, ], t = sort(t), ci = FALSE, tidy = TRUE)$est[rank(t)]
    rows <- seq_len(nrow(newdata))
    found$mean <- sapply(rows, function(i) integrate(curve(i), 0, max(times), rel.tol = 1e-10)$value)
    found$quantile <- sapply(rows, function(i) uniroot(function(t) curve(i)(t) - 0.7, c(0.1, 100), tol = 1e-12)$root)
    found
}

by_rstpm2 <- function(..., newdata, times, exposure) {
    found <- polished_stpm2(...)
    fit <- found$fit
    top <- found$top
    grid <- cbind(newdata[rep(seq_len(nrow(newdata)), each = length(times)), ], setNames(list(times), fit@timeVar), row.names = NULL)
    of <- function(type, rows = grid, ...) as.list(predict(fit, rows, type = type, se.fit = TRUE, ...))
    list(loglik = top$loglik, coef = as.list(top$estimate), survival = of("surv", link = "cloglog"), hazard = of("hazard", link = "log"),
         ratio = of("hr", grid[seq_along(times), ], var = exposure, link = "log"))
}

women <- data.frame(hormon = 0:1, age = c(45, 60))
people <- data.frame(z = 0:1, x = c(-0.5, 1))
plain <- Surv(years, status) ~ hormon + age
excess <- function(dist) by_flexsurv(flexsurvreg, Surv(exact, event) ~ z + x, data = d, bhazard = d$rate, dist = dist)
list(
    scales = sapply(c("hazard", "odds", "normal"), simplify = FALSE, function(scale) {
        by_flexsurv(flexsurvspline, plain, data = gbsg2, k = 2, scale = scale, newdata = women, times = c(0.1, 1, 3, 9))
    }),
    varying = by_flexsurv(flexsurvspline, plain, data = gbsg2, k = 1, anc = list(gamma1 = ~hormon, gamma2 = ~hormon),
                          newdata = women, times = c(0.1, 1, 3, 9)),
    entry = by_flexsurv(flexsurvspline, Surv(entry, exact, event) ~ z + x, data = d, weights = d$w, scale = "odds",
                        knots = log(c(6, 20)), bknots = log(c(1, 40))),
    intervals = by_flexsurv(flexsurvspline, Surv(left, right, type = "interval2") ~ z + x, data = d, knots = log(10),
                            bknots = log(c(1, 40))),
    excess = c(
        list(spline = by_flexsurv(flexsurvspline, Surv(exact, event) ~ z + x, data = d, bhazard = d$rate, k = 2)),
        sapply(c("weibull", "lnorm", "gompertz"), excess, simplify = FALSE)
    ),
    rstpm2 = list(
        varying = by_rstpm2(plain, data = gbsg2, df = 4, tvc = list(hormon = 3), newdata = women, times = c(0.5, 1, 3, 6),
                            exposure = "hormon"),
        excess = by_rstpm2(Surv(entry, exact, event) ~ z + x, data = d, df = 3, tvc = list(z = 2), bhazard = d$rate,
                           newdata = people, times = c(2, 10, 30), exposure = "z")
    )
)
