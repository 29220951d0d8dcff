# Logistic regression by glm, and with sampling weights and clusters by the survey package.

d <- simulated
exact <- glm.control(epsilon = 1e-14, maxit = 100)
described <- function(fit) list(coef = unname(coef(fit)), covariance = unname(vcov(fit)))
plain <- glm(event ~ x + age + arm, binomial, d, control = exact)
plain <- update(plain, start = coef(plain))  # so that the covariance is taken at the estimates
again <- function(fit) described(update(fit, start = coef(fit)))
predicted <- predict(plain, d[1:5, ], type = "response", se.fit = TRUE)

# The survey package multiplies the sandwich by m / (m - 1), for m clusters.
design <- survey::svydesign(~id, weights = ~sw, data = d)
sampled <- survey::svyglm(event ~ x + z, design, family = quasibinomial, epsilon = 1e-15, maxit = 100)
m <- length(unique(d$id))

list(
    plain = c(described(plain), list(
        loglik = as.numeric(logLik(plain)), aic = AIC(plain), ratio_test = plain$null.deviance - plain$deviance,
        term_tests = drop1(plain, test = "LRT")$LRT[-1],
        probability = unname(predicted$fit), std_err = unname(predicted$se.fit),
        deviance = unname(residuals(plain)[1:20]), response = unname(residuals(plain, "response")[1:20]),
        auc = concordance(plain)$concordance, auc_std_err = sqrt(concordance(plain)$var)
    )),
    counted = again(glm(event ~ x * z + offset(off), binomial, d, weights = w, control = exact)),
    no_intercept = again(glm(event ~ arm + age - 1, binomial, d, control = exact)),
    sampled = list(coef = unname(coef(sampled)), covariance = unname(vcov(sampled)) * (m - 1) / m)
)
