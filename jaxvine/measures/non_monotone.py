"""Measures of all pairs of columns that also see dependence which is not monotone."""

import itertools
from typing import Any

import numpy as np

from jaxvine.data.non_monotone import FEWEST_ROWS, Ranks, chatterjee, hoeffding
from jaxvine.data.observations import Observations
from jaxvine.data.validation import Missing
from jaxvine.measures.matrix import labelled, symmetric
from jaxvine.measures.ranked import ranked


def hoeffding_d(data: Any, *, weights: Any = None, missing: Missing = "raise") -> Any:
    """The matrix of `D = 30 E (F(X, Y) - F1(X) F2(Y))^2` (Hoeffding, 1948), in O(n log n) each.

    It is 0 under independence, and 1 for a monotone function; the estimate is unbiased, and so
    can be negative. With ties it is scaled, as tau-b is, by what each column gives with itself.

    Args:
        data: One row per observation, on any scale.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        A symmetric matrix, like that of `kendall_tau`.

    Examples:
        >>> x = np.linspace(-1, 1.001, 1000)
        >>> round(float(hoeffding_d(np.c_[x, x**2])[0, 1]), 2)
        0.25
    """
    sample = ranked(data, weights=weights, missing=missing)
    values = [hoeffding(*pair) for pair in itertools.combinations(columns_of(sample), 2)]
    return labelled(symmetric(np.array(values), sample.values.shape[1]), sample.names)


def chatterjee_xi(data: Any, *, weights: Any = None, missing: Missing = "raise") -> Any:
    """The matrix of xi (Chatterjee, 2021): entry `[i, j]` is how nearly `j` is a function of `i`.

    With `r` the ranks of `j` in the order of `i`, and no ties, it is
    `1 - 3 sum |r[k + 1] - r[k]| / (n^2 - 1)`: about 0 under independence, and about 1 for any
    function. Ties in `i` are put in a random order, which is the same in every call.

    Args:
        data: One row per observation, on any scale.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        A matrix like that of `kendall_tau`, but not symmetric.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=1000)
        >>> xi = chatterjee_xi(np.c_[x, x**2])
        >>> bool(xi[0, 1] > 0.99 and xi[1, 0] < 0.3)
        True
    """
    sample = ranked(data, weights=weights, missing=missing)
    columns = columns_of(sample)
    matrix = np.eye(len(columns))
    for i, j in itertools.permutations(range(len(columns)), 2):
        matrix[i, j] = chatterjee(columns[i], columns[j], int(i > j))[0]
    return labelled(matrix, sample.names)


def columns_of(sample: Observations) -> list[Ranks]:
    """The ranks of each column, or an error if there are too few rows."""
    columns = [Ranks(column, sample.weights) for column in sample.values.T]
    if not columns[0].is_informative:
        raise ValueError(
            f"data needs at least {FEWEST_ROWS} rows for this measure, or weights that are worth "
            f"as many; got {columns[0].effective_rows:.3g}."
        )
    return columns
