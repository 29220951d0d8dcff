# R's spline models: Rscript splines.R PROGRAM FILE.csv. It needs flexsurv, rstpm2, data.table and jsonlite.
# Reading the file is left out of R's time.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
d <- data.table::fread(arguments[2], data.table = FALSE)
terms <- paste0("x", 0:9)
covariates <- reformulate(terms, quote(Surv(days, died)))
seconds <- system.time(fit <- switch(arguments[1],
    flexsurv = flexsurvspline(covariates, data = d, k = 2),
    rstpm2 = do.call(stpm2, list(covariates, data = quote(d), df = 3))
))[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
result <- list(seconds = seconds, gigabytes = peak * 1024 / 1e9, answer = I(unname(coef(fit)[terms])))
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")
