"""An order for levels that have none, since a copula can only join what is ordered."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from jaxvine.data.observations import Observations
from jaxvine.data.ranks import pseudo_observations
from jaxvine.selection.grouped.labels import design_of
from jaxvine.selection.grouped.terms import p_value

_LEVEL = 0.01


def best_orders(
    data: Observations, sizes: Mapping[int, int], target: int | None = None
) -> dict[int, np.ndarray]:
    """For each of the unordered columns, its codes in the order that carries most dependence.

    The levels get the scores that the other columns' normal scores predict best: Fisher's first
    discriminant, or the first canonical variate. Other unordered columns count by indicators.
    A column whose levels do not differ significantly is left out, since the best order of many
    levels makes a dependence out of noise.

    Args:
        data: The table, with codes from 0 in those columns. A gap counts as the column's average.
        sizes: The number of levels of each such column.
        target: If given, the one column whose dependence matters.
    """
    x, weights = data.values, data.weights
    root = np.sqrt(weights / weights.sum())[:, None]

    def features(j: int) -> np.ndarray:
        is_gap = np.isnan(x[:, j, None])
        if j not in sizes:
            return np.where(is_gap, 0, ndtri(pseudo_observations(x[:, j]))[:, None])
        indicators = 1.0 * (x[:, j, None] == np.arange(sizes[j]))
        return np.where(is_gap, np.average(indicators, 0, weights * ~is_gap[:, 0]), indicators)

    def whitened(columns: np.ndarray) -> np.ndarray:
        centred = root * (columns - np.average(columns, 0, weights))
        basis, lengths, _ = np.linalg.svd(centred, full_matrices=False)
        return basis[:, lengths > 1e-8 * lengths[0]]

    blocks, orders = [features(j) for j in range(x.shape[1])], {}
    for j in sizes:
        others = [block for k, block in enumerate(blocks) if k != j and target in (None, j, k)]
        if not others or p_value(design_of(data, j), np.hstack(others)) > _LEVEL:
            continue
        scale = np.sqrt((root[:, 0] ** 2) @ blocks[j] + 1e-300)  # the root of each level's share
        means = (root * blocks[j]).T @ whitened(np.hstack(others)) / scale[:, None]
        scores = np.linalg.svd(means, full_matrices=False)[0][:, 0] / scale
        order = np.argsort(scores, kind="stable")
        # A singular vector has no sign, so one of the two directions is fixed.
        orders[j] = order if order[0] < order[-1] else order[::-1]
    return orders
