# Models with many columns that are mostly zero: a factor of 20 levels, its products, and rare flags.
d <- transform(simulated, ward = factor(id %% 20))
for (k in 0:17) d[[paste0("flag", k)]] <- as.integer((seq_len(nrow(d)) * (k + 3)) %% 37 < 4)
summarise <- function(fit) list(coef = unname(coef(fit)), std_err = unname(sqrt(diag(vcov(fit)))[seq_along(coef(fit))]))
flags <- reformulate(c("x", paste0("flag", 0:17)), quote(Surv(time, event)))
list(
    factor = summarise(coxph(Surv(time, event) ~ x + ward + z, d, control = tight)),
    products = summarise(coxph(Surv(exact, event) ~ ward * x, d, control = tight)),
    flags = summarise(coxph(flags, d, control = tight)),
    everything = summarise(coxph(
        Surv(entry, time, event) ~ ward + age + offset(off) + strata(site), d,
        cluster = id, weights = sw, control = tight
    )),
    weibull = summarise(survreg(Surv(exact, event) ~ x + ward, d, control = survreg.control(rel.tolerance = 1e-13)))
)
