"""From raw data to copula data."""

import math
from collections.abc import Iterable

import numpy as np

from jaxvine.data.cells import Cells, with_index
from jaxvine.data.censoring import Censored, read_sides, require_exact_values
from jaxvine.data.frames import Native, UserData
from jaxvine.data.labelled import read_ordered
from jaxvine.data.matching import column_label, row_labels, variable_indices
from jaxvine.data.product_limit import as_bounds, censored_ranks
from jaxvine.data.tables import as_table_like


def average_ranks(column: np.ndarray) -> np.ndarray:
    """Ranks from 1; tied values share the mean of theirs."""
    _, group, sizes = np.unique(column, return_inverse=True, return_counts=True)
    return ranks_of_groups(sizes)[group]


def ranks_of_groups(sizes: np.ndarray) -> np.ndarray:
    """The average rank of each distinct value, given how often each occurs, from the smallest."""
    return np.cumsum(sizes) - (sizes - 1) / 2


def rank_ends(
    x: np.ndarray, weights: np.ndarray, is_atom: np.ndarray | bool, sides: np.ndarray | None = None
) -> np.ndarray:
    """The upper and lower ends, `(2, rows)`, of one column on the scale of its empirical cdf.

    Both are a value's weighted average rank over `n + 1`, unless it `is_atom` and stands for its
    whole step, or is censored. A gap stays NaN, and does not count.
    """
    result, rows = np.full((2, len(x)), np.nan), ~np.isnan(x)
    if not rows.any():
        return result
    is_atom, weights = np.broadcast_to(is_atom, x.shape)[rows], weights[rows] / weights[rows].mean()
    if sides is not None and sides[rows].any():
        result[:, rows] = censored_ranks(x[rows], weights, sides[rows], is_atom)
        return result
    group = np.unique(x[rows], return_inverse=True)[1]
    sizes = np.bincount(group, weights)
    totals = np.cumsum(np.r_[0, sizes])
    ranks = ranks_of_groups(sizes) / (len(group) + 1)
    result[:, rows] = np.where(is_atom, totals[[group + 1, group]] / totals[-1], ranks[group])
    return result


def rank_cells(
    upper: np.ndarray, lower: np.ndarray, weights: np.ndarray, is_tied: np.ndarray | bool = False
) -> np.ndarray:
    """`rank_ends` of a column of points and cells. A point that `is_tied` becomes a cell too."""
    is_wide = upper > lower
    if not is_wide.any() or (bounds := as_bounds(upper, lower)) is None:
        return rank_ends((upper + lower) / 2, weights, is_wide | is_tied)
    x, sides = bounds
    return rank_ends(x, weights, (is_wide | is_tied) & (sides == 0), sides)


def pseudo_observations(
    x: UserData, *, discrete: Iterable[int | str] = (), censored: Censored = None
) -> Native:
    """Each column's average ranks, divided by one more than its number of values.

    `u = rank / (n + 1)` is the empirical cdf, scaled so that no value lies on the border of the
    unit cube, where a copula's density may be infinite. For estimation from such ranks, see
    Min (2018, lecture III).

    Args:
        x: A vector, or a matrix or table with one row per observation. Missing values stay
            missing and are not counted.
        discrete: The columns that hold counts or ordered categories. Each of their values
            stands for its whole step of the empirical cdf. Estimators treat heavily tied values
            so even if their column is not listed.
        censored: For some columns, a flag for each row: 0 if the value is exact, 1 or True if
            it is a lower bound, -1 if an upper bound. Their cdf is Kaplan and Meier's, and a
            bound stands for all of it that lies beyond.

    Returns:
        Float64 values in (0, 1), as the same kind of table, or else as a NumPy array. With
        `discrete` or `censored` columns, an object for `select`, `fit` and a vine's `log_prob`
        that holds the `lower` and `upper` ends of the steps, and can be indexed by rows.

    Examples:
        >>> pseudo_observations([3.0, np.nan, 1.0, 2.0]).tolist()
        [0.75, nan, 0.25, 0.5]
    """
    table, names = read_ordered(x, "x")
    values = np.asarray(table, np.float64)
    if values.ndim not in (1, 2):
        raise ValueError(f"x must be a vector or a matrix; got shape {values.shape}.")
    dim = math.prod(values.shape[1:])
    declared, table = variable_indices(discrete, dim, names, "discrete"), values.reshape(-1, dim)
    sides = read_sides(censored, x, table.shape, names)
    upper, lower = ends = np.empty((2, *table.shape))
    for j, column in enumerate(table.T):
        side = None if sides is None else sides[:, j]
        require_exact_values(column, side, column_label(names, j))
        ends[..., j] = rank_ends(column, np.ones(len(column)), j in declared, side)
    if not declared and sides is None:
        return as_table_like(x, upper.reshape(values.shape))
    has_cells = (j in declared or (sides is not None and sides[:, j].any()) for j in range(dim))
    return with_index(Cells(upper, lower, tuple(map(bool, has_cells)), names, sides), row_labels(x))


def are_ranks(u: np.ndarray) -> bool:
    """Whether the columns of `u` came from ranks, perhaps with rows dropped afterwards.

    Ranks are multiples of one step, so the spacings of sorted values are nearly all a few
    times the smallest common one; a sample from a continuous distribution has no such step.
    """

    def on_a_grid(column: np.ndarray) -> bool:
        column = column[~np.isnan(column)]
        values, sizes = np.unique(column, return_counts=True)
        if np.allclose(values, ranks_of_groups(sizes) / (len(column) + 1), rtol=0, atol=1e-6):
            return True
        spacings = np.diff(values)
        if len(spacings) < 20:
            return False
        step = np.quantile(spacings, 0.25, method="lower")
        # Uniform values that were merely rounded repeat far more often than ranks do.
        repeats = 1 - (len(spacings) + 1) / len(column)
        regular = np.mean(np.abs(spacings / step - 1) < 0.02)
        # Among few of the rows, spacings span many half steps. So do those of rounded decimals.
        halves = 2 * spacings / spacings.min()
        sparse = np.mean(np.abs(halves - halves.round()) < 0.02) > 0.9 and halves.max() < 1000
        decimal = np.allclose(values, values.round(6), rtol=0, atol=1e-12)
        return bool(repeats < 0.2 and (regular > 0.5 or (sparse and not decimal)))

    return sum(map(on_a_grid, u.T)) > u.shape[1] / 2


def with_margins(draws: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The values of each column of `u`, ties and all, in the order of that column of `draws`."""
    result = np.empty(u.shape)
    np.put_along_axis(result, np.argsort(draws, axis=0), np.sort(u, axis=0), 0)
    return result
