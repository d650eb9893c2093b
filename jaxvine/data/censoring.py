"""Values that are only bounds: policy limits, detection limits, survival times.

The `side` of a value is 0 if it is exact, 1 if the truth is at least the value (right censoring),
and -1 if it is at most the value. To a copula such a value is a cell, as a discrete one is.
"""

from collections.abc import Mapping
from typing import TypeVar

import equinox as eqx
import numpy as np

from jaxvine.data.arrays import is_traced
from jaxvine.data.cells import Cells, RowIndex
from jaxvine.data.frames import Native, UserData
from jaxvine.data.matching import Names, aligned, column_label, variable_indices
from jaxvine.data.tables import read_table
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers

Values = TypeVar("Values", bound=Numbers)
Censored = Mapping[int | str, Native] | None


def _read_flags(flags: UserData, data: object, rows: tuple[int, ...], label: str) -> np.ndarray:
    """The validated sides of one column of `data`, whose rows have the shape `rows`."""
    flags = aligned(flags, data, label)
    if np.shape(flags) != rows:
        count = f"{rows[0]} in all" if len(rows) == 1 else f"with shape {rows}"
        raise ValueError(
            f"{label} must have one flag for each row, {count}; got shape {np.shape(flags)}."
        )
    if is_traced(flags):
        raise TypeError(f"{label} is traced, but must be concrete; close over it.")
    side = np.asarray(read_table(flags, label)[0], np.float64)
    if len(faults := np.flatnonzero(~np.isin(side, (-1, 0, 1)))):
        raise ValueError(
            f"{label} must hold 0 (exact), 1 or True (a lower bound) or -1 (an upper bound); row "
            f"{faults[0]} has {side.flat[faults[0]]:g}."
        )
    return side.astype(np.int8)


def read_sides(
    censored: Censored, data: object, shape: tuple[int, ...], names: Names
) -> np.ndarray | None:
    """The argument `censored` as an array of the data's `shape`; `None` if all values are exact."""
    if censored is None:
        return None
    if not isinstance(censored, Mapping):
        raise TypeError(
            "censored must be a dict from columns to their flags, such as "
            f"{{'loss': table['at_limit']}}; got {type(censored).__name__}."
        )
    sides = np.zeros(shape, np.int8)
    columns = variable_indices(censored, shape[-1], names, "censored")
    for j, (name, flags) in zip(columns, censored.items(), strict=True):
        sides[..., j] = _read_flags(flags, data, shape[:-1], f"censored[{name!r}]")
    return sides if sides.any() else None


def sides_of_variable(censored: object, data: object, shape: tuple[int, ...]) -> np.ndarray | None:
    """`read_sides` for a single variable, whose flags need no dict around them."""
    if isinstance(censored, Mapping):
        if len(censored) > 1:
            raise ValueError(f"censored names {list(censored)}, but there is only one variable.")
        censored = next(iter(censored.values()), None)
    sides = None if censored is None else _read_flags(censored, data, shape, "censored")
    return sides if sides is not None and sides.any() else None


def require_exact_values(x: np.ndarray, sides: np.ndarray | None, label: str) -> None:
    """Raise unless a censored column has two different values that are exact."""
    if sides is not None and sides.any() and len(np.unique(x[(sides == 0) & ~np.isnan(x)])) < 2:
        raise ValueError(
            f"{label} has fewer than 2 distinct exact values, too few to estimate its "
            "distribution. In censored, 0 or False marks an exact value, and 1 or True a bound."
        )


class CensoredPoints(eqx.Module):
    """Points on the scale of the data, their `sides`, and which `columns` have any bound."""

    x: Numbers
    sides: np.ndarray
    columns: tuple[bool, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: RowIndex) -> "CensoredPoints":
        return CensoredPoints(self.x[rows], self.sides[rows], self.columns)


def with_sides(x: Values, sides: np.ndarray | None, dim: int) -> Values | CensoredPoints:
    """`x` as it is, or with its `sides` if there are any."""
    if sides is None:
        return x
    return CensoredPoints(x, sides, tuple(bool(own.any()) for own in sides.reshape(-1, dim).T))


def censor(u: UserData, censored: Censored, names: Names, dim: int | None, argument: str) -> Native:
    """The copula data `u` as they came, or as cells if some of their values are `censored`."""
    if censored is None:
        return u
    if isinstance(u, Cells):
        cells = u.matched(names, argument, dim) if names else u
    else:
        values, names = read_table(u, argument, names, dim)
        cells = Cells(values, values, (False,) * values.shape[-1], names)
    sides = read_sides(censored, u, cells.shape, cells.names)
    return u if sides is None else with_bounds(cells, sides, argument)


def with_bounds(cells: Cells, sides: np.ndarray, argument: str) -> Cells:
    """Cells in which a lower bound has become `(u, 1)`, and an upper one `(0, u)`."""
    is_discrete = np.broadcast_to(cells.discrete, sides.shape)
    lower = xp.where(is_discrete, cells.lower, cells.upper, like=cells.upper)
    is_known = ~xp.isnan(lower)
    upper = xp.where((sides > 0) & is_known, 1, cells.upper)
    lower = xp.where((sides < 0) & is_known, 0, lower)
    if not is_traced(upper) and len(faults := np.argwhere((upper == lower) & (sides != 0))):
        column = column_label(cells.names, faults[0][-1])
        raise ValueError(f"A censored value in {column} of {argument} leaves no room beyond it.")
    discrete = (is_discrete | (sides != 0)).reshape(-1, sides.shape[-1]).any(0).tolist()
    sides = sides if cells.sides is None else np.where(sides != 0, sides, cells.sides)
    return Cells(upper, lower, discrete, cells.names, sides)
