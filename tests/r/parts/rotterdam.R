# The smooth calibration curve of the Rotterdam model in the GBSG trial, by rms. Its `cph` stops a little short of the
# maximum by default, which is how the published figures were made, so both answers are kept.

suppressMessages(library(rms))
prepared <- function(d, days, failed) {
    nodes <- pmin(d$nodes, 19)
    data.frame(
        years = pmin(days / 365.25, 5), event = failed & days / 365.25 <= 5, size = d$size, grade3 = d$grade == 3,
        nodes, curved = rcspline.eval(nodes, knots = c(0, 1, 9))[, 1]
    )
}
old <- with(rotterdam, prepared(rotterdam, ifelse(recur == 0 & death == 1, dtime, rtime), recur == 1 | death == 1))
new <- prepared(transform(gbsg, size = cut(size, c(0, 20, 50, Inf), levels(old$size))), gbsg$rfstime, gbsg$status == 1)
model <- coxph(Surv(years, event) ~ size + nodes + curved + grade3, old)
new$risk <- 1 - c(summary(survfit(model, new), times = 5)$surv)
new$x <- log(-log(1 - new$risk))

distances <- function(...) {
    curve <- cph(Surv(years, event) ~ rcs(x, 3), new, x = TRUE, y = TRUE, surv = TRUE, ...)
    gap <- abs(1 - survest(curve, new, times = 5)$surv - new$risk)
    list(ici = mean(gap), e50 = median(gap), e90 = unname(quantile(gap, 0.9)), e_max = max(gap))
}

list(by_default = distances(), converged = distances(eps = 1e-8))
