"""From a cohort file to the balance plot, weighted curves, hazard ratio and risk difference.

Usage: python examples/catheterisation.py COHORT_FILE OUTPUT_FOLDER

It is written for rhc.csv: 5,735 patients in intensive care, with or without right heart catheterisation (Connors and
others, JAMA 1996). For another cohort, change the four settings below.
"""

import sys
from pathlib import Path

import survsql as ss

ARM, TREATED = "swang1", "swang1 = 'RHC'"
OUTCOME = {"time": "t3d30", "event": "dth30 = 'Yes'"}  # death within 30 days
CONFOUNDERS = (
    "age + sex + race + edu + income + ninsclas + cat1 + ca + dnr1 + surv2md1 + das2d3pc + aps1 + scoma1 + meanbp1"
    " + wblc1 + hrt1 + resp1 + temp1 + pafi1 + alb1 + hema1 + bili1 + crea1 + sod1 + pot1 + paco21 + ph1 + wtkilo1"
    " + resp + card + neuro + gastr + renal + seps + cardiohx + chfhx + dementhx + psychhx + chrpulhx + transhx"
)

cohort, output = sys.argv[1], Path(sys.argv[2])
output.mkdir(parents=True, exist_ok=True)

weighted = ss.causal.weights(cohort, TREATED, CONFOUNDERS, estimand="overlap")
print(weighted, weighted.balance(), sep="\n\n", end="\n\n")
ss.report.save_plot(weighted.plot(), output / "overlap.png")
ss.report.save_plot(weighted.balance().plot(), output / "balance.png")

curves = ss.kaplan_meier(weighted, **OUTCOME, group_by=ARM, sampling_weights="weight")
ss.report.save_plot(curves.plot(p_value=True, xlabel="Days since admission", legend_title=""), output / "curves.png")

print(ss.cox(weighted, **OUTCOME, formula=ARM, sampling_weights="weight"), end="\n\n")

# With one cause, the cumulative incidence is the risk, so its `difference` is the risk difference.
risks = ss.cumulative_incidence(
    weighted, OUTCOME["time"], f"({OUTCOME['event']})::INTEGER", group_by=ARM, sampling_weights="weight"
)
print(risks.compare(30))
