# An excess-hazard model of the Finnish colon cancer patients, by rstpm2. The data are in the reference folder, or in
# the one that SURVSQL_REFERENCE names. The population table is a Stata file, which Python's pandas reads.
suppressMessages(library(rstpm2))
source("tests/r/polish.R", local = TRUE)
steps$eps <- 0.5  # with so many rows, shorter steps would show the rounding of the log-likelihood
folder <- file.path(Sys.getenv("SURVSQL_REFERENCE", "../shared/reference"), "studies")
to_csv <- "import pandas, sys; pandas.read_stata(sys.argv[1], convert_categoricals=False).astype(float).to_csv(sys.stdout)"
table <- read.csv(text = system2("python3", shQuote(c("-c", to_csv, file.path(folder, "popmort.dta"))), stdout = TRUE))
given <- if (is.null(table$rate)) -log(table$prob) else table$rate
rate_of <- function(sex, year, age) {
    given[match(paste(sex, pmin(year, max(table$X_year)), pmin(age, max(table$X_age))), paste(table$sex, table$X_year, table$X_age))]
}

d <- read.csv(file.path(folder, "finnish_colon.csv"))
d <- transform(d, years = pmin(surv_mm / 12, 10), died = as.integer(status %in% 1:2 & surv_mm <= 120),
               distant = as.integer(stage == 3), old = as.integer(age >= 75))
d$rate <- with(d, rate_of(sex, yydx + floor(years), age + floor(years)))
found <- polished_stpm2(Surv(years, died) ~ distant + old + year8594, data = d, df = 4, tvc = list(distant = 2), bhazard = d$rate)
fit <- found$fit

# The integrals go a year at a time, since each patient's rate is constant within one, by the midpoint rule.
kinds <- unique(d[c("distant", "old", "year8594")])
kind <- match(do.call(paste, d[names(kinds)]), do.call(paste, kinds))
net <- function(times) sapply(seq_len(nrow(kinds)), function(k) predict(fit, cbind(kinds[k, ], years = times, row.names = NULL), type = "surv"))
expected <- rep(1, nrow(d))
other <- lived <- population <- 0
for (year in 0:29) {
    edges <- seq(0, 1, length.out = if (year) 401 else 4001)
    middle <- edges[-1] - edges[2] / 2
    rate <- rate_of(d$sex, d$yydx + year, d$age + year)
    levels <- unique(rate)
    area <- (exp(-outer(levels, middle)) %*% net(year + middle) * edges[2])[cbind(match(rate, levels), kind)]
    lived <- lived + expected * area
    other <- other + expected * area * rate
    population <- population + expected * -expm1(-rate) / rate
    expected <- expected * exp(-rate)
    if (year == 4) crude <- list(other = tapply(other, d$distant, mean), alive = tapply(expected * net(5)[kind], d$distant, mean))
}
list(
    loglik = found$top$loglik, coef = as.list(found$top$estimate),
    std_err = as.list(setNames(sqrt(diag(found$top$covariance)), names(found$top$estimate))),
    net = as.list(predict(fit, transform(d, years = 5), type = "meansurv", se.fit = TRUE, link = "cloglog")),
    crude = lapply(crude, as.vector),
    life = list(expected = as.vector(tapply(population, d$distant, mean)), remaining = as.vector(tapply(lived, d$distant, mean)))
)
