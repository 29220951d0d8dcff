# Measures of prediction, by survival and riskRegression, and penalised models, by glmnet.

suppressMessages({
    library(riskRegression)
    library(prodlim)
    library(glmnet)
})
scored <- function(d) transform(d, a = plogis(x + 0.5 * z - 0.3), b = plogis(round(age / 10) / 2 - 3))
d <- scored(simulated)
times <- c(5, 12, 25.5)

pairs <- function(formula, data = d, ...) {
    found <- do.call(concordance, list(formula, data, reverse = TRUE, ...))
    list(estimate = found$concordance, std_err = sqrt(found$var))
}
paired <- function(timewt) {
    fits <- list(coxph(Surv(time, event) ~ a, d), coxph(Surv(time, event) ~ b, d))
    found <- eval(bquote(concordance(fits[[1]], fits[[2]], timewt = .(timewt))))
    list(difference = -diff(unname(found$concordance)), difference_std_err = sqrt(sum(found$var * c(1, -1, -1, 1))))
}
score <- function(formula, data = d, ...) {
    risks <- list(a = outer(data$a, c(0.5, 0.8, 1)), b = outer(data$b, c(0.5, 0.8, 1)))
    found <- Score(risks, formula, data, times = times, summary = "ipa", ...)
    auc <- subset(found$AUC$score, model == "a")
    brier <- subset(found$Brier$score, model == "a")
    change <- lapply(found[c("AUC", "Brier")], function(part) subset(part$contrasts, model == "b" & reference == "a"))
    list(
        auc = list(auc = auc$AUC, difference = -change$AUC$delta.AUC),
        auc_errors = list(std_err = auc$se, difference_std_err = change$AUC$se),
        brier = list(brier = brier$Brier, explained = brier$IPA, difference = -change$Brier$delta.Brier),
        brier_errors = list(std_err = brier$se, difference_std_err = change$Brier$se)
    )
}
by_group <- summary(survfit(Surv(time, event) ~ cut(a, c(0, quantile(a, 1:3 / 4), 1)), d, conf.type = "log-log"), 12)
benefit <- function(p) {
    treated <- d[d$a >= p, ]
    risk <- summary(survfit(Surv(time, factor(cause)) ~ 1, treated), 12)$pstate[, 2]
    nrow(treated) / nrow(d) * (risk - (1 - risk) * p / (1 - p))
}

x <- model.matrix(~ x + z + age + arm, d)[, -1]
penalties <- c(0.2, 0.08, 0.03, 0.005)
net <- function(y, lambda = penalties, ...) c(as.matrix(coef(glmnet(x, y, "cox", lambda = lambda, thresh = 1e-20, ...))))
y <- Surv(d$time, d$event)
tuned <- function(y, rows = seq_len(nrow(d))) {
    found <- cv.glmnet(x[rows, ], y, family = "cox", lambda = penalties, foldid = d$id[rows] %% 5 + 1, thresh = 1e-20)
    list(deviance = found$cvm, std_err = found$cvsd, best = found$lambda.min, one_se = found$lambda.1se)
}
# glmnet's stratified fits are approximate, so this takes its deviance with no effects, and at coxph's estimates.
stratified <- function(shrinkage) {
    deviance <- function(rows, beta) coxnet.deviance(x[rows, ] %*% beta, stratifySurv(y[rows], d$site[rows]))
    shares <- sapply(0:4, function(fold) {
        rows <- d$id %% 5 != fold
        beta <- shrinkage * coef(coxph(y ~ x + strata(site), list(y = y, x = x, site = d$site), subset = rows, ties = "breslow"))
        deviance(TRUE, beta) - deviance(rows, beta)
    })
    sum(shares) / sum(d$event)
}
copies <- rep(seq_len(nrow(d)), d$w)

list(
    uno = pairs(Surv(time, event) ~ a, timewt = "n/G2"),
    uno_tau = pairs(Surv(time, event) ~ b, timewt = "n/G2", ymax = 20),
    uno_strata = pairs(Surv(time, event) ~ a + strata(site), timewt = "n/G2"),
    uno_repeated = pairs(Surv(time, event) ~ a, scored(repeated), timewt = "n/G2"),
    harrell_tau = pairs(Surv(time, event) ~ b, ymax = 20),
    paired = list(harrell = paired("n"), uno = paired("n/G2")),
    score = list(
        exact = score(Hist(exact, event) ~ 1),
        tied = score(Hist(time, event) ~ 1),
        repeated = score(Hist(time, event) ~ 1, scored(repeated)),
        competing = score(Hist(time, cause) ~ 1, cause = 1)
    ),
    groups = list(observed = 1 - by_group$surv, std_err = by_group$std.err, lower = 1 - by_group$upper),
    competing_benefit = sapply(c(0.1, 0.3, 0.6), benefit),
    lasso = net(y),
    kept = net(y, penalties * 4 / 5, penalty.factor = c(1, 0, 1, 1, 1)),  # glmnet scales these to add up to 5
    ridge = net(y, alpha = 0),
    weighted = net(y, alpha = 0.4, weights = d$sw, offset = d$off),
    tuned = tuned(Surv(d$exact, d$event)),
    tuned_tied = tuned(y),
    tuned_repeated = tuned(y[copies], copies),
    tuned_strata = sapply(c(0, 1), stratified),
    logistic = c(as.matrix(coef(glmnet(x, d$event, "binomial", alpha = 0, lambda = 0.05, weights = d$w, thresh = 1e-20))))
)
