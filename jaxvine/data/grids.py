"""The grid to which a column's values were rounded."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

Values = TypeVar("Values", float, np.ndarray, Array)
_MOST_DECIMALS = 10
_USUAL = 0.97
"""The share of the values that makes their number of decimals the usual one."""


class Grid(NamedTuple):
    """The points `origin + k step`."""

    step: float
    origin: float = 0.0

    @property
    def is_whole(self) -> bool:
        """Whether all points are whole numbers."""
        return self.step % 1 == 0 and self.origin % 1 == 0

    def place(self, x: Values) -> Values:
        """The `k` of a value, which need not be whole."""
        return (x - self.origin) / self.step

    def value(self, k: Values) -> Values:
        """The `k`th point. Dividing gives the number that one types: 3 / 10 is 0.3, 3 * 0.1 not."""
        per_unit = round(1 / self.step)
        is_fraction = per_unit > 1 and math.isclose(per_unit * self.step, 1)
        return self.origin + (k / per_unit if is_fraction else k * self.step)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The values, rounded to the grid."""
        return self.value(np.round(self.place(x))) + 0.0


def grid_of(levels: np.ndarray) -> Grid | None:
    """The coarsest decimal grid that holds these distinct values, in double or single precision."""
    with np.errstate(over="ignore"):
        is_single = (levels.astype(np.float32) == levels).all()
    for decimals in range(_MOST_DECIMALS + 1):
        # From 2^52 on, every float64 is a whole number, which then shows nothing.
        if np.abs(levels).max() >= 2**52 / 10**decimals:
            break
        scaled = levels * 10**decimals
        whole, precision = np.round(scaled), np.finfo(np.float32 if is_single else np.float64).eps
        slack = np.minimum(4 * precision * np.abs(scaled), 0.01) if decimals else 0
        is_on_grid = np.abs(scaled - whole) <= slack
        if is_single and decimals and 2 * precision * np.abs(scaled).max() < 1:
            is_on_grid |= (whole / 10**decimals).astype(np.float32) == levels
        if is_on_grid.all():
            whole = whole.astype(np.int64)
            if decimals:
                return Grid(math.gcd(10**decimals, *whole.tolist()) / 10**decimals)
            # A few values can share a divisor by chance; it counts if it is round.
            divisor = math.gcd(*whole.tolist())
            return Grid(float(divisor if len(levels) > 5 or divisor % 5 == 0 else 1))
    return None


def usual_grid(x: np.ndarray) -> Grid | None:
    """The coarsest decimal grid that holds nearly all values; a few may be means of several."""
    for decimals in range(_MOST_DECIMALS + 1):
        is_usual = abs(x - x.round(decimals)) <= np.minimum(1e-7 * abs(x), 1e-3 / 10**decimals)
        if is_usual.mean() >= _USUAL:
            return grid_of(np.unique(x[is_usual].round(decimals)))
    return None
