"""The tabulated margins that step in where a smooth one misses the data."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxvine.data.column import Column
from jaxvine.data.grids import Grid, usual_grid
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.empirical import Empirical
from jaxvine.margins.heaped import HeapedDensity, Heaps
from jaxvine.margins.kernel import KernelDensity
from jaxvine.margins.rounded import Rounded

CLEAR_GAIN = 3.0
"""What heaps must add to the leave-one-out log-likelihood: a ratio of 20."""
_FINEST_STEP = 100 * float(np.finfo(np.float32).eps)
"""Relative to the values. A narrower heap would be lost in float32."""


def of_points(column: Column) -> Iterator[AbstractMargin]:
    """Ever rougher tables, of which the last follows any data."""
    if len(np.unique(column.x)) > 3:  # two values may be atoms on the bounds
        yield KernelDensity.from_column(column)
    yield _between_quantiles(column)
    yield Empirical.from_column(column)


def _between_quantiles(column: Column) -> AbstractMargin:
    """The empirical margin on `2 sqrt(n)` quantiles, which lie closer together in the tails.

    It needs no bandwidth, so it follows narrow clusters that lie far apart. A gap between values
    that fills most of a piece gets a piece of its own, and so stays nearly empty.
    """
    full = Empirical.from_column(column)
    knots, below = np.asarray(full.knots), np.cumsum(full.masses)[:-1]
    marks = np.sin(np.linspace(0, np.pi / 2, int(2 * np.sqrt(len(column.x))) + 1)) ** 2
    kept = np.unique(below.searchsorted(marks).clip(max=len(knots) - 1))
    wide = np.flatnonzero(np.diff(knots) > np.diff(knots[kept]).repeat(np.diff(kept)) / 2)
    kept = np.unique([*kept, *wide, *(wide + 1)])
    masses, size = np.add.reduceat(full.masses, np.r_[0, kept + 1]), np.array(len(kept), float)
    return full.with_fields(
        knots=knots[kept], masses=masses, tilts=np.zeros(len(kept) - 1), effective_parameters=size
    )


def with_heaps(
    column: Column, fitted: Sequence[AbstractMargin], grid: Grid | None
) -> AbstractMargin | None:
    """The margin with heaps, if they clearly improve a kernel estimate, which may be `fitted`.

    With the `grid` of a discrete column, it is rounded to that.
    """
    found, count = grid or usual_grid(column.x), len(np.unique(column.x))
    if found is None or found.origin or not 3 < count < len(column.x):
        return None
    if found.step < _FINEST_STEP * np.abs(column.x).max():
        return None
    smooth = next((margin for margin in fitted if type(margin) is KernelDensity), None)
    smooth = smooth or KernelDensity.from_column(column)
    if smooth.has_atoms or (heaps := Heaps.of(column, smooth, found.step)).gain < CLEAR_GAIN:
        return None
    heaped = HeapedDensity.around(smooth, column, heaps)
    return heaped if grid is None else Rounded(heaped, *grid)
