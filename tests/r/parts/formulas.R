# Polynomials, scaling, listed levels and ordered factors in a formula.
d <- simulated
d$grade <- factor(d$site, c("west", "north", "south"), ordered = TRUE)
new <- data.frame(age = c(20, 55, 95), x = c(-3, 0.1, 2), z = c(0, 1, 1), w = c(1, 3, 2), arm = c("a", "b", "c"))
new$grade <- factor(c("south", "west", "north"), levels(d$grade), ordered = TRUE)
fitted <- function(right, data = d) {
    fit <- coxph(as.formula(paste("Surv(exact, event) ~", right)), data, control = tight)
    list(coef = I(unname(coef(fit))), linear = unname(predict(fit, new, reference = "zero")))
}
list(
    new = transform(new, grade = as.character(grade)),
    orthogonal = fitted("poly(age, 4) + poly(exp(x), 2) * z"),
    raw = fitted("poly(x, 3, raw = TRUE)"),
    scaled = fitted("scale(age) * z + scale(x, center = FALSE) + scale(w, center = 2, scale = 10)"),
    factors = fitted("factor(w) + factor(arm, levels = c('c', 'a', 'b'))"),
    ordered = fitted("I(grade >= 'north') + I(grade < 'south'):x + x"),
    weighted = fitted("poly(age, 2) + scale(x)", repeated)
)
