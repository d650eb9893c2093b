"""Whether the levels of one label should have vines of their own.

Gaussian copulas stand in for the vines. They are judged by their leave-one-out likelihood, which
has a closed form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.data.cells import points_within
from jaxvine.data.observations import Observations
from jaxvine.fitting.grouped.design import GAP, LabelledRows
from jaxvine.numerics.masses import normal_scores

_MOST_VINES = 4
_FEWEST_ROWS, _ROWS_PER_VARIABLE = 50, 5
"""Of a vine of its own."""
_CLEAR_GAIN, _GAIN_PER_ROW, _STANDARD_ERRORS = 3.0, 0.01, 2.0
"""What a split must gain: in all, for each row, and in its own standard errors, all added up."""


class Split(NamedTuple):
    """A label, or `None`, and the vine of each of its levels."""

    label: int | None = None
    vine_of: tuple[int, ...] = ()


def _vines_of_levels(counts: np.ndarray, fewest: float) -> np.ndarray:
    """The largest levels stand alone, and the others together. The first vine has most rows."""
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    alone = min(int(np.sum(counts >= fewest)), _MOST_VINES - 1)
    vines = np.minimum(ranks, alone - (counts[ranks >= alone].sum() < fewest)).clip(0)
    return np.argsort(np.argsort(-np.bincount(vines, counts), kind="stable"))[vines]


def _unseen(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's normal log density under the covariance of the others, up to a constant."""
    scatter, rest = (z.T * weights) @ z + 1e-6 * np.eye(z.shape[1]), weights.sum() - weights
    distance = np.vecdot(z @ np.linalg.inv(scatter), z)
    kept = np.maximum(1 - weights * distance, 1e-9)
    log_determinant = np.linalg.slogdet(scatter)[1] + np.log(kept) - z.shape[1] * np.log(rest)
    return -(log_determinant + rest * distance / kept) / 2


def best_split(rows: LabelledRows, residuals: Observations, variables: Sequence[int]) -> Split:
    """The label by which the dependence of the `variables` differs most, if clearly enough."""
    if len(variables) < 2:
        return Split()
    is_gap = np.isnan(residuals.values[:, variables])
    scores = np.where(is_gap, 0, normal_scores(points_within(residuals.logits[variables])).T)
    best, margin = Split(), 0.0
    for label, codes in rows.codes.items():
        is_known = (codes != GAP) & (is_gap.mean(1) <= 0.5)
        z, weights = scores[is_known].clip(-6, 6), rows.weights[is_known]
        counts = np.bincount(codes[is_known], weights, len(rows.shares[label]))
        vine_of = _vines_of_levels(counts, max(_FEWEST_ROWS, _ROWS_PER_VARIABLE * len(variables)))
        if not vine_of.any():
            continue
        gains = np.empty(len(z))
        for k in range(vine_of.max() + 1):
            own = vine_of[codes[is_known]] == k
            z[own] /= np.sqrt(np.average(z[own] ** 2, 0, weights[own]) + 1e-9)
            gains[own] = _unseen(z[own], weights[own])
        gains -= _unseen(z, weights)
        error = np.linalg.norm(weights * (gains - np.average(gains, weights=weights)))
        found = (gains - _GAIN_PER_ROW) @ weights - _STANDARD_ERRORS * error - _CLEAR_GAIN
        if found > margin:
            best, margin = Split(label, tuple(vine_of.tolist())), found
    return best
