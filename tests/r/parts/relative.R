# Expected survival by survexp, and crude probabilities and the test of net survival by relsurv, on the rows of
# `simulated`. Follow-up is in whole days. The rates jump from cell to cell, so that a wrong cell shows.
library(relsurv)
year_of_days <- 365.25
d <- transform(simulated, days = ceiling(exact * 40), years_old = age + 10 + id / 121, year = 2000 + id / 23)
ages <- 0:110
years <- 2000:2015
rates <- outer(outer(ages, years, function(a, y) 1e-4 * exp(0.075 * a) * (1 + 0.2 * ((a + y) %% 2))), c(1, 1.3))

table_with <- function(year_cuts, year_type) structure(
    rates / year_of_days, dimnames = list(age = ages, year = years, sex = c("male", "female")),
    type = c(2, year_type, 1), cutpoints = list(ages * year_of_days, year_cuts, NULL), class = "ratetable"
)
times <- c(0.5, 1, 3, 5) * year_of_days
expected <- function(method) {
    formula <- if (method == "ederer") ~ arm else days ~ arm
    fit <- survexp(
        formula, d, ratetable = table_with(years * year_of_days, 2), method = method, times = times,
        rmap = list(age = years_old * 365.25, year = year * 365.25, sex = z + 1)
    )
    list(survival = c(fit$surv), n_risk = c(fit$n.risk))
}

# relsurv needs the calendar as dates.
as_date <- function(year) as.Date("2000-01-01") + (year - 2000) * year_of_days
dated <- table_with(as_date(years), 3)
d <- transform(d, age = years_old * year_of_days, year_date = as_date(year), sex = z + 1)
test <- function(formula) rs.diff(formula, d, ratetable = dated, rmap = list(year = year_date))$test.stat[1]
crude <- cmp.rel(Surv(days, event) ~ 1, d, ratetable = dated, rmap = list(year = year_date))
at <- function(curve) {
    rows <- findInterval(times, curve$time)
    list(probability = curve$est[rows], std_err = sqrt(curve$var[rows]))
}
d$older <- d$years_old >= 65
answers <- list(
    test = test(Surv(days, event) ~ arm), stratified_test = test(Surv(days, event) ~ arm + strata(older)),
    crude = list(disease = at(crude$causeSpec), other = at(crude$population))
)
d <- transform(simulated, days = ceiling(exact * 40), years_old = age + 10 + id / 121, year = 2000 + id / 23)
c(answers, sapply(c("ederer", "hakulinen", "conditional"), expected, simplify = FALSE))
