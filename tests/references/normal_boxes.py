"""Box probabilities of three normal variables by quadrature, with relative precision.

Given two of them, the third's probability is a difference of normal cdfs. The integrand over those
two is log-concave, so grids can close in on its mass before Gauss-Legendre rules integrate it.
"""

import numpy as np
from scipy import special

REACH = 38.0


def log_interval(low, high):
    """`log(Phi(high) - Phi(low))`, from the nearer tail."""
    is_upper = low > 0
    low, high = np.where(is_upper, -high, low), np.where(is_upper, -low, high)
    top = special.log_ndtr(high)
    with np.errstate(divide="ignore"):
        return top + np.log(-np.expm1(special.log_ndtr(low) - top))


def log_integral(log_function, low, high, nodes):
    """Of a log-concave function, for each entry of the vectors `low` and `high`."""
    for _ in range(4):
        grid = np.linspace(low, high, 25, axis=-1)
        logs, step = log_function(grid), (high - low) / 24
        is_heavy = logs > logs.max(-1, keepdims=True) - 25
        low = np.maximum(low, np.where(is_heavy, grid, np.inf).min(-1) - step)
        high = np.minimum(high, np.where(is_heavy, grid, -np.inf).max(-1) + step)
    x, weights = special.roots_legendre(nodes)
    logs = log_function(low[:, None] + (high - low)[:, None] * (x + 1) / 2)
    return special.logsumexp(logs, -1, b=weights) + np.log((high - low) / 2)


def normal_box(correlation, low, high, nodes=96):
    """`P(low < Z <= high)` for a standard normal vector of three variables."""
    root = np.linalg.cholesky(correlation)
    first, last = np.clip(low, -REACH, REACH), np.clip(high, -REACH, REACH)

    def outer(grid):
        x = grid.reshape(-1, 1)

        def inner(y):
            residual = (y - root[1, 0] * x) / root[1, 1]
            mean = root[2, 0] * x + root[2, 1] * residual
            limits = ((end[2] - mean) / root[2, 2] for end in (low, high))
            return log_interval(*limits) - (x**2 + residual**2) / 2

        ends = (np.full(len(x), end[1]) for end in (first, last))
        return log_integral(inner, *ends, nodes).reshape(grid.shape)

    total = log_integral(outer, first[:1], last[:1], nodes)[0]
    return np.exp(total) / (2 * np.pi * root[1, 1])
