"""The tables of a paper, as a journal prints them. Only the names listed here are public."""

from survsql.report.regression import model
from survsql.report.result import save_plot
from survsql.report.screen import screening
from survsql.report.subgroup_table import subgroups
from survsql.report.table_one import characteristics
from survsql.report.trial_table import efficacy

__all__ = ["characteristics", "efficacy", "model", "save_plot", "screening", "subgroups"]
