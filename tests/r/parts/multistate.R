# State probabilities. This part needs survival 3.8 or newer, whose errors allow for late entry.
stopifnot(packageVersion("survival") >= "3.8")

# Paths among well, ill and dead, in which the ill can recover. Some start ill or enter late, and times have ties.
set.seed(7)
paths <- do.call(rbind, lapply(1:150, function(id) {
    now <- first <- sample(c("well", "ill"), 1, prob = c(0.8, 0.2))
    time <- rbinom(1, 1, 0.3) * sample(6, 1)
    end <- time + sample(5:40, 1)
    rows <- NULL
    repeat {
        stop <- min(end, time + ceiling(rexp(1, 0.12)))
        to <- if (stop == end) "none" else if (runif(1) < 0.3) "dead" else setdiff(c("well", "ill"), now)
        rows <- rbind(rows, data.frame(id, start = time, stop, to, first, now))
        if (to %in% c("none", "dead")) break
        time <- stop
        now <- to
    }
    transform(rows, arm = c("a", "b")[id %% 2 + 1], w = id %% 3 + 1, sw = round(runif(1, 0.5, 3), 2), x = round(rnorm(1), 2))
}))
write.csv(paths, "tests/r/answers/paths.csv", row.names = FALSE, quote = FALSE)
paths <- transform(paths, to = factor(to, c("none", "dead", "ill", "well")), now = factor(now, c("dead", "ill", "well")))

states <- c("dead", "ill", "well")
times <- c(3, 10, 25)
answers <- function(rows, weights = NULL) {
    by_arm <- lapply(split(rows, rows$arm), function(own) {
        own$weight <- if (is.null(weights)) 1 else own[[weights]]
        fit <- survfit(Surv(start, stop, to) ~ 1, own, id = id, istate = now, weights = weight)
        found <- summary(fit, times = times)
        order <- match(states, fit$states)
        widths <- diff(pmin(c(0, fit$time, Inf), 25))
        list(
            probability = c(found$pstate[, order]), std_err = c(found$std.err[, order]),
            mean = c(widths %*% rbind(fit$p0, fit$pstate))[order]
        )
    })
    lapply(c(probability = 1, std_err = 2, mean = 3), function(i) unname(unlist(lapply(by_arm, `[[`, i))))
}
at_zero <- paths[ave(paths$start, paths$id, FUN = min) == 0, ]
from_well <- paths[paths$first == "well", ]
copies <- do.call(rbind, lapply(1:3, function(k) transform(from_well[from_well$w >= k, ], id = id + 1000 * k)))

# The myeloid trial, with its first complete response, transplant, relapse and death.
steps <- tmerge(myeloid[c("id", "trt")], myeloid, id, dead = event(futime, death), transplant = event(txtime),
    response = event(crtime), relapse = event(rltime))
labels <- c("censored", "response", "transplant", "relapse", "dead")
steps$to <- with(steps, factor(labels[1 + pmax(response, 2 * transplant, 3 * relapse, 4 * dead)], labels))
trial <- summary(survfit(Surv(tstart, tstop, to) ~ trt, steps, id = id), times = c(180, 730))

list(
    at_zero = answers(at_zero), late = answers(from_well), sampled = answers(from_well, "sw"), repeated = answers(copies),
    late_and_several_first_states = answers(paths),
    myeloid = list(state = trial$states, probability = trial$pstate, std_err = trial$std.err)
)
