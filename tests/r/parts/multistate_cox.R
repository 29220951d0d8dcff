# Cox models of the transitions in paths.csv, which multistate.R writes. This part needs survival 3.8, and mstate.
stopifnot(packageVersion("survival") >= "3.8")
paths <- read.csv("tests/r/answers/paths.csv")
states <- c("ill", "well", "dead")  # coxph fails if the first state is never left
paths <- transform(paths, to = factor(to, c("none", states)), now = factor(now, states), z = as.integer(arm == "b"))
times <- c(3, 10, 25)
new <- data.frame(x = c(0.5, -1), z = c(1, 0), arm = c("b", "a"))

# Answers are in the alphabetical order of the states.
coefficients <- function(fit) {
    places <- unique(c(fit$cmap[, c("1:3", "1:2", "2:3", "2:1")]))
    places <- places[places > 0]
    list(coef = unname(coef(fit)[places]), std_err = unname(sqrt(diag(vcov(fit)))[places]), loglik = fit$loglik[2])
}
# Curves are from Breslow's ties: with Efron's, the multi-state survfit disagrees with survfit on each transition alone.
curves <- function(fit, p0 = c(0, 1, 0), at = times, ...) {
    found <- summary(survfit(fit, new, p0 = p0, ...), times = at)$pstate  # time, row, state
    c(aperm(found[, , order(states)], c(1, 3, 2)))
}
model <- function(formula, ...) coxph(formula, paths, id = id, istate = now, control = tight, model = TRUE, ...)
outcome <- Surv(start, stop, to) ~ x + z
separate <- model(outcome, ties = "efron", robust = FALSE)
breslow <- model(outcome, ties = "breslow", robust = FALSE)
shared <- model(list(outcome, 1:3 + 2:3 ~ x / common, 1:3 + 1:2 + 2:3 + 2:1 ~ z / common), ties = "breslow", robust = FALSE)
weighted <- coxph(outcome, paths, id = id, istate = now, weights = sw, ties = "breslow", robust = TRUE, control = tight)

# A row for each transition that a row is at risk of, as mstate takes them.
moves <- data.frame(from = c("ill", "ill", "well", "well"), into = c("dead", "well", "dead", "ill"), trans = 1:4)
paths$arrived <- ifelse(duplicated(paths$id), paths$start, 0)
long <- transform(merge(paths, moves, by.x = "now", by.y = "from"), status = to == into)
expanded <- function(rows) {
    for (q in 1:4) for (name in c("x", "z")) rows[[paste0(name, q)]] <- rows[[name]] * (rows$trans == q)
    rows
}
terms <- "x1 + z1 + x2 + z2 + x3 + z3 + x4 + z4 + strata(trans)"
long <- expanded(long)
forward <- coxph(as.formula(paste("Surv(start, stop, status) ~", terms)), long, ties = "breslow", control = tight)
reset <- coxph(as.formula(paste("Surv(start - arrived, stop - arrived, status) ~", terms)), long, control = tight)
stratified <- coxph(Surv(start, stop, status) ~ x1 + x2 + x3 + x4 + strata(trans, arm), long, control = tight)
one <- expanded(data.frame(x = 0.5, z = 1, trans = 1:4, strata = 1:4))
hazards <- mstate::msfit(forward, one, trans = mstate::transMat(list(c(), c(1, 3), c(1, 2)), sort(states)))
from_well <- mstate::probtrans(hazards, predt = 0)[[3]]
from_well <- from_well[findInterval(times, from_well$time), ]

# The myeloid trial, as the tutorial has it.
steps <- tmerge(myeloid[c("id", "trt", "sex")], myeloid, id, dead = event(futime, death), response = event(crtime),
    relapse = event(rltime))
steps$to <- with(steps, factor(pmax(response, 2 * relapse, 3 * dead), 0:3, c("censored", "response", "relapse", "dead")))
trial <- survfit(Surv(tstart, tstop, to) ~ trt, steps, id = id)
year <- summary(trial, times = 365)
by_step <- coxph(list(Surv(tstart, tstop, to) ~ trt, 1:4 + 2:4 + 3:4 ~ sex / common), steps, id = id, ties = "efron",
    control = tight)

list(
    myeloid = list(
        response = list(probability = year$pstate[, 2], std_err = year$std.err[, 2]),
        mean = unname(summary(trial, rmean = 1461)$table[3:4, "rmean"]), coef = sort(unname(coef(by_step)))
    ),
    separate = c(coefficients(separate), list(
        ph_test = cox.zph(update(forward, ties = "efron"), "identity")$table[, "chisq"]
    )),
    breslow = c(coefficients(breslow), list(
        probability = curves(breslow), product = curves(breslow, stype = 1),
        from_ill_after_5 = curves(breslow, c(1, 0, 0), times + 5, start.time = 5.5)
    )),
    robust = coefficients(model(outcome, ties = "efron", robust = TRUE)),
    weighted = coefficients(weighted),
    shared = c(coefficients(shared), list(probability = curves(shared))),
    stratified = list(coef = unname(coef(stratified)), loglik = stratified$loglik[2]),
    mstate = list(
        probability = unname(unlist(from_well[paste0("pstate", 1:3)])), std_err = unname(unlist(from_well[paste0("se", 1:3)]))
    ),
    reset = list(
        coef = unname(coef(reset)), std_err = unname(sqrt(diag(vcov(reset)))), loglik = reset$loglik[2]
    )
)
