"""From raw data to copula data."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxvine.data.cells import Cells
from jaxvine.data.labelled import read_ordered
from jaxvine.data.tables import like, variable_indices


def average_ranks(column: np.ndarray) -> np.ndarray:
    """Ranks from 1; tied values share the mean of theirs."""
    _, group, sizes = np.unique(column, return_inverse=True, return_counts=True)
    return (np.cumsum(sizes) - (sizes - 1) / 2)[group]


def pseudo_observations(x: Any, *, discrete: Iterable[int | str] = ()) -> Any:
    """Each column's average ranks, divided by one more than its number of values.

    Args:
        x: A vector, or a matrix or table with one row per observation. Missing values stay
            missing and are not counted.
        discrete: The columns that hold counts or ordered categories. Each of their values
            stands for its whole step of the empirical cdf.

    Returns:
        Float64 values in (0, 1), as the same kind of table, or else as a NumPy array. With
        `discrete` columns, an object for `select`, `fit` and a vine's `log_prob` that holds
        the `lower` and `upper` ends of the steps, and can be indexed by rows.

    Examples:
        >>> pseudo_observations([3.0, np.nan, 1.0, 2.0]).tolist()
        [0.75, nan, 0.25, 0.5]
    """
    table, names = read_ordered(x, "x")
    values = np.asarray(table, np.float64)
    if values.ndim not in (1, 2):
        raise ValueError(f"x must be a vector or a matrix; got shape {values.shape}.")
    result = np.full(values.shape, np.nan)
    for column, target in zip(np.atleast_2d(values.T), np.atleast_2d(result.T), strict=True):
        present = ~np.isnan(column)
        target[present] = average_ranks(column[present]) / (present.sum() + 1)
    declared = variable_indices(discrete, math.prod(values.shape[1:]), names, "discrete")
    if not declared:
        return like(x, result)
    values, upper = values.reshape(len(values), -1), result.reshape(len(values), -1)
    lower = upper.copy()
    for column in declared:
        present = ~np.isnan(values[:, column])
        seen = values[present, column]
        ascending = np.sort(seen)
        lower[present, column] = np.searchsorted(ascending, seen, "left") / len(seen)
        upper[present, column] = np.searchsorted(ascending, seen, "right") / len(seen)
    return Cells(upper, lower, tuple(k in declared for k in range(values.shape[1])), names)


def are_ranks(u: np.ndarray) -> bool:
    """Whether the columns of `u` came from ranks, perhaps with rows dropped afterwards.

    Ranks are multiples of one step, so the gaps between sorted values are nearly all a few
    times the smallest common gap; a sample from a continuous distribution has no such step.
    """

    def on_a_grid(column: np.ndarray) -> bool:
        if np.allclose(column, average_ranks(column) / (len(column) + 1), rtol=0, atol=1e-6):
            return True
        gaps = np.diff(np.unique(column))
        if len(gaps) < 20:
            return False
        step = np.quantile(gaps, 0.25, method="lower")
        # Uniform values that were merely rounded repeat far more often than ranks do.
        repeats = 1 - (len(gaps) + 1) / len(column)
        regular = np.mean(np.abs(gaps / step - 1) < 0.02)
        # Among few of the rows, gaps span many half steps. So do those of rounded decimals.
        halves = 2 * gaps / gaps.min()
        sparse = np.mean(np.abs(halves - halves.round()) < 0.02) > 0.9 and halves.max() < 1000
        decimal = np.allclose(column, column.round(6), rtol=0, atol=1e-12)
        return bool(repeats < 0.2 and (regular > 0.5 or (sparse and not decimal)))

    return sum(map(on_a_grid, u.T)) > u.shape[1] / 2


def with_margins(draws: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The values of each column of `u`, ties and all, in the order of that column of `draws`."""
    result = np.empty(u.shape)
    np.put_along_axis(result, np.argsort(draws, axis=0), np.sort(u, axis=0), 0)
    return result
