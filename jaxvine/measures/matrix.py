"""A square matrix whose rows and columns are variables."""

from typing import Any

import jax
import numpy as np

from jaxvine.data.frames import Native
from jaxvine.data.matching import Names
from jaxvine.data.tables import Table
from jaxvine.fitting.summary import Summary, number, report


@jax.tree_util.register_pytree_node_class
class Matrix(Table):
    """A `Table` whose rows have the names of its columns: `matrix["USD", "JPY"]`.

    Args:
        values: The entries, of shape `(dim, dim)`.
        columns: The names of the variables.
        levels: As for `Table`; a measure of dependence has none.
    """

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and key:
            key = (self._by_label(key[0]), *key[1:])
        return super().__getitem__(key)

    def to_pandas(self) -> Native:
        """The matrix as a pandas data frame, with names on both axes.

        Returns:
            A square data frame, whose index and columns are the variables.
        """
        return super().to_pandas().set_axis(list(self.columns))

    def _report(self) -> Summary:
        rows = [
            [name, *(number(value, 3) for value in row)]
            for name, row in zip(self.columns, self.to_numpy(), strict=True)
        ]
        return report("", {}, ["", *self.columns], rows)

    def __repr__(self) -> str:
        return self._report() if isinstance(self.values, np.ndarray) else super().__repr__()

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


Square = Matrix | np.ndarray
"""A measure for each pair of variables."""


def labelled(values: np.ndarray, names: Names) -> Square:
    """`values` as a `Matrix` if the variables have names, and else as they are."""
    return values if names is None else Matrix(values, names)


def symmetric(upper: np.ndarray, dim: int) -> np.ndarray:
    """The matrix with a unit diagonal and these entries above it, row by row."""
    matrix, (rows, columns) = np.eye(dim), np.triu_indices(dim, 1)
    matrix[rows, columns] = matrix[columns, rows] = upper
    return matrix
