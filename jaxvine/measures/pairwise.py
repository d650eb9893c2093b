"""Rank measures of all pairs of columns: of concordance, and of dependence of any shape."""

import itertools

import numpy as np

from jaxvine.data import kendall
from jaxvine.data.frames import UserData
from jaxvine.data.non_monotone import FEWEST_ROWS, Ranks, chatterjee, hoeffding
from jaxvine.data.observations import Observations
from jaxvine.data.validation import Missing
from jaxvine.measures.empirical import ranked
from jaxvine.measures.matrix import Square, labelled, symmetric


def kendall_tau(data: UserData, *, weights: UserData = None, missing: Missing = "raise") -> Square:
    """The matrix of Kendall's tau-b, in O(n log n) for each pair.

    Tau is the share of concordant pairs of rows less that of discordant ones. Tau-b divides
    by the geometric mean of the shares that are not tied in each column. It estimates
    `4 E[C(U1, U2)] - 1`.

    Args:
        data: One row per observation, on any scale.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        A NumPy array `(dim, dim)` or, if the columns have names, a table that also takes them as
        indices, as in `tau["USD", "JPY"]`.

    Examples:
        >>> float(kendall_tau([[1, 1], [1, 1], [2, 3], [3, 2], [3, 2]])[0, 1])
        0.5
    """
    sample = ranked(data, weights=weights, missing=missing)
    dim = sample.values.shape[1]
    pairs = np.transpose(np.triu_indices(dim, 1))
    tau = kendall.kendall_tau(sample.values.T, pairs, sample.uneven_weights)
    return labelled(symmetric(tau, dim), sample.names)


def spearman_rho(data: UserData, *, weights: UserData = None, missing: Missing = "raise") -> Square:
    """The matrix of Spearman's rho, the correlation of the average ranks.

    It estimates `12 E[U1 U2] - 3`.

    Args:
        data: One row per observation, on any scale.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        A symmetric matrix `(dim, dim)`, which takes names as that of `kendall_tau` does.

    Examples:
        >>> round(float(spearman_rho([[1, 1], [2, 3], [3, 2]])[0, 1]), 6)
        0.5
    """
    sample = ranked(data, weights=weights, missing=missing)
    centred = (sample.values - 0.5) * np.sqrt(sample.weights)[:, None]
    unit = centred / np.linalg.norm(centred, axis=0)
    rho = np.clip(unit.T @ unit, -1, 1)
    np.fill_diagonal(rho, 1)
    return labelled(rho, sample.names)


def blomqvist_beta(
    data: UserData, *, weights: UserData = None, missing: Missing = "raise"
) -> Square:
    """The matrix of Blomqvist's beta, `2 P(both on the same side of the median) - 1`.

    A rank of exactly 1/2 counts as below. It estimates `4 C(1/2, 1/2) - 1`.

    Args:
        data: One row per observation, on any scale.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        A symmetric matrix `(dim, dim)`, which takes names as that of `kendall_tau` does.

    Examples:
        >>> float(blomqvist_beta([[1, 2], [2, 1], [3, 4], [4, 3]])[0, 1])
        1.0
    """
    sample = ranked(data, weights=weights, missing=missing)
    side = np.where(sample.values > 0.5, 1.0, -1.0)
    beta = (side.T * sample.weights) @ side / sample.count
    np.fill_diagonal(beta, 1)
    return labelled(beta, sample.names)


def hoeffding_d(data: UserData, *, weights: UserData = None, missing: Missing = "raise") -> Square:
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
    values = [hoeffding(*pair) for pair in itertools.combinations(column_ranks(sample), 2)]
    return labelled(symmetric(np.array(values), sample.values.shape[1]), sample.names)


def chatterjee_xi(
    data: UserData, *, weights: UserData = None, missing: Missing = "raise"
) -> Square:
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
    columns = column_ranks(sample)
    matrix = np.eye(len(columns))
    for i, j in itertools.permutations(range(len(columns)), 2):
        matrix[i, j] = chatterjee(columns[i], columns[j], int(i > j))[0]
    return labelled(matrix, sample.names)


def column_ranks(sample: Observations) -> list[Ranks]:
    """The ranks of each column, or an error if there are too few rows."""
    columns = [Ranks(column, sample.weights) for column in sample.values.T]
    if not columns[0].is_informative:
        raise ValueError(
            f"data needs at least {FEWEST_ROWS} rows for this measure, or weights that are worth "
            f"as many; got {columns[0].effective_rows:.3g}."
        )
    return columns
