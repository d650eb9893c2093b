"""Copula data with discrete columns, whose every value stands for an interval."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxvine.data.arrays import is_traced, to_logits
from jaxvine.data.frames import Native, UserData
from jaxvine.data.matching import Names, column_label, matched
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers, host_or_jit
from jaxvine.numerics.masses import between, bounded

RowIndex = int | slice | Sequence[int] | Numbers


class Cells(eqx.Module):
    """Copula data in which some columns are discrete or censored.

    `pseudo_observations` makes them. Each value stands for its *cell* `(lower, upper]`: the whole
    step of the cdf, or all that lies beyond a bound. `data[rows]` takes some of the rows.

    Attributes:
        upper: `F(x)`, with shape `(..., dim)`.
        lower: `F(x-)`, the probability of a smaller value; in a continuous column, `F(x)`.
        discrete: For each column, whether it has cells.
        names: The names of the columns.
        sides: If some values are censored: 1 for a lower bound, -1 for an upper one, else 0.
    """

    upper: Any
    lower: Any
    discrete: tuple[bool, ...] = eqx.field(static=True, converter=tuple)
    names: Names = eqx.field(static=True, default=None)
    sides: np.ndarray | None = None

    index = None
    """The labels of the rows, if they came from pandas. A transformation of JAX drops them."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self.upper.shape

    def __len__(self) -> int:
        return len(self.upper)

    def __getitem__(self, rows: RowIndex) -> "Cells":
        """Some of the rows."""
        if isinstance(rows, tuple | str):
            raise TypeError("Data with discrete columns can be indexed by rows only.")
        sides = None if self.sides is None else self.sides[rows]
        found = Cells(self.upper[rows], self.lower[rows], self.discrete, self.names, sides)
        return with_index(found, None if self.index is None else self.index[rows])

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError("these data have discrete columns, but continuous ones are needed here")

    def matched(self, wanted: Names, argument: str, dim: int | None = None) -> "Cells":
        """The columns that a model takes; see `matching.matched`.

        Args:
            wanted: The model's names, if it has any.
            argument: How messages refer to the data.
            dim: The model's number of variables, if that is known.

        Returns:
            Those columns, in the model's order.
        """
        if self.names is not None and wanted != self.names:
            found, wanted = matched(self.names, wanted, dim, argument)
            if found != list(range(len(self.names))):
                upper, lower = (end[..., np.array(found)] for end in (self.upper, self.lower))
                sides = None if self.sides is None else self.sides[..., found]
                return Cells(upper, lower, tuple(self.discrete[k] for k in found), wanted, sides)
        return Cells(self.upper, self.lower, self.discrete, wanted, self.sides)

    def require_mass(self, argument: str) -> None:
        """Raise if a concrete cell is upside down.

        Args:
            argument: How messages refer to the data.
        """
        if is_traced(self.upper, self.lower):
            return
        if len(faults := np.argwhere(np.asarray(self.lower) > np.asarray(self.upper))):
            column = column_label(self.names, faults[0][-1])
            raise ValueError(f"{argument} has a lower end above the upper one in {column}.")

    def logits(self, dim: int, argument: str) -> Array:
        """The validated logits of the upper and the lower ends.

        Args:
            dim: The number of columns that there must be.
            argument: How messages refer to the data.

        Returns:
            An array of shape `(..., dim, 2)`, with the upper end first.
        """
        upper, lower = (to_logits(x, dim, self.names, argument) for x in (self.upper, self.lower))
        self.require_mass(argument)
        return _ends(upper, lower, np.array(self.discrete))


def with_index(cells: Cells, index: Native | None) -> Cells:
    """Give new cells the labels of their rows."""
    if index is not None:
        object.__setattr__(cells, "index", index)
    return cells


@host_or_jit
def _ends(upper: Array, lower: Array, discrete: Array) -> Array:
    return xp.stack([upper, xp.where(discrete, lower, upper)], -1)


def centres(state: np.ndarray) -> np.ndarray:
    """Logits `(slots, rows)` as they are, and of the middles of cells `(slots, 2, rows)`."""
    if state.ndim == 2:
        return state
    below, above = (np.logaddexp.reduce(-np.logaddexp(0, x), 1) for x in (-state, state))
    return below - above


def points_within(state: np.ndarray) -> np.ndarray:
    """Logits `(slots, rows)` as they are, and of a seeded uniform draw in each of their cells."""
    if state.ndim == 2:
        return state
    upper, lower = bounded(state).swapaxes(0, 1)
    fractions = np.random.default_rng(0).uniform(1e-9, 1, upper.shape)
    return between(lower, upper, np.log(fractions) - np.log(1 - fractions))


def continuous(data: UserData, model: str) -> Native:
    """`data`, unless it holds the cells of discrete variables, which this `model` cannot take."""
    if isinstance(data, Cells):
        raise TypeError(f"A {model} needs continuous data here, not discrete cells.")
    return data
