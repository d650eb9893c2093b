"""Weighted counts of the rows that lie below each row in two columns, in O(n log n)."""

import numpy as np


def sums_below(ranks: np.ndarray, values: np.ndarray, *, strict: bool = True) -> np.ndarray:
    """For each row, the sums of `values`, `(k, rows)`, over the rows with a lower rank.

    Ranks are integers from 0. Unless `strict`, rows of equal rank count too, and so the row itself.
    """
    groups = np.array([np.bincount(ranks, row) for row in values])
    return (np.cumsum(groups, 1) - strict * groups)[:, ranks]


def sums_below_both(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the sums of `values` over the rows whose ranks `x` and `y` are both lower.

    The rows are numbered in the order of `x`, and listed in that of `y`. Each in the upper half
    of the numbers collects those in the lower half that are listed before it; then both halves
    are treated alike. All runs of one length are done at once.
    """
    count, size = len(x), 1 << (len(x) - 1).bit_length()
    # Among ties both orders run against the other column, so that no tie counts as below.
    by_x = np.argsort(x * count - y)
    listed = np.r_[np.argsort(y[by_x] * count - np.arange(count)), np.arange(count, size)]
    carried = np.pad(values[:, by_x], ((0, 0), (0, size - count)))[:, listed]
    sums, half = np.zeros(carried.shape), size // 2
    while half:
        is_upper = (listed & half) > 0
        runs = (carried * ~is_upper).reshape(len(values), -1, 2 * half)
        sums += np.cumsum(runs, -1).reshape(sums.shape) * is_upper
        parted = np.argsort(is_upper, kind="stable")
        listed, carried, sums = listed[parted], carried.take(parted, 1), sums.take(parted, 1)
        half //= 2
    result = np.empty(values.shape)
    result[:, by_x] = sums[:, np.argsort(listed)[:count]]
    return result
