# Absolute risks from cause-specific Cox models, and how well they predict, by riskRegression.
library(riskRegression)
library(prodlim)
times <- c(5, 15, 30)
new <- data.frame(x = c(0.5, -1), z = factor(c(1, 0)), site = c("south", "north"))
rows <- transform(simulated, z = factor(z), days = time, time = NULL)
fit <- CSC(Hist(exact, cause) ~ x + z, rows)
tied <- CSC(Hist(days, cause) ~ x + z + strata(site), rows)
risks <- predict(fit, new, times = times, cause = 1, se = TRUE)
score <- Score(list(fit), Hist(exact, cause) ~ 1, rows, times = times, cause = 1, metrics = c("auc", "brier"))
mean_risk <- function(level) colMeans(predictRisk(fit, transform(rows, z = factor(level, 0:1)), times, cause = 1))
list(
    coef = unname(unlist(coef(fit))), risk = c(t(risks$absRisk)), std_err = c(t(risks$absRisk.se)),
    tied_in_strata = c(t(predict(tied, new, times = times, cause = 2)$absRisk)),
    brier = tail(score$Brier$score$Brier, 3), null_brier = head(score$Brier$score$Brier, 3), auc = score$AUC$score$AUC,
    standardised = c(mean_risk(0), mean_risk(1))
)
