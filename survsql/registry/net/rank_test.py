"""The log-rank type test of net survival (Grafféo and others, 2016), on the sums of each interval."""

import numpy as np
import polars as pl

from survsql import limits
from survsql.errors import DataError
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.linear import quadratic_form
from survsql.registry.net.sums import Sums
from survsql.results import Table, format_test, result


@result
class NetTest(Table):
    """A test that groups have the same net survival.

    `table` has each group's `excess` deaths, weighted as in the estimate, and the `expected_excess` if the groups had
    one excess hazard.

    Attributes
    ----------
    statistic, df, p_value
        The chi-square test.
    """

    statistic: float
    df: int
    p_value: float | None

    def _notes(self) -> list[str]:
        return [format_test("Chi-square", self.statistic, self.df, self.p_value)]


def rank_test(sums: Sums) -> tuple[pl.DataFrame, float, int, float | None]:
    """Each group's excess deaths and those expected, then the statistic, its df and its p-value.

    Groups are compared within each interval of each age group.
    """
    n_groups = len(sums.n)
    if n_groups < 2:
        raise DataError("A test needs two or more groups. Give group_by.")
    if n_groups > limits.COMPARED_GROUPS:
        raise DataError(f"A test compares at most {limits.COMPARED_GROUPS:,} groups; there are {n_groups:,}.")
    at_risk, excess, variance = (each.reshape(n_groups, -1) for each in (sums.wy, sums.w_excess, sums.wwd))
    share = np.divide(at_risk, at_risk.sum(axis=0), out=np.zeros_like(at_risk), where=at_risk > 0)
    observed, expected = excess.sum(axis=1), share @ excess.sum(axis=0)
    # A death in group g adds its weight to that group's score, and takes it from all the groups by their shares.
    variance = np.where(share < 1, variance, 0)  # with one group at risk, those cancel
    cross = share @ variance.T
    covariance = np.diag(variance.sum(axis=1)) - cross - cross.T + (share * variance.sum(axis=0)) @ share.T
    statistic, df = quadratic_form((observed - expected)[:-1], covariance[:-1, :-1])
    counts = {"n_event": sums.d.sum(axis=(1, 2)), "excess": observed, "expected_excess": expected}
    return pl.DataFrame(counts), statistic, df, chi_square_p_value(statistic, df)
