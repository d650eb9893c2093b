"""Dependence in the corners of the data."""

from typing import NamedTuple

import numpy as np

from jaxvine.data import kendall
from jaxvine.data.frames import UserData
from jaxvine.data.matching import column_label
from jaxvine.data.observations import Observations
from jaxvine.data.validation import Missing
from jaxvine.measures.empirical import ranked
from jaxvine.measures.matrix import Square, labelled, symmetric
from jaxvine.reporting import warn


class Tails(NamedTuple):
    """A matrix for small values of both variables, `lower`, and one for large ones, `upper`."""

    lower: Square
    upper: Square


def tail_dependence(
    data: UserData, *, threshold: float = 0.05, weights: UserData = None, missing: Missing = "raise"
) -> Tails:
    """The matrices of `P(U2 <= q | U1 <= q)` and `P(U2 >= 1 - q | U1 >= 1 - q)` at `q = threshold`.

    They tend to the tail dependence coefficients as `q` goes to 0. At a finite `q` independence
    gives `q`, and a Gaussian copula may give much more, so compare them with `implied` ones. If
    ties make two tails unequal, their geometric mean is the denominator.

    Args:
        data: One row per observation, on any scale.
        threshold: The share of the rows in a tail, at most 1/2.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        The symmetric matrices `lower` and `upper`, each like that of `kendall_tau`.

    Examples:
        >>> lower, upper = tail_dependence([[1, 1], [2, 2], [3, 4], [4, 3]], threshold=0.25)
        >>> float(lower[0, 1]), float(upper[0, 1])
        (1.0, 0.0)
    """
    sample = ranked(data, weights=weights, missing=missing)

    def matrix(inside: np.ndarray) -> Square:
        if len(faults := np.flatnonzero(~inside.any(0))):
            label = column_label(sample.names, faults[0])
            raise ValueError(f"threshold={threshold} leaves no row in a tail of {label}; raise it.")
        joint = (inside.T * sample.weights) @ inside
        return labelled(joint / np.sqrt(np.outer(*[np.diag(joint)] * 2)), sample.names)

    return Tails(*map(matrix, _in_tails(sample, threshold)))


def exceedance_tau(
    data: UserData, *, threshold: float = 0.2, weights: UserData = None, missing: Missing = "raise"
) -> Tails:
    """The matrices of Kendall's tau among the rows where both variables lie in a tail.

    This measure is used by Dissmann et al. (2013, appendix).

    Args:
        data: One row per observation, on any scale.
        threshold: The share of the rows in a tail of each variable, at most 1/2.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        The symmetric matrices `lower` and `upper`. An entry is NaN, with a warning, if its corner
        has fewer than two rows.

    Examples:
        >>> rows = [[1, 1], [2, 2], [3, 4], [4, 3]]
        >>> [float(matrix[0, 1]) for matrix in exceedance_tau(rows, threshold=0.5)]
        [1.0, -1.0]
    """
    sample = ranked(data, weights=weights, missing=missing)
    dim, weight = sample.values.shape[1], sample.uneven_weights
    pairs = np.transpose(np.triu_indices(dim, 1))

    def tau(inside: np.ndarray, pair: np.ndarray) -> float:
        rows = np.flatnonzero(inside[:, pair].all(1))
        if len(rows) < 2:
            return np.nan
        corner, mass = sample.values[np.ix_(rows, pair)].T, None if weight is None else weight[rows]
        return kendall.kendall_tau(corner, np.array([[0, 1]]), mass)[0]

    found = np.array([[tau(side, pair) for pair in pairs] for side in _in_tails(sample, threshold)])
    empty = pairs[np.isnan(found).any(0)]
    if len(empty):
        first, second = (column_label(sample.names, column) for column in empty[0])
        warn(
            f"{len(empty)} pair(s), first {first} with {second}, have fewer than two rows in a "
            f"corner at threshold={threshold}, and so no exceedance tau there."
        )
    return Tails(*(labelled(symmetric(side, dim), sample.names) for side in found))


def _in_tails(sample: Observations, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    if not 0 < threshold <= 0.5:
        raise ValueError(f"threshold must lie in (0, 0.5], such as 0.05; got {threshold!r}.")
    # Rounding must not put a rank on the threshold in one tail and leave its mirror image out.
    reach = threshold + 1e-12
    return sample.values <= reach, 1 - sample.values <= reach
