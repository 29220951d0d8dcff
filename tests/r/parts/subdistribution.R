# Fine-Gray regression with strata and late entry, by finegray and coxph, with residuals and tests of proportionality.
times <- c(3, 10, 20, 35)
new <- data.frame(x = c(0.5, -1), z = c(1, 0), site = c("south", "north"))

by_expansion <- function(time, late, stratified) {
    d <- transform(simulated, state = factor(cause), subject = seq_along(x))
    d$t <- d[[time]]
    outcome <- if (late) "Surv(entry, t, state)" else "Surv(t, state)"
    within <- if (stratified) "+ strata(site)" else ""
    d$place <- d$site
    long <- finegray(as.formula(paste(outcome, "~ x + z + place + subject", within)), d, id = subject, etype = "1")
    long$site <- long$place
    formula <- as.formula(paste("Surv(fgstart, fgstop, fgstatus) ~ x + z", within))
    fit <- coxph(formula, long, weights = fgwt, ties = "breslow", control = tight, robust = FALSE, model = TRUE)
    curves <- lapply(1:2, function(i) survfit(fit, new[i, ]))
    # finegray keeps a row only over its own stratum's failures, which leaves gaps in cox.zph's pooled estimate.
    km <- survfit(Surv(entry * late, ifelse(cause == 2, 1e6, t), cause == 1) ~ 1, d)
    pooled <- function(t) 1 - c(1, km$surv)[findInterval(t, km$time, left.open = TRUE) + 1]
    scales <- list(km = if (stratified) pooled else "km", identity = "identity", log = "log")
    schoenfeld <- residuals(fit, "schoenfeld")
    list(
        coef = unname(coef(fit)), loglik = fit$loglik,
        survival = unlist(lapply(curves, function(curve) summary(curve, times)$surv)),
        mean = sapply(curves, function(curve) unname(summary(curve, rmean = 20)$table["rmean"])),
        lower_quartile = sapply(curves, function(curve) as.vector(quantile(curve, 0.25, conf.int = FALSE))),
        martingale = as.vector(rowsum(residuals(fit) * long$fgwt, long$subject)),
        schoenfeld = sort(unname(schoenfeld[, 1])),
        ph_test = lapply(scales, function(g) unname(cox.zph(fit, g)$table[, "chisq"]))
    )
}

# The Brier score, and Wolbers's concordance, in which a competing failure outlasts every other.
scored <- local({
    suppressMessages(library(riskRegression))
    library(prodlim)
    fit <- cmprsk::crr(simulated$exact, simulated$cause, simulated[c("x", "z")], gtol = 1e-13, maxiter = 50)
    curves <- predict(fit, as.matrix(simulated[c("x", "z")]))
    risk <- t(curves[findInterval(times, curves[, 1]), -1])
    brier <- Score(list(risk), Hist(exact, cause) ~ 1, data.table::copy(simulated), times = times, cause = 1, metrics = "brier", se.fit = FALSE)
    score <- as.vector(as.matrix(simulated[c("x", "z")]) %*% fit$coef)
    pairs <- concordance(Surv(ifelse(cause == 2, 1e6, exact), cause == 1) ~ score, simulated, reverse = TRUE)
    list(brier = brier$Brier$score$Brier, concordance = c(pairs$concordance, sqrt(pairs$var)), mean_incidence = colMeans(risk))
})

list(
    scored = scored,
    plain = by_expansion("exact", FALSE, FALSE),
    strata = by_expansion("exact", FALSE, TRUE),
    late = by_expansion("exact", TRUE, FALSE),
    both = by_expansion("exact", TRUE, TRUE),
    both_days = by_expansion("time", TRUE, TRUE)
)
