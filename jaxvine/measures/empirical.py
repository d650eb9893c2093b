"""Counting the rows below a point: the empirical copula, and Kendall's transform."""

from typing import Any, Literal

import numpy as np

from jaxvine.data.arrays import require_unit_interval
from jaxvine.data.tables import read_table
from jaxvine.data.validation import Missing, local_rows
from jaxvine.measures.ranked import ranked

_BLOCK = 4096


def count_below(rows: np.ndarray, points: np.ndarray, *, strict: bool = False) -> np.ndarray:
    """For each point, the number of rows that lie below it in every column.

    The rows below a value in one column are a prefix of that column's order. Held as bits,
    such sets are intersected and counted 64 rows at a time, in blocks of bounded memory.
    """
    side: Literal["left", "right"] = "left" if strict else "right"
    counts = np.zeros(len(points), np.int64)
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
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


def empirical_copula(data: Any, points: Any, *, missing: Missing = "raise") -> np.ndarray:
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
    return (
        count_below(sample.values, values.reshape(-1, dim)).reshape(values.shape[:-1])
        / sample.count
    )
