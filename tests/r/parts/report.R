# The tables of a paper. Needs r-cran-survey, r-cran-hmisc and r-cran-cmprsk.

d <- simulated
d$x[d$id %% 10 == 0] <- NA
d$site[d$id %% 17 == 0] <- NA
by_arm <- function(f) c(lapply(split(d, d$arm), f), list(f(d)))
over_pairs <- function(f) mean(combn(split(d, d$arm), 2, function(pair) f(pair[[1]], pair[[2]])))

table_one <- function(weight) {
    design <- function(rows) survey::svydesign(~1, weights = weight(rows), data = rows)
    mean_x <- function(rows) coef(survey::svymean(~x, design(rows), na.rm = TRUE))[[1]]
    var_x <- function(rows) coef(survey::svyvar(~x, design(rows[!is.na(rows$x), ])))[[1]]
    shares <- function(rows) unname(coef(survey::svymean(~site, design(rows), na.rm = TRUE)))
    quartile <- function(p) unname(unlist(by_arm(function(r) Hmisc::wtd.quantile(r$x, weight(r), p, normwt = TRUE))))
    list(
        x = list(
            mean = unname(unlist(by_arm(mean_x))), sd = sqrt(unname(unlist(by_arm(var_x)))),
            median = quartile(0.5), q1 = quartile(0.25), q3 = quartile(0.75),
            smd = over_pairs(function(a, b) abs(mean_x(a) - mean_x(b)) / sqrt((var_x(a) + var_x(b)) / 2))
        ),
        site = list(
            percent = 100 * as.vector(do.call(rbind, by_arm(shares))),
            smd = over_pairs(function(a, b) {
                p <- shares(a)[-1]
                q <- shares(b)[-1]
                sqrt(mahalanobis(p, q, (diag(p) - p %o% p + diag(q) - q %o% q) / 2))
            })
        )
    )
}

ratios <- function(fit, rows = TRUE) {
    b <- coef(fit)[rows]
    se <- sqrt(diag(vcov(fit)))[rows]
    width <- qnorm(0.975) * se
    lapply(list(hazard_ratio = exp(b), lower = exp(b - width), upper = exp(b + width)), unname)
}
joined <- function(parts) do.call(Map, c(c, unname(parts)))
cox <- function(right, data, ...) {
    do.call(coxph, list(as.formula(paste("Surv(time, event) ~", right)), data, control = tight, ...))
}
weibull <- function(right, data) survreg(as.formula(paste("Surv(time, event) ~", right)), data)
lr <- function(small, large) {
    df <- sum(!is.na(coef(large))) - sum(!is.na(coef(small)))
    pchisq(2 * (tail(large$loglik, 1) - tail(small$loglik, 1)), df, lower.tail = FALSE)
}
wald <- function(fit, pattern) {
    i <- grep(pattern, names(coef(fit)))
    pchisq(drop(coef(fit)[i] %*% solve(vcov(fit)[i, i], coef(fit)[i])), length(i), lower.tail = FALSE)
}
complete <- d[!is.na(d$x), ]
sited <- complete[!is.na(complete$site), ]
sited$old <- sited$age >= 60

efficacy <- local({
    rows <- d[!is.na(d$site), ]
    rows$arm <- relevel(factor(rows$arm), "b")
    curves <- survfit(Surv(time, event) ~ arm, rows, conf.type = "log-log")
    at <- summary(curves, times = 12)
    table <- summary(curves, rmean = 30)$table
    test <- function(kept) survdiff(Surv(time, event) ~ arm + strata(site), rows[rows$arm %in% kept, ])$pvalue
    contrast <- function(value, se) {
        gap <- unname(value[-1] - value[1])
        width <- qnorm(0.975) * unname(sqrt(se[-1]^2 + se[1]^2))
        list(estimate = gap, lower = gap - width, upper = gap + width)
    }
    order <- c(2, 1, 3)
    list(
        n = list(estimate = unname(table[order, "records"])), n_event = list(estimate = unname(table[order, "events"])),
        median = setNames(lapply(c("median", "0.95LCL", "0.95UCL"), function(k) unname(table[order, k])), c("estimate", "lower", "upper")),
        survival = list(estimate = at$surv[order], lower = at$lower[order], upper = at$upper[order]),
        survival_difference = contrast(at$surv, at$std.err),
        hazard_ratio = setNames(ratios(cox("arm + strata(site)", rows)), c("estimate", "lower", "upper")),
        logrank = list(p_value = c(test(c("a", "b")), test(c("b", "c")), test(c("a", "b", "c")))),
        restricted_mean = list(estimate = unname(table[order, "rmean"])),
        restricted_mean_difference = contrast(table[, "rmean"], table[, "se(rmean)"])
    )
})

list(
    plain = table_one(function(rows) rep(1, nrow(rows))),
    weighted = table_one(function(rows) rows$sw),
    quartiles = unname(quantile(repeated$age, c(0.5, 0.25, 0.75))),
    tests = c(
        oneway.test(x ~ arm, d)$p.value, kruskal.test(age ~ arm, d)$p.value, chisq.test(d$site, d$arm)$p.value
    ),
    fisher = fisher.test(d$age > 79, d$z)$p.value,
    univariable = joined(lapply(c("x", "arm", "z"), function(term) ratios(cox(term, complete)))),
    multivariable = ratios(cox("x + arm + z", complete)),
    p_arm = wald(cox("x + arm + z", complete), "arm"),
    weibull = with(weibull("x + arm + z", complete), unname(exp(-coefficients[-1] / scale))),
    efficacy = efficacy,
    subgroups = list(
        site = joined(lapply(split(sited, sited$site), function(rows) ratios(cox("arm + x", rows), 1:2))),
        p_site = lr(cox("arm + x + strata(site)", sited), cox("arm * strata(site) + x", sited)),
        old = joined(lapply(split(sited, sited$old), function(rows) ratios(cox("z + x + age", rows), 1))),
        p_old = lr(cox("z + x + age + strata(old)", sited), cox("z + x + age + I(z * old) + strata(old)", sited)),
        robust = joined(lapply(split(sited, sited$old), function(r) ratios(cox("z", r, weights = r$sw, robust = TRUE)))),
        p_robust = wald(cox("z + I(z * old) + strata(old)", sited, weights = sited$sw, robust = TRUE), "old"),
        p_weibull = lr(weibull("z + old", sited), weibull("z * old", sited))
    ),
    screening = list(
        median = unname(summary(survfit(Surv(time, event) ~ site, d))$table[, "median"]),
        p_logrank = survdiff(Surv(time, event) ~ site, d)$pvalue,
        p_likelihood_ratio = summary(cox("site", d))$logtest[["pvalue"]]
    ),
    missing_level = ratios(cox("addNA(factor(site)) + z", d))
)
