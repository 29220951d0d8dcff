# Propensity-score weights by glm and survey, matching and balance by MatchIt, and pseudo-values by survival.

# The treatment is made from the columns that are there, so that the tests can make it too.
d <- transform(simulated, treated = as.integer(0.6 * x + 0.5 * z + 0.3 * (arm == "b") + 5 * off > 0.9))
d$arm <- factor(d$arm)
formula <- treated ~ x + z + age + arm
p <- unname(fitted(glm(formula, binomial, d, control = glm.control(epsilon = 1e-14))))
weights <- list(
    ate = ifelse(d$treated == 1, 1 / p, 1 / (1 - p)), att = ifelse(d$treated == 1, 1, p / (1 - p)),
    overlap = ifelse(d$treated == 1, 1 - p, p)
)
balance <- function(m) {
    found <- summary(m)
    rows <- setdiff(rownames(found$sum.all), c("distance", "logit", paste0("site", d$site)))
    list(
        smd_before = unname(found$sum.all[rows, "Std. Mean Diff."]), smd_after = unname(found$sum.matched[rows, "Std. Mean Diff."]),
        variance_ratio_before = unname(found$sum.all[rows, "Var. Ratio"]),
        variance_ratio_after = unname(found$sum.matched[rows, "Var. Ratio"])
    )
}
weighted <- function(name) {
    d$weight <- weights[[name]]
    m <- MatchIt::matchit(formula, d, method = NULL, distance = p, estimand = if (name == "att") "ATT" else "ATE")
    m$weights <- d$weight
    m$info$method <- "full"  # so that the summary has a part for after
    fit <- coxph(Surv(time, event) ~ treated, d, weights = weight, robust = TRUE, control = tight)
    list(
        weight = d$weight, balance = balance(m), effective_n = unname(summary(m)$nn["Matched (ESS)", ]),
        coef = unname(coef(fit)), std_err = sqrt(vcov(fit)[1])
    )
}
# MatchIt 4.5.1's own search on a score misses some nearest controls, and breaks the caliper. A Mahalanobis distance of
# the logit alone asks for the same matches, by its exhaustive search.
d$logit <- qlogis(p)
matched <- function(...) {
    m <- suppressWarnings(MatchIt::matchit(formula, d, distance = d$logit, mahvars = ~logit, m.order = "largest", ...))
    first <- ave(seq_len(nrow(d)), m$subclass, FUN = min)  # a set is known by its first row
    list(first = ifelse(is.na(m$subclass), NA, first), weight = unname(m$weights), balance = balance(m))
}

times <- c(5, 20)
pseudo_of <- function(fit, type) pseudo(fit, times = times, type = type)
by_row <- function(values) as.vector(t(values))
single <- survfit(Surv(time, event) ~ 1, simulated)
causes <- survfit(Surv(time, factor(cause)) ~ 1, simulated)

list(
    propensity = p, weights = sapply(names(weights), weighted, simplify = FALSE),
    matches = list(
        pairs = matched(caliper = 0.2), no_caliper = matched(), three = matched(ratio = 3, caliper = 0.1),
        exact = matched(ratio = 2, caliper = 0.2, exact = ~ site + z)
    ),
    pseudo = list(
        survival = by_row(pseudo_of(single, "surv")), `restricted-mean` = by_row(pseudo_of(single, "rmst")),
        incidence = by_row(pseudo_of(causes, "pstate")[, , 3]), `time-lost` = by_row(pseudo_of(causes, "sojourn")[, , 3])
    )
)
