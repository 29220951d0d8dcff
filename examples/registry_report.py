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

# ## A model of the excess hazard
#
# Groups differ in several ways at once, and a model separates them. This one takes each colon patient's hazard as the
# population's rate plus an excess, whose course over time is a spline with three degrees of freedom.

formula = "stage + I((age - 65) / 10) + treated"
model = ss.registry.excess_hazard(*files, formula, **follow_up, df=3, where="site = 'colon'")
print(ss.report.model(model))

# These are excess hazard ratios: they compare deaths from the cancer alone. The simulation's true values are 1.49, 2.46
# and 4.95 for the stages, 1.35 for ten years of age, and 0.70 for treatment. To let a ratio change with time, name
# its term in `varying`.
#
# With `method="direct"`, every patient is counted once as treated and once as not, so the two groups have the same ages
# and stages.

print(model.standardised_net_survival(times=[1, 5], group_by="treated", method="direct"))

# The model also gives smooth crude probabilities. The solid lines are deaths from the cancer, and the dashed ones those
# from other causes.

crude = model.crude_probabilities(times=[0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10], group_by="stage")
crude.plot().figure.savefig("crude-probabilities.png", dpi=150)

# Last comes what the cancer costs in years. `expected` is how long these patients would live without it, `remaining` is
# how long they live with it, and `loss` is the difference. It carries the model decades past the data, so read it
# as a projection; `tau=10` would keep it within the follow-up.

print(model.life_expectancy(group_by="stage"))
