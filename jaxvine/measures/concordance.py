"""Rank correlations of all pairs of columns."""

from typing import Any

import numpy as np

from jaxvine.data import kendall
from jaxvine.data.validation import Missing
from jaxvine.measures.matrix import labelled, symmetric
from jaxvine.measures.ranked import ranked


def kendall_tau(data: Any, *, weights: Any = None, missing: Missing = "raise") -> Any:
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


def spearman_rho(data: Any, *, weights: Any = None, missing: Missing = "raise") -> Any:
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


def blomqvist_beta(data: Any, *, weights: Any = None, missing: Missing = "raise") -> Any:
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
