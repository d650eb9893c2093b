"""What kind of variable a column of numbers holds, judged from its ties."""

from typing import Literal, NamedTuple, cast

import numpy as np

from jaxvine.data.column import Column
from jaxvine.data.grids import Grid, grid_of
from jaxvine.data.ties import FEWEST_REPEATS, HEAVY_TIES, spikes, tied_share
from jaxvine.fitting.margins.coarseness import COARSE, shares
from jaxvine.margins.inflated import FEWEST_OTHERS

ColumnKind = Literal["continuous", "atoms", "count", "rounded", "binary", "ordered", "unordered"]

_WIDEST_COUNT = 500
"""Whole numbers whose quartiles lie further apart than this are as good as continuous."""


class ColumnType(NamedTuple):
    """A column's kind, the grid of its values if they have one, and the values that are spikes.

    It `is_forced` if coarse ties, and not the user, have imposed it on a named family.
    """

    kind: ColumnKind
    grid: Grid | None = None
    atoms: tuple[float, ...] = ()
    is_forced: bool = False

    @property
    def is_discrete(self) -> bool:
        """Whether every value is an atom."""
        return self.kind not in ("continuous", "atoms")


def recognise(column: Column, stated: str | None) -> ColumnType:
    """Read a column as the kind that is stated, as `"discrete"`, or as whatever it seems."""
    levels, counts = np.unique(column.x, return_counts=True)
    if stated in ("binary", "ordered", "unordered"):
        return ColumnType(cast(ColumnKind, stated))
    if len(levels) == 2 and stated in (None, "discrete", "atoms"):
        return ColumnType("binary")
    grid, atoms = grid_of(levels), spikes(column.x, column.support())
    if stated == "continuous":
        atoms = levels[np.isin(levels, column.bounds or ())]
    if stated is None and grid is None:
        stated = "discrete" if counts.min() >= FEWEST_REPEATS else "atoms"
    elif stated is None and grid is not None:
        others = column.x[~np.isin(column.x, atoms)]
        stated = "discrete" if _is_coarse(others, grid, atoms) else "atoms"
    if stated == "atoms":
        atoms = _with_coarse_ties(column, atoms)
    if stated in ("continuous", "atoms"):
        return ColumnType("atoms" if atoms.size else "continuous", grid, tuple(atoms))
    if grid is None and stated == "discrete":
        return ColumnType("ordered")
    are_counts = grid is not None and grid.is_whole and levels[0] >= 0
    if grid is None or (stated == "count" and not are_counts):
        raise ValueError(
            f"{column.label} is declared {stated!r}, but its values, such as {levels[0]:g} and "
            f"{levels[1]:g}, are not {'0, 1, 2, ...' if stated == 'count' else 'short decimals'}."
        )
    if stated == "count" or (stated == "discrete" and are_counts and grid.step == 1):
        return ColumnType("count", Grid(1.0), tuple(spikes(column.x)))
    return ColumnType("rounded", grid, tuple(spikes(column.x)))


def recognise_ties(column: Column, *, on_grid: bool = True) -> ColumnType:
    """The type in which a continuous family can describe a column with coarse ties.

    It is `"ordered"` if the values are too few for that. Without `on_grid`, it is not `"rounded"`.
    """
    levels, found = np.unique(column.x), recognise(column, None if on_grid else "atoms")
    if found.is_discrete:
        found = recognise(column, "rounded" if found.grid else "ordered")
    if found.kind == "rounded" and (grid := found.grid) is not None:
        # Such ties are evidence enough for any step that the few levels share, such as 2 or 1.3.
        places = np.round(grid.place(levels)).astype(np.int64)
        if (stride := int(np.gcd.reduce(np.diff(places)))) > 1:
            origin = float(grid.value(places[0] % stride))
            found = found._replace(grid=Grid(grid.value(stride), origin))
    fewest = 3 if found.kind == "rounded" else FEWEST_OTHERS
    is_enough = len(levels) - len(found.atoms) >= fewest
    return found._replace(is_forced=True) if is_enough else ColumnType("ordered")


def _with_coarse_ties(column: Column, atoms: np.ndarray) -> np.ndarray:
    """If a value is too frequent among the others for a density, all frequent ones are atoms."""
    if (is_atom := np.isin(column.x, atoms)).all():
        return atoms
    levels, filled = shares(column.take(~is_atom))
    return np.union1d(atoms, levels[filled >= HEAVY_TIES]) if (filled > COARSE).any() else atoms


def _is_coarse(x: np.ndarray, grid: Grid, atoms: np.ndarray) -> bool:
    """Whether values on a grid are too few, or tie too often, to be taken for continuous."""
    if len(x) < FEWEST_REPEATS:
        return True
    is_count = grid.step == 1 and np.ptp(np.quantile(x, [0.25, 0.75])) <= _WIDEST_COUNT
    may_be_zero = x.min() == grid.step and np.sum(x == grid.step) > 1 and 0 not in atoms
    return is_count or may_be_zero or tied_share(x) > HEAVY_TIES
