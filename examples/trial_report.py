"""From an ADaM time-to-event file to a trial's efficacy table, curves and subgroup plot.

Usage: python examples/trial_report.py ADTTE_FILE OUTPUT_FOLDER

It is written for adtte.xpt of CDISC's pilot trial, which is in the R Consortium's repository submissions-pilot1.
For another trial, change the five settings below.
"""

import sys
from pathlib import Path

import survsql as ss

ENDPOINT = "PARAMCD = 'TTDE' AND SAFFL = 'Y'"
CONTROL = "Placebo"
STRATA = "AGEGR1"
SUBGROUPS = ["SEX", "AGEGR1", "RACE = 'WHITE'"]
LABELS = {
    "TRTA": "treatment",
    "TRTA=Xanomeline High Dose": "High dose",
    "TRTA=Xanomeline Low Dose": "Low dose",
    "SEX": "Sex",
    "SEX=F": "Female",
    "SEX=M": "Male",
    "AGEGR1": "Age group",
    "AGEGR1=<65": "Under 65",
    "AGEGR1=65-80": "65 to 80",
    "AGEGR1=>80": "Over 80",
    "RACE = 'WHITE'": "Race",
    "RACE = 'WHITE'=true": "White",
    "RACE = 'WHITE'=false": "Other",
}

adtte, output = sys.argv[1], Path(sys.argv[2])
output.mkdir(parents=True, exist_ok=True)

# In ADaM, CNSR is 0 for an event, and any other code is a reason for censoring.
analysis = {"time": "AVAL", "event": "CNSR = 0", "where": ENDPOINT}

efficacy = ss.report.efficacy(
    adtte,
    **analysis,
    group_by="TRTA",
    reference=CONTROL,
    strata=STRATA,
    times=[30, 90],
    tau=180,
    unit="days",
    labels=LABELS,
    title="Time to the first dermatologic event",
)
print(efficacy, end="\n\n")
efficacy.write(output / "efficacy.docx")
efficacy.write(output / "efficacy.html")
efficacy.write(output / "efficacy.tex")

curves = ss.kaplan_meier(adtte, **analysis, group_by="TRTA").plot(
    ticks=30,
    percent=True,
    medians=True,
    p_value=True,
    strata=STRATA,
    xlabel="Days since the first dose",
    ylabel="Free of dermatologic events",
    legend_title="",
)
ss.report.save_plot(curves, output / "curves.png")

fit = ss.cox(adtte, **analysis, formula=f"C(TRTA, ref='{CONTROL}')", strata=STRATA)
subgroups = ss.report.subgroups(fit, "TRTA", by=SUBGROUPS, labels=LABELS)
print(subgroups)
subgroups.write(output / "subgroups.docx")
ss.report.save_plot(subgroups.plot(sides=["Fewer events", "More events"]), output / "subgroups.png")
