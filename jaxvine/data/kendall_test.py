"""The test of independence on Kendall's tau, with its exact variance under ties."""

import math

import numpy as np
from scipy.special import ndtr

from jaxvine.data.kendall import kendall_tau
from jaxvine.data.non_monotone import Ranks


def _inflation(column: Ranks) -> float:
    """The factor that a column's ties give the leading term of the variance; 1 without any.

    With groups of `t` tied rows, it is 1 less the share of the triples of rows that are tied, over
    1 less that of the pairs.
    """
    t, n = np.bincount(column.dense).astype(float), len(column.dense)
    pairs, triples = t @ (t - 1) / (n * (n - 1)), (t * (t - 1)) @ (t - 2) / (n * (n - 1) * (n - 2))
    return float((1 - triples) / (1 - pairs))


def kendall_test(x: Ranks, y: Ranks) -> tuple[float, float]:
    """Tau-b over its standard deviation among all orders, and the two-sided normal p-value:

        var(tau) = (4 (n - 2) f_x f_y + 18) / (9 n (n - 1)).

    In Kendall's formula `f` is a column's `_inflation`, and `n` is Kish's effective sample size.
    """
    weights = x.shares if np.ptp(x.shares) else None
    tau = kendall_tau(np.array([x.dense, y.dense], float), np.array([[0, 1]]), weights)[0]
    n = x.effective_rows
    leading = 4 * (n - 2) * _inflation(x) * _inflation(y) if len(x.dense) > 2 else 0
    statistic = float(tau / math.sqrt((leading + 18) / (9 * n * (n - 1))))
    return statistic, 2 * float(ndtr(-abs(statistic)))
