"""The ranks from which every empirical measure starts, and counts of the rows below a point."""

from typing import Literal

import numpy as np

from jaxvine.data.arrays import require_unit_interval
from jaxvine.data.cells import Cells
from jaxvine.data.frames import UserData
from jaxvine.data.labelled import read_ordered
from jaxvine.data.matching import Names, aligned
from jaxvine.data.observations import Observations
from jaxvine.data.ranks import rank_ends
from jaxvine.data.tables import read_table
from jaxvine.data.validation import (
    Missing,
    all_rows,
    checked_weights,
    local_rows,
    observe,
    read_points,
)

_ROWS_AT_ONCE = 4096


def ranked(
    data: UserData,
    *,
    dim: int | None = None,
    names: Names = None,
    weights: UserData = None,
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
    for column in u.T:
        column[kept] = rank_ends(column[kept], weight[kept], False)[0]
    # Ties do no harm to ranks.
    return observe(
        u, "data", dim=dim, names=names, weights=weights, missing=missing, minds_ties=False
    )


def count_below(rows: np.ndarray, points: np.ndarray, *, strict: bool = False) -> np.ndarray:
    """For each point, the number of rows that lie below it in every column.

    The rows below a value in one column are a prefix of that column's order. Held as bits,
    such sets are intersected and counted 64 rows at a time, in blocks of bounded memory.
    """
    side: Literal["left", "right"] = "left" if strict else "right"
    counts = np.zeros(len(points), np.int64)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        block = rows[start : start + _ROWS_AT_ONCE]
        common = np.full((len(points), -(-len(block) // 64)), ~np.uint64(0))
        for column, limits in zip(block.T, points.T, strict=True):
            order = np.argsort(column)
            prefixes = np.zeros((len(block) + 1, common.shape[1]), np.uint64)
            bits = np.uint64(1) << (order % 64).astype(np.uint64)
            prefixes[np.arange(1, len(prefixes)), order // 64] = bits
            np.bitwise_or.accumulate(prefixes, out=prefixes)
            common &= prefixes[np.searchsorted(column[order], limits, side)]
        counts += np.bitwise_count(common).sum(1, dtype=np.int64)
    return counts


def kendall_transform(u: np.ndarray) -> np.ndarray:
    """For each row, the share of the others that lie below it; it estimates `C(U)`."""
    return count_below(u, u, strict=True) / (len(u) - 1)


def share_up_to(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The empirical distribution function of `values` at `limits`."""
    return np.searchsorted(np.sort(values), limits, "right") / len(values)


def empirical_copula(data: UserData, points: UserData, *, missing: Missing = "raise") -> np.ndarray:
    """`C_n(u)`, the share of the rows whose pseudo-observations are all at most `u`.

    Args:
        data: One row per observation, on any scale.
        points: Where to evaluate it, with shape `(..., dim)`, in [0, 1].
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        The share at each point, with shape `points.shape[:-1]`.

    Examples:
        >>> empirical_copula([[1, 10], [2, 30], [3, 20], [4, 40]], [[0.5, 0.5], [1, 1]]).tolist()
        [0.25, 1.0]
    """
    sample = ranked(data, missing=missing)
    dim = sample.values.shape[1]
    values = local_rows(read_table(points, "points", wanted=sample.names)[0], "points")
    if values.shape[-1:] != (dim,):
        raise ValueError(f"points must have shape (..., {dim}); got {values.shape}.")
    require_unit_interval(values, sample.names, "points")
    counts = count_below(sample.values, values.reshape(-1, dim))
    return counts.reshape(values.shape[:-1]) / sample.count
