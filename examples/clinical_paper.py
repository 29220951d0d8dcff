"""A clinical paper's Table 1, model table, spline figure and competing-risks figure, for a simulated cancer cohort.

Usage: python examples/clinical_paper.py OUTPUT_FOLDER [PATIENTS]
"""

import sys
from pathlib import Path

import survsql as ss
from survsql.cli import main

LABELS = {
    "age": "Age, years",
    "ns(age)": "Age (spline)",
    "sex": "Sex",
    "sex=F": "Female",
    "sex=M": "Male",
    "stage": "Stage",
    "bmi": "Body-mass index, kg/m²",
    "marker": "Marker, ng/mL",
    "log2(marker)": "Marker, per doubling",
    "treated": "Adjuvant treatment",
    "treated=false": "Untreated",
    "treated=true": "Treated",
}

output = Path(sys.argv[1])
output.mkdir(parents=True, exist_ok=True)

# Put your own file here. In this one, `cause` is 1 for death from the cancer, 2 for another death and 0 for neither.
cohort = output / "cohort.parquet"
main(["simulate", str(cohort), "--rows", sys.argv[2] if sys.argv[2:] else "3000"])

table1 = ss.report.characteristics(
    cohort,
    ["age", "sex", "stage", "bmi", "marker"],
    group_by="treated",
    medians="marker",
    smd=True,
    labels=LABELS,
    title="Table 1. Patients at diagnosis",
)
print(table1, end="\n\n")
table1.write(output / "table1.docx")

fit = ss.cox(cohort, "days", "cause = 1", "treated + ns(age, df=3) + sex + stage + log2(marker)", strata="site")
table2 = ss.report.model(fit, univariable=True, labels=LABELS, title="Table 2. Death from the cancer")
print(table2)
table2.write(output / "table2.docx")
ss.report.save_plot(table2.plot(), output / "forest.png")

ss.report.save_plot(fit.effect("age", reference=60).plot(xlabel="Age at diagnosis, years"), output / "age.png")

incidence = ss.cumulative_incidence(cohort, "days", "cause", group_by="treated").plot(
    time_unit="days to years",
    max_time=10,
    ticks=2,
    percent=True,
    labels=["Untreated", "Treated"],
    cause_labels=["Cancer", "Other causes"],
    p_value=True,
    xlabel="Years since diagnosis",
)
ss.report.save_plot(incidence, output / "incidence.png")
