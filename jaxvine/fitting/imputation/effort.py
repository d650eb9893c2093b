"""How much work stochastic EM needs for some data."""

import numpy as np
from scipy.special import ndtr

from jaxvine.data.observations import Observations
from jaxvine.data.ranks import pseudo_observations
from jaxvine.fitting.margins.coarseness import coarse_tie

_DRAWS, _DRAWN_ROWS = 4, 20_000
"""Each iteration has this many draws of a row; fewer, if they would make more than so many rows."""
_COSTLY_ROWS = 500
_FEW_ROWS = 0.05
"""If no greater share of the rows is incomplete, a few iterations reach the estimate.

Each shrinks the error by the share of the information that is missing. That is about a quarter
even if those rows are all of one tail.
"""
_LEVEL = 0.05


def incomplete_rows(data: Observations) -> np.ndarray:
    """Which rows have a gap or a bound."""
    found = np.zeros(len(data.weights), bool)
    for flags in data.gaps, data.sides:
        found |= flags is not None and flags.any(1)
    return found


def is_nearly_complete(data: Observations) -> bool:
    """Whether few rows are incomplete."""
    return np.average(incomplete_rows(data), weights=data.weights) <= _FEW_ROWS


def is_costly(data: Observations) -> bool:
    """Whether many rows have gaps, and ties make the density slow."""
    if data.gaps is None or data.gaps.any(1).sum() < _COSTLY_ROWS:
        return False
    return data.cells is not None or any(map(coarse_tie, data.columns))


def draws_per_iteration(data: Observations) -> int:
    """How often each iteration fills an incomplete row."""
    if is_costly(data):
        return 1
    return int(np.clip(_DRAWN_ROWS // incomplete_rows(data).sum(), 1, _DRAWS))


def settles_quickly(data: Observations) -> bool:
    """Whether one start and a few iterations serve, as the pairwise fit is already close."""
    if is_nearly_complete(data):
        return True
    return is_costly(data) and data.sides is None and _gaps_look_random(data)


def _gaps_look_random(data: Observations) -> bool:
    """Whether no column's gaps correlate with the ranks of another, or with their squares."""
    ranks, is_gap = pseudo_observations(data.values) - 0.5, np.isnan(data.values)
    features = np.hstack([ranks, ranks**2])
    features = np.nan_to_num(features - np.nanmean(features, 0))
    gaps = (is_gap - is_gap.mean(0))[:, is_gap.any(0)]
    scores = gaps.T @ features / np.sqrt(gaps.T**2 @ features**2 + 1e-12)
    return 2 * ndtr(-np.abs(scores).max()) * scores.size > _LEVEL
