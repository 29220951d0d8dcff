"""Survival analysis as a DuckDB plugin. Only the names listed here are public.

Each is imported when first used, so that importing the package costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from survsql import causal as causal
    from survsql import planning as planning
    from survsql import registry as registry
    from survsql import report as report
    from survsql import selection as selection
    from survsql import sklearn as sklearn
    from survsql import validation as validation
    from survsql.curves.comparing.contingency import contingency_table as contingency_table
    from survsql.curves.comparing.count_tests import logrank_from_counts as logrank_from_counts
    from survsql.curves.comparing.count_tests import two_by_two as two_by_two
    from survsql.curves.comparing.rank_tests import logrank as logrank
    from survsql.curves.competing.gray import gray_test as gray_test
    from survsql.curves.competing.incidence import cumulative_incidence as cumulative_incidence
    from survsql.curves.interval.turnbull import turnbull as turnbull
    from survsql.curves.life_tables.actuarial import life_table as life_table
    from survsql.curves.life_tables.actuarial import life_table_from_counts as life_table_from_counts
    from survsql.curves.life_tables.hazard_rates import hazard as hazard
    from survsql.curves.life_tables.population import population_life_table as population_life_table
    from survsql.curves.multistate.estimator import multistate as multistate
    from survsql.curves.survival.cumulative_hazard import nelson_aalen as nelson_aalen
    from survsql.curves.survival.follow_up import follow_up_summary as follow_up_summary
    from survsql.curves.survival.product_limit import kaplan_meier as kaplan_meier
    from survsql.curves.survival.subject_lines import follow_up_lines as follow_up_lines
    from survsql.data.reading.read import read as read
    from survsql.data.reshaping.start_stop import split_follow_up as split_follow_up
    from survsql.data.reshaping.start_stop import start_stop as start_stop
    from survsql.data.reshaping.state_rows import state_rows as state_rows
    from survsql.errors import DataError as DataError
    from survsql.errors import DataWarning as DataWarning
    from survsql.errors import FitWarning as FitWarning
    from survsql.models.additive.model import aalen as aalen
    from survsql.models.catalogue import load as load
    from survsql.models.cloglog.fit import cloglog as cloglog
    from survsql.models.cox.estimator import cox as cox
    from survsql.models.cure.fit import cure as cure
    from survsql.models.designs.case_control import nested_case_control as nested_case_control
    from survsql.models.designs.matched import conditional_logistic as conditional_logistic
    from survsql.models.designs.paired import paired as paired
    from survsql.models.designs.recurrent import recurrent as recurrent
    from survsql.models.fine_gray.fit import fine_gray as fine_gray
    from survsql.models.logistic.fit import logistic as logistic
    from survsql.models.multistate.estimator import multistate_cox as multistate_cox
    from survsql.models.parametric.comparison import compare_distributions as compare_distributions
    from survsql.models.parametric.curves import distribution_curves as distribution_curves
    from survsql.models.parametric.estimator import parametric as parametric
    from survsql.models.penalised.fit import penalised as penalised
    from survsql.plots.scatter import censored_scatter as censored_scatter
    from survsql.plugin.connection import connect as connect
    from survsql.plugin.connection import install as install
    from survsql.postfit.inference.pooling import pool as pool

_HOMES = {
    "life_table": "curves.life_tables.actuarial",
    "life_table_from_counts": "curves.life_tables.actuarial",
    "logrank_from_counts": "curves.comparing.count_tests",
    "two_by_two": "curves.comparing.count_tests",
    "contingency_table": "curves.comparing.contingency",
    "nelson_aalen": "curves.survival.cumulative_hazard",
    "follow_up_summary": "curves.survival.follow_up",
    "follow_up_lines": "curves.survival.subject_lines",
    "distribution_curves": "models.parametric.curves",
    "gray_test": "curves.competing.gray",
    "hazard": "curves.life_tables.hazard_rates",
    "cumulative_incidence": "curves.competing.incidence",
    "population_life_table": "curves.life_tables.population",
    "kaplan_meier": "curves.survival.product_limit",
    "logrank": "curves.comparing.rank_tests",
    "turnbull": "curves.interval.turnbull",
    "read": "data.reading.read",
    "split_follow_up": "data.reshaping.start_stop",
    "start_stop": "data.reshaping.start_stop",
    "multistate": "curves.multistate.estimator",
    "multistate_cox": "models.multistate.estimator",
    "state_rows": "data.reshaping.state_rows",
    "DataError": "errors",
    "DataWarning": "errors",
    "FitWarning": "errors",
    "censored_scatter": "plots.scatter",
    "connect": "plugin.connection",
    "install": "plugin.connection",
    "aalen": "models.additive.model",
    "nested_case_control": "models.designs.case_control",
    "conditional_logistic": "models.designs.matched",
    "cox": "models.cox.estimator",
    "paired": "models.designs.paired",
    "recurrent": "models.designs.recurrent",
    "cure": "models.cure.fit",
    "fine_gray": "models.fine_gray.fit",
    "cloglog": "models.cloglog.fit",
    "logistic": "models.logistic.fit",
    "compare_distributions": "models.parametric.comparison",
    "parametric": "models.parametric.estimator",
    "penalised": "models.penalised.fit",
    "pool": "postfit.inference.pooling",
    "load": "models.catalogue",
}
_NAMESPACES = ("causal", "planning", "registry", "report", "selection", "validation")

__all__ = [*_HOMES, *_NAMESPACES]


def __getattr__(name: str) -> Any:
    if name in (*_NAMESPACES, "sklearn"):  # which needs an extra, and so is not in __all__
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
