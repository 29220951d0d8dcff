# Robust rank tests, MaxCombo, landmarks, and robust life tables and hazards.
library(mvtnorm)
d <- simulated

# The robust score test is Cox's, at coefficients of zero.
score_test <- function(formula, data, ...) {
    data$row <- seq_len(nrow(data))
    fit <- do.call(coxph, list(formula, data, ties = "breslow", robust = TRUE, ...))
    as.numeric(fit$rscore)
}
pair <- d[d$arm != "b", ]
design <- survey::svydesign(~1, weights = ~sw, data = d)

# The infinitesimal jackknife by brute force: each row's weight times the numerical derivative of f by that weight.
influence <- function(f, w) {
    t(sapply(seq_along(w), function(i) {
        step <- 1e-4 * (seq_along(w) == i)
        (f(w * (1 + step)) - f(w * (1 - step))) / 2e-4
    }))
}
covariance <- function(f, w, unit) crossprod(rowsum(influence(f, w), unit))

gray_score <- function(w, cause) {
    score <- 0
    for (rows in split(seq_len(nrow(d)), d$z)) {
        s <- d[rows, ]
        times <- sort(unique(s$time))
        by_arm <- function(chosen) t(rowsum(w[rows] * chosen, s$arm))
        n <- by_arm(outer(s$time, times, ">="))
        own <- by_arm(outer(s$time, times, "==") * (s$cause == cause))
        all <- by_arm(outer(s$time, times, "==") * (s$cause > 0))
        free <- apply(1 - all / pmax(n, 1e-300), 2, function(x) head(c(1, cumprod(x)), -1))
        before <- apply(free * own / pmax(n, 1e-300), 2, function(x) head(c(0, cumsum(x)), -1))
        r <- ifelse(n > 0, n * (1 - before) / free, 0)
        score <- score + colSums(own - r * rowSums(own) / rowSums(r))
    }
    score[1:2]
}
gray <- function(unit) sapply(1:2, function(cause) {
    f <- function(w) gray_score(w, cause)
    drop(f(d$sw) %*% solve(covariance(f, d$sw, unit), f(d$sw)))
})

# The covariance of two Fleming-Harrington scores is the variance of the one with their mean exponents.
fleming <- function(s, rho, gamma) {
    km <- survfit(Surv(time, event) ~ 1, s)
    w <- (before <- head(c(1, km$surv), -1))^rho * (1 - before)^gamma
    p <- sapply(km$time, function(t) mean(s$arm[s$time >= t] == "c"))
    o <- sapply(km$time, function(t) sum(s$event[s$time == t & s$arm == "c"]))
    v <- km$n.event * p * (1 - p) * (km$n.risk - km$n.event) / pmax(km$n.risk - 1, 1)
    c(sum(w * (o - km$n.event * p)), sum(w^2 * v))
}
maxcombo <- function(s) {
    rho <- c(0, 1, 0, 1); gamma <- c(0, 0, 1, 1)
    v <- outer(1:4, 1:4, Vectorize(function(i, j) fleming(s, mean(rho[c(i, j)]), mean(gamma[c(i, j)]))[2]))
    z <- mapply(function(r, g) fleming(s, r, g)[1], rho, gamma) / sqrt(diag(v))
    stopifnot(all.equal(z[1:2]^2, sapply(0:1, function(r) survdiff(Surv(time, event) ~ arm, s, rho = r)$chisq)))
    set.seed(1)
    outside <- function(lower, upper) {
        1 - pmvnorm(rep(lower, 4), rep(upper, 4), corr = cov2cor(v), algorithm = GenzBretz(2e7, 1e-7))[1]
    }
    list(z = z, p = list(`two-sided` = outside(-max(abs(z)), max(abs(z))), greater = outside(-Inf, max(z)), less = outside(min(z), Inf)))
}

late <- d[d$time > 10, ]
sets <- survdiff(Surv(time, event) ~ arm + strata(site), d)

# Life tables of the rows with z = 0, in intervals [start, stop), and hazards in bands (start, stop].
s <- d[d$z == 0, ]
edges <- c(2, 6, 15, 16, 40)
starts <- head(edges, -1); stops <- edges[-1]
actuarial <- function(w) {
    leaves <- outer(s$time, starts, ">=") & outer(s$time, stops, "<")
    present <- outer(s$time, starts, ">=") & outer(s$entry, stops, "<")
    q <- colSums(w * leaves * s$event) / colSums(w * present * (1 - outer(s$entry, starts, ">") / 2 - leaves * (1 - s$event) / 2))
    c(cumprod(1 - q), head(c(1, cumprod(1 - q)), -1) * q / diff(edges), q / (1 - q / 2) / diff(edges))
}
life_table <- function(unit) {
    error <- sqrt(diag(covariance(actuarial, s$sw, unit)))
    list(survival = actuarial(s$sw)[1:4], std_err = error[1:4], density_std_err = error[5:8], hazard_std_err = error[9:12])
}
s$row <- seq_len(nrow(s))
pieces <- survSplit(Surv(entry, time, event) ~ ., s, cut = edges, episode = "band")
bands <- function(unit) {
    design <- survey::svydesign(unit, weights = ~sw, data = pieces)
    n <- length(unique(pieces[[all.vars(unit)]]))
    rates <- lapply(2:5, function(j) survey::svyratio(~event, ~I(time - entry), subset(design, band == j)))
    list(hazard = unname(sapply(rates, coef)), std_err = unname(sapply(rates, survey::SE)) * sqrt((n - 1) / n))
}
kernel <- function(w) {
    times <- sort(unique(s$time))
    rise <- colSums(w * s$event * outer(s$time, times, "==")) / colSums(w * outer(s$time, times, ">=") * outer(s$entry, times, "<"))
    sapply(c(10, 20), function(t) sum(pmax(0.75 * (1 - ((times - t) / 6)^2), 0) / 6 * rise))
}
smooth <- function(unit) list(hazard = kernel(s$sw), std_err = sqrt(diag(covariance(kernel, s$sw, unit))))

counts <- table(d$arm, d$cause)
list(
    robust = list(
        sampled = score_test(Surv(time, event) ~ arm, d, weights = quote(sw)),
        clustered = score_test(Surv(time, event) ~ arm + strata(site), d, cluster = quote(id)),
        late_entry = score_test(Surv(entry, exact, event) ~ arm + strata(site), d, weights = quote(sw), cluster = quote(row)),
        everything = score_test(Surv(entry, time, event) ~ arm + strata(site), repeated, weights = quote(sw), cluster = quote(id)),
        repeated = score_test(Surv(time, event) ~ arm, repeated, weights = quote(sw)),
        pair = score_test(Surv(time, event) ~ arm, pair, weights = quote(sw), cluster = quote(id)),
        cause = score_test(Surv(time, cause == 2) ~ arm, d, weights = quote(sw), cluster = quote(id)),
        survey = unname(survey::svylogrank(Surv(exact, event) ~ z, design, rho = 1)[[2]][1])
    ),
    gray = list(rows = gray(seq_len(nrow(d))), clusters = gray(d$id)),
    maxcombo = list(ac = maxcombo(pair), bc = maxcombo(d[d$arm != "a", ])),
    strata = list(observed = as.vector(sets$obs), expected = as.vector(sets$exp)),
    landmark = list(
        logrank = survdiff(Surv(time - 10, event) ~ arm, late)$chisq,
        cox = unname(coef(coxph(Surv(pmax(entry, 10), time, event) ~ x + z, late, control = tight))),
        exponential = unname(coef(survreg(Surv(time - 10, event) ~ x + z, late, dist = "exponential")))
    ),
    life_table = list(rows = life_table(s$row), clusters = life_table(s$id)),
    bands = list(rows = bands(~row), clusters = bands(~id)),
    smooth = list(rows = smooth(s$row), clusters = smooth(s$id)),
    contingency = list(
        pearson = unname(chisq.test(counts)$statistic), expected = as.vector(t(chisq.test(counts)$expected)),
        likelihood_ratio = loglin(counts, list(1, 2), print = FALSE)$lrt
    ),
    trials = lapply(unname(split(pair, pair$site)), function(s) {
        test <- survdiff(Surv(time, event) ~ arm, s)
        known <- s[s$time >= 12 | s$event == 1, ]
        table <- survdiff(Surv(rep(1, nrow(known)), event == 1 & time <= 12) ~ arm, known)
        c((test$obs - test$exp)[2], test$var[2, 2], (table$obs - table$exp)[2], table$var[2, 2])
    })
)
