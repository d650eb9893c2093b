"""Which ties are too heavy for their values to be taken as points of a continuous variable."""

from collections.abc import Sequence

import numpy as np

from jaxvine.data.matching import Names, column_label

HEAVY_TIES = 0.03
"""The share of tied pairs of rows from which a continuous likelihood is visibly biased."""
FEWEST_REPEATS = 5
"""A value that occurs less often than this is no spike."""
DECLARE_DISCRETE = "Declare it with discrete=[...] in pseudo_observations."
NEEDS_POINTS = (
    "This model needs continuous data. Leave the column out, or fit a vine or a factor copula, "
    "which take it as discrete."
)


def tied_share(values: np.ndarray) -> float:
    """The chance that two rows are equal, less what a short sample may show by luck."""
    sizes = np.unique(values, return_counts=True)[1]
    count = max(2, len(values))
    return float(sizes @ (sizes - 1) / (count * (count - 1)) - 2 / count)


def spikes(values: np.ndarray, bounds: Sequence[float] = ()) -> np.ndarray:
    """The values that occur far more often than their neighbours, and those on a bound."""
    levels, counts = np.unique(values, return_counts=True)
    beside = np.arange(len(levels))[:, None] + np.array([0, 1, 2, 4, 5, 6])
    # The second largest of three on each side, so that one neighbour may be a spike too.
    usual = np.sort(np.pad(counts, 3)[beside])[:, -2]
    # Three times the neighbours' count, after adding one Poisson deviation to that.
    stands_out = counts >= np.where(usual > 1, 3 * (usual + np.sqrt(usual)), FEWEST_REPEATS)
    is_large, is_small = (stands_out & (counts >= HEAVY_TIES / k * len(values)) for k in (1, 3))
    at_an_end = np.isin(levels, levels[[0, -1]]) & stands_out & (is_small | (counts >= 12))
    is_atom = is_large | at_an_end | np.isin(levels, bounds)
    # Once a column has an atom, smaller ones cost nothing more.
    return levels[is_atom | (is_small & is_atom.any())]


def heavily_tied(values: np.ndarray) -> np.ndarray:
    """Which of a column's values stand for a whole step of its cdf.

    Its `spikes` do. All do if there are only two, or if the others tie heavily as well.
    """
    ascending = np.sort(values)
    repeats = np.count_nonzero(ascending[1:] == ascending[:-1])
    if repeats and len(values) - repeats == 2:
        return np.ones(len(values), bool)
    # Most columns have no run of equal values that is long enough, inside or at an end.
    lag, end = max(1, int(HEAVY_TIES * len(values)) - 1), FEWEST_REPEATS - 1
    if repeats < end or not (
        (ascending[lag:] == ascending[:-lag]).any()
        or ascending[0] == ascending[end]
        or ascending[-1] == ascending[-1 - end]
    ):
        return np.zeros(len(values), bool)
    is_spike = np.isin(values, spikes(ascending))
    others = values[~is_spike]
    return is_spike | (len(others) < FEWEST_REPEATS or tied_share(others) > HEAVY_TIES)


def some_rows(values: np.ndarray) -> np.ndarray:
    """At most 10,000 evenly spaced rows, which are enough to show heavy ties."""
    return values[:: 1 + len(values) // 10_001]


def require_light_ties(u: np.ndarray, names: Names, argument: str, advice: str) -> None:
    """Raise if a column's ties would bias a continuous likelihood, as a small spike does not."""
    for j, column in enumerate(some_rows(u).T):
        values = column[~np.isnan(column)]
        if tied_share(values) > HEAVY_TIES:
            most = np.unique(values, return_counts=True)[1].max() / len(values)
            raise ValueError(
                f"{column_label(names, j)} of {argument} has heavy ties: one value fills "
                f"{most:.0%} of it. {advice}"
            )
