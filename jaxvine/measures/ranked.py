"""Data on any scale, as the ranks from which every empirical measure starts."""

from typing import Any

import numpy as np

from jaxvine.data.cells import Cells
from jaxvine.data.labelled import read_ordered
from jaxvine.data.matching import Names, aligned
from jaxvine.data.observations import Observations
from jaxvine.data.validation import Missing, all_rows, checked_weights, observe, read_points


def ranked(
    data: Any,
    *,
    dim: int | None = None,
    names: Names = None,
    weights: Any = None,
    missing: Missing = "raise",
) -> Observations:
    """Validate `data`, and rank the rows that remain. A row counts as much as its weight."""
    weights = aligned(weights, data, "weights")
    is_cells = isinstance(data, Cells)
    values, names = (
        read_points(data, "data", names)[:2] if is_cells else read_ordered(data, "data", names)
    )
    u = all_rows(values, "data")
    if u.ndim != 2:
        raise ValueError(f"data must have shape (rows, {dim or 'dim'}); got {u.shape}.")
    weight = checked_weights(weights, len(u))
    kept = ~np.isnan(u).any(1) & (weight > 0)
    u[~kept] = np.where(np.isnan(u[~kept]), np.nan, 0.5)
    for column in u.T if kept.any() else ():
        column[kept] = _weighted_ranks(column[kept], weight[kept] / weight[kept].mean())
    # Ties do no harm to ranks.
    return observe(
        u, "data", dim=dim, names=names, weights=weights, missing=missing, minds_ties=False
    )


def _weighted_ranks(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average ranks over `n + 1`, where a row stands for as many as its weight, of mean 1."""
    group = np.unique(column, return_inverse=True)[1]
    mass = np.bincount(group, weights)
    return (np.cumsum(mass) - (mass - 1) / 2)[group] / (len(column) + 1)
