# flexsurv and rstpm2 stop short of six digits, so their own likelihoods are taken to the top by Newton's method, in
# coordinates in which the covariance is near the identity. It needs numDeriv.
steps <- list(eps = 0.02, zero.tol = 1, r = 3)
polished <- function(loglik, estimate, covariance) {
    for (round in 1:2) {
        root <- t(chol(covariance))
        moved <- function(z) loglik(drop(estimate + root %*% z))
        zero <- 0 * estimate
        inverse <- solve(-numDeriv::hessian(moved, zero, method.args = steps))
        estimate <- drop(estimate + root %*% inverse %*% numDeriv::grad(moved, zero, method.args = steps))
        covariance <- root %*% inverse %*% t(root)
    }
    list(estimate = estimate, covariance = covariance, loglik = loglik(estimate))
}

polished_stpm2 <- function(...) {
    fit <- do.call(rstpm2::stpm2, list(...))
    top <- polished(function(b) -fit@minuslogl(b), bbmle::coef(fit), bbmle::vcov(fit))
    fit@coef[] <- fit@fullcoef[] <- top$estimate
    fit@vcov[] <- top$covariance
    list(fit = fit, top = top)
}
