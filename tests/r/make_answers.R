# Stores R's answers for the tests. From the project's root: Rscript tests/r/make_answers.R [PART ...]
# Each file in parts/ ends with a list, which is written to answers/ with the versions that made it.
# Debian packages: r-base-core r-cran-survival r-cran-cmprsk r-cran-timereg r-cran-popepi r-cran-jsonlite r-cran-mass
# The parts multistate*.R need survival 3.8 and mstate, and cause_specific.R needs r-cran-riskregression.
# The part validation.R needs r-cran-riskregression and r-cran-glmnet, and rotterdam.R needs r-cran-rms.
# The part relative.R needs r-cran-relsurv.
# flexible.R and finnish.R need flexsurv, rstpm2 and numDeriv, which conda-forge has as r-flexsurv and r-rstpm2.
# The parts causal.R, rank_options.R and robust_rates.R need r-cran-survey, r-cran-matchit and r-cran-mvtnorm.
library(survival)
invisible(Sys.setlocale("LC_COLLATE", "C"))  # text levels sort by code point, as in DuckDB

# A small cohort with everything at once. `time` is in whole days, so it has ties, and `exact` has none. `cause` is
# 0, 1 or 2, and `event` is either cause. `w` is a frequency weight and `sw` a sampling weight.
set.seed(20)
simulated <- local({
    n <- 400
    d <- data.frame(
        id = sample(120, n, TRUE), x = round(rnorm(n), 3), z = rbinom(n, 1, 0.4), age = round(runif(n, 30, 80)),
        arm = sample(c("a", "b", "c"), n, TRUE), site = sample(c("north", "south", "west"), n, TRUE),
        off = round(rnorm(n, 0, 0.2), 2), w = sample(3, n, TRUE), sw = round(runif(n, 0.5, 3), 2)
    )
    failure <- rweibull(n, 1.2, 25 * exp(-0.5 * d$x - 0.4 * d$z - 0.3 * (d$arm == "b") - 0.01 * (d$age - 55)))
    censoring <- runif(n, 2, 60)
    d$exact <- round(pmin(failure, censoring) + 0.01, 6)
    d$time <- ceiling(d$exact)
    d$entry <- floor(d$exact * runif(n) * rbinom(n, 1, 0.5))
    d$event <- as.integer(failure <= censoring)
    d$cause <- d$event * (1 + rbinom(n, 1, plogis(-0.5 - 0.5 * d$x)))
    d
})
write.csv(simulated, "tests/r/answers/simulated.csv", row.names = FALSE, quote = FALSE)

# The rows as often as their frequency weights say.
repeated <- simulated[rep(seq_len(nrow(simulated)), simulated$w), ]

# R's default stops early enough to show in the sixth digit.
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)

parts <- commandArgs(trailingOnly = TRUE)
if (!length(parts)) parts <- sub("[.]R$", "", list.files("tests/r/parts"))
for (part in parts) {
    answers <- source(sprintf("tests/r/parts/%s.R", part), local = new.env())$value
    used <- intersect(c("survival", "cmprsk", "timereg", "popEpi", "relsurv", "MASS", "mstate", "riskRegression"), loadedNamespaces())
    used <- c(used, intersect(c("flexsurv", "rstpm2"), loadedNamespaces()))
    versions <- c(R = as.character(getRversion()), sapply(used, function(name) as.character(packageVersion(name))))
    jsonlite::write_json(
        list(versions = as.list(versions), answers = answers), sprintf("tests/r/answers/%s.json", part),
        digits = I(12), auto_unbox = TRUE, na = "null", null = "null", dataframe = "columns"
    )
}
