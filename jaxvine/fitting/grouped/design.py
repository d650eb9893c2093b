"""The rows of a table, sorted into the cells that the levels of a term make."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxvine.data.observations import Observations
from jaxvine.models.grouped.effects import Term

GAP = -1
"""The code of a missing label."""


class LabelledRows(NamedTuple):
    """The labels of weighted rows.

    Attributes:
        codes: The level of each row, by the label's variable.
        shares: The probability of each level, likewise.
        weights: The weight of each row.
        whole_weights: That of the observation behind it, which several filled rows may share.
    """

    codes: dict[int, np.ndarray]
    shares: dict[int, np.ndarray]
    weights: np.ndarray
    whole_weights: np.ndarray

    @classmethod
    def of(
        cls, data: Observations, codes: dict[int, np.ndarray], shares: dict[int, np.ndarray]
    ) -> "LabelledRows":
        """Those of some data, with weights that sum to Kish's effective number of observations."""
        whole = data.weights
        if data.origins is not None:
            whole = np.bincount(data.origins, data.weights)[data.origins]
        unit = data.weights.sum() / (data.weights @ whole)
        return cls(codes, shares, data.weights * unit, whole * unit)

    def shape(self, term: Term) -> tuple[int, ...]:
        """The numbers of levels of a term's labels."""
        return tuple(len(self.shares[label]) for label in term)

    def cells(self, term: Term) -> np.ndarray:
        """The number of each row's cell, or `GAP` if it lacks one of the labels."""
        codes = np.array([self.codes[label] for label in term])
        flat = np.ravel_multi_index(tuple(codes), self.shape(term), "clip")
        return np.where((codes == GAP).any(0), GAP, flat)


class Design:
    """The cells of one term.

    Attributes:
        sums: A matrix that takes the weighted sum over the rows of each cell.
        totals: The weight in each cell.
        counts: The effective number of observations in each.
    """

    def __init__(self, rows: LabelledRows, term: Term) -> None:
        self.shape, self.cells = rows.shape(term), rows.cells(term)
        known = np.flatnonzero(self.cells != GAP)
        size = math.prod(self.shape), len(self.cells)
        self.sums = csr_array((rows.weights[known], (self.cells[known], known)), size)
        self.totals = self.sums.sum(1)
        self.counts = self.totals**2 / np.maximum(self.sums @ rows.whole_weights, 1e-300)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of `(rows, k)` in each cell; 0 in an empty one."""
        return self.sums @ values / np.maximum(self.totals, 1e-300)[:, None]


def looked_up(table: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The entries of a table `(cells, k)` for some rows; 0 for a `GAP`."""
    return np.vstack([table, np.zeros(table.shape[1])])[cells]
