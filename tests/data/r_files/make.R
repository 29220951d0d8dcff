# Writes the files that test_other_formats.py reads. Run it in this folder.
trial <- data.frame(
  days = c(5L, NA, 9L),
  died = c(TRUE, NA, FALSE),
  dose = c(0.1, NA, 2.5),
  name = c("Zo\u00eb", NA, "NA"),
  grade = factor(c("low", NA, "high"), levels = c("low", "medium", "high")),
  start = as.Date(c("2020-03-25", NA, "1959-12-31")),
  seen = as.POSIXct(c("2020-06-01 00:30", NA, "2021-01-01 00:00"), tz = "Europe/Berlin"),
  stay = as.difftime(c(1, NA, 2.5), units = "weeks"),
  id = 1:3
)
trial$notes <- I(list(1, "a", 1:2))
trial$outcome <- survival::Surv(c(1, 2, 3), c(1, 0, 1))
trial$scaled <- scale(c(1, 2, 3))
attr(trial$dose, "label") <- "Dose in mg"
class(trial) <- c("tbl_df", "tbl", "data.frame")
saveRDS(trial, "trial.rds")
sites <- data.frame(site = c("a", "b"))
title <- "not a data frame"
save(trial, sites, title, file = "two.RData", compress = "xz")
save(sites, title, file = "one.rda", version = 2)
saveRDS(1:3, "vector.rds")
