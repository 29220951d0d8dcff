"""Data larger than memory."""

# survsql never needs all of a study's rows in memory. This page analyses a simulated registry of a million patients
# under a memory limit. The same code runs on a hundred million, and only takes longer.

import survsql as ss
from survsql.cli import main

main(["simulate", "registry.parquet", "--rows", "1000000"])

# That is the command `survsql simulate registry.parquet --rows 1000000`.
#
# ## Set a limit, and name the file
#
# A connection holds the limit. Give functions the file's name, and not a frame that you have read from it, so that they
# read only the columns that they use. A folder or a pattern such as `"parts/*.parquet"` works in the same way.

con = ss.connect(memory_limit="500MB")
curves = ss.kaplan_meier("registry.parquet", "days", "died", group_by="stage", connection=con)
print(curves.at([365, 1826]))

# DuckDB counted the deaths and censorings on each day, and only those counts reached Python. So times in whole days are
# the cheapest kind: ten years have at most 3,653 of them, however many patients there are.
#
# ## Fit a model

formula = "treated + age + sex + stage + log(marker)"
fit = ss.cox("registry.parquet", "days", "died", formula, strata="site", connection=con)
print(fit)

# With this many patients nearly every p-value is tiny, so judge the hazard ratios by their size. Whatever does not fit
# within the limit is read from disk on each pass, and the estimates are the same.
#
# ## Keep large results out of memory too
#
# A result with a row for each patient is a DuckDB relation. Write it to a file or query it, and it is streamed.

fit.survival(times=1826, keys="id").write_parquet("five_years.parquet")
con.sql("""
    SELECT stage, round(avg(survival), 3) AS predicted
    FROM 'five_years.parquet' JOIN 'registry.parquet' USING (id)
    GROUP BY stage ORDER BY stage
""").show()

# The mean predictions agree closely with the five-year Kaplan-Meier estimates above, as they should if the model fits.
#
# ## Analyse a part, or every part

by_site = ss.cox("registry.parquet", "days", "died", formula, where="age >= 70", group_by="site", connection=con)
print(by_site.table.filter(term="treated").select("site", "hazard_ratio", "lower", "upper"))

# [Large data and Spark](../large-data.md) explains what the limit covers and how to run on a cluster. The
# [benchmarks](../benchmarks.md) give measured times and peaks of memory.
