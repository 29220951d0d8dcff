# R's programs: Rscript peers.R PROGRAM FILE.csv [POPULATION.csv]. Debian's R has no Parquet reader, so reading the
# file is left out of R's time, which favours R. It needs the packages survival, popEpi, glmnet, MatchIt,
# riskRegression, data.table and jsonlite.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
d <- data.table::fread(arguments[2], data.table = FALSE)
covariates <- reformulate(paste0("x", 0:9), quote(Surv(days, died)))

pohar_perme <- function() {
    rates <- read.csv(arguments[3])
    rates <- data.frame(sex = as.integer(rates$sex == "M"), year = rates$year, agegroup = rates$age, haz = rates$rate)
    years <- function(date) 1970 + as.numeric(as.Date(date)) / 365.2425
    d <- with(d, data.frame(sex = as.integer(sex == "M"), b = years(birth), s = years(diagnosis), e = years(exit), died))
    d <- d[d$e > d$s, ]
    suppressMessages(library(popEpi))
    function() {
        x <- Epi::Lexis(
            entry = list(fot = 0, year = s, agegroup = s - b), exit = list(year = e), entry.status = 0,
            exit.status = died, data = d, notes = FALSE
        )
        table <- survtab(
            Surv(fot, lex.Xst) ~ 1, x, breaks = list(fot = seq(0, 5, 1 / 12)), pophaz = rates,
            surv.type = "surv.rel", relsurv.method = "pp"
        )
        tail(table$r.pp, 1)
    }
}

propensity <- reformulate(paste0("x", 0:9), quote(treated))

risk_difference <- function() {
    suppressMessages(library(riskRegression))
    d$treated <- factor(d$treated)
    function() {
        fit <- do.call(coxph, list(update(covariates, Surv(exact, died) ~ treated + .), d, ties = "breslow", x = TRUE))
        unlist(ate(fit, data = d, treatment = "treated", times = 1000, verbose = FALSE)$diffRisk[, c("estimate", "se")])
    }
}

# The 50 penalties of survsql's path. Making the matrix and finding the largest penalty are left out of the time.
lasso_path <- function() {
    suppressMessages(library(glmnet))
    x <- as.matrix(d[grep("^x", names(d))])
    y <- Surv(d$days, d$died)
    largest <- glmnet(x, y, "cox", nlambda = 3, lambda.min.ratio = 0.9)$lambda[1]
    function() glmnet(x, y, "cox", lambda = exp(seq(log(largest), log(1e-4), length.out = 50)))$beta[, 50]
}

program <- switch(arguments[1],
    km = function() summary(survfit(Surv(days, died) ~ g, d), times = 1000)$surv[1],
    logrank = function() survdiff(Surv(days, died) ~ g, d)$chisq,
    cox = function() coef(coxph(covariates, d)),
    small_cox = function() replicate(300, coef(coxph(Surv(days, died) ~ x0 + x1 + x2, d)))[, 1],
    weibull = function() coef(survreg(covariates, d))[-1],
    states = function() {
        at <- summary(survfit(Surv(start, stop, factor(state)) ~ 1, d, id = id), times = 1000)
        c(at$pstate, at$std.err)
    },
    transitions = function() {
        coef(coxph(Surv(start, stop, factor(state)) ~ x0 + x1, d, id = id, ties = "breslow", robust = FALSE))
    },
    match = function() MatchIt::matchit(propensity, d, link = "linear.logit", caliper = 0.2)$caliper,
    risk_difference = risk_difference(),
    lasso_path = lasso_path(),
    pohar_perme = pohar_perme()
)
seconds <- system.time(answer <- program())[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
result <- list(seconds = seconds, gigabytes = peak * 1024 / 1e9, answer = I(unname(answer)))
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")
