"""A cancer registry's report."""

# A registry knows when its patients die, but often not why. So it compares their deaths with those of the general
# population. This tutorial makes the tables and the figure of a yearly report from a simulated registry of 200,000
# patients, kept as a folder of Parquet files, and the death rates of their population by year, age and sex.

import survsql as ss
from survsql.cli import main

main(["simulate", "registry", "--rows", "200000", "--partition-by", "site", "--population", "population.csv"])

# ## Describe the follow-up
#
# Every function here takes the same description. `event` is death from any cause, and `match` names the columns,
# besides year and age, that the population's rates depend on. If your registry releases no date of birth, give `age` at
# diagnosis in its place; if it releases no dates at all, give `time`, `age` and `year`.

files = "registry", "population.csv"
follow_up = {"birth": "birth", "start": "diagnosis", "end": "exit", "event": "died", "match": "sex"}

# ## The life table
#
# Start with the actuarial table of one cancer. Most deaths come early, so the first intervals are short.

life = ss.registry.relative_survival(*files, **follow_up, breaks=[0, 0.5, 1, 2, 3, 5], where="site = 'colon'")
print(life.table.select("start", "stop", "n_risk", "n_event", "interval_relative", "observed", "expected", "relative"))

# `observed` is the share of patients alive at the end of each interval, and `expected` the share of the general
# population, matched by age, sex and year, who would be. Their ratio is `relative` survival. Where `interval_relative`
# reaches 1, the patients who are left die no faster than anyone else.
#
# ## Net survival
#
# Net survival is what survival would be if the cancer were the only cause of death, so it can be compared between
# populations. `standard` weights the age groups alike in each, and `period` counts only the latest years of follow-up,
# which gives the most up-to-date estimate.

recent = ss.registry.net_survival(*files, **follow_up, standard="icss1", group_by="site", period=(2017, 2019))
print(recent.at([1, 5]).select("site", "time", "survival", "lower", "upper"))
recent.plot().figure.savefig("net-survival.png", dpi=150)

# ## Do the groups differ?
#
# The test compares the whole curves, within age groups. A group whose `excess` deaths are above its `expected_excess`
# does worse than the others. `compare` then says by how much: each stage's net survival at five years, less
# that of stage I.

by_stage = ss.registry.net_survival(*files, **follow_up, standard="icss1", group_by="stage", where="site = 'colon'")
print(by_stage.test())
print(by_stage.compare(5).filter(contrast="difference"))

# ## What to tell a patient
#
# Patients live in a world with other causes of death. The crude probabilities divide their real risk of dying within
# five years between the cancer and everything else. Other causes take fewer patients of stage IV, because the cancer
# takes them first.

colon = ss.registry.net_survival(*files, **follow_up, group_by="stage", where="site = 'colon'")
print(colon.crude(5))

# The outlook changes with time survived. This is net survival over the next three years, for those who have survived
# two.

survivors = ss.registry.net_survival(*files, **follow_up, after=2, years=3, group_by="stage", where="site = 'colon'")
print(survivors.at(3).select("stage", "survival", "lower", "upper"))

# ## A table to publish
#
# `margins` adds the totals, which have a null in the column that they sum over. `suppress` hides any count of deaths
# from 1 to 4, with whatever would give it back. In a registry of this size, nothing needs hiding.

report = ss.registry.net_survival(*files, **follow_up, standard="icss1", group_by=["site", "sex"], margins=True)
table = report.suppress(5, years=5).table
table.write_csv("net-survival.csv")
print(table.select("site", "sex", "n_event", "survival", "lower", "upper", "suppressed"))
