"""The margin of a variable with finitely many ordered values."""

from typing import Self

import numpy as np
from jax import Array

from jaxvine.core.module import internal
from jaxvine.data.arrays import is_traced
from jaxvine.data.column import Column
from jaxvine.margins.base import AbstractMargin, Values, array_field
from jaxvine.margins.formulas import Ends
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.masses import rounding_error


def require_partition(
    family: str, names: tuple[str, str], points: Numbers, masses: Numbers
) -> None:
    """Raise unless concrete `points` increase and `masses` are a distribution."""
    if is_traced(points, masses):
        return
    points, masses = np.asarray(points), np.asarray(masses)
    if not (np.isfinite(points).all() and (np.diff(points) > 0).all()):
        raise ValueError(f"{family}: {names[0]} must be finite and increasing.")
    if not ((masses >= 0).all() and abs(masses.sum() - 1) < 1e-5):
        raise ValueError(
            f"{family}: {names[1]} must not be negative, and must sum to 1; "
            f"the smallest is {masses.min():g} and the sum {masses.sum():g}."
        )


def both_sums(masses: Numbers) -> tuple[Numbers, Numbers]:
    """The mass before and after each cut between entries, each to full relative precision."""
    return masses.cumsum()[:-1], masses[::-1].cumsum()[-2::-1]


class Ordinal(AbstractMargin, listed_as="ordinal"):
    """A variable that takes the value `levels[k]` with probability `probabilities[k]`.

    It is estimated by the observed frequencies, and has no `parameters`.

    Args:
        levels: The values, increasing. A single one is a constant.
        probabilities: That of each level; they sum to 1.

    Examples:
        >>> Ordinal([1, 2, 5], [0.2, 0.5, 0.3]).quantile([0.1, 0.6, 0.9]).tolist()
        [1.0, 2.0, 5.0]
    """

    levels: Values = array_field()
    probabilities: Values = array_field()

    discrete = is_frequency_table = True
    _runs_in_numpy = True

    def __check_init__(self) -> None:
        shapes = self.levels.shape, self.probabilities.shape
        if len(shapes[0]) != 1 or shapes[0] != shapes[1] or shapes[0][0] < 1:
            raise ValueError(
                "Ordinal: levels and probabilities must be vectors of one length, 1 or more; "
                f"got shapes {shapes[0]} and {shapes[1]}."
            )
        require_partition("Ordinal", ("levels", "probabilities"), self.levels, self.probabilities)

    def __repr__(self) -> str:
        return f"Ordinal({self.levels.shape[-1]} levels)"

    def support_ends(self) -> Ends:
        return self.levels[0], self.levels[-1]

    def exact_values(self) -> np.ndarray:
        return np.asarray(self.levels)

    def _contains(self, x: Array) -> Array:
        return self.levels[xp.searchsorted(self.levels[:-1], x)] == x

    def _cuts(self) -> Array:
        """The logits of the mass on the first 0, 1, ... levels."""
        below, above = both_sums(self.probabilities)
        return xp.pad(xp.log(below) - xp.log(above), 1, constant_values=(-np.inf, np.inf))

    def _log_density(self, x: Array) -> Array:
        return xp.log(self.probabilities[xp.searchsorted(self.levels[:-1], x)])

    def _logit(self, x: Array) -> Array:
        return self._cuts()[xp.searchsorted(self.levels, x, side="right")]

    def _lower_logit(self, x: Array) -> Array:
        return self._cuts()[xp.searchsorted(self.levels, x)]

    def _value(self, t: Array) -> Array:
        # Without this allowance, rounding could send quantile(cdf(x)) to the next level.
        return self.levels[xp.searchsorted(self._cuts()[1:-1], t - rounding_error(t))]

    def _quantile(self, t: Array) -> Array:
        # The last levels may have no probability, so the quantile at 1 is sought like any other.
        return super()._quantile(xp.minimum(t, 1e4))

    def nonparametric_df(self) -> float:
        return len(self.levels) - 1

    @classmethod
    def from_column(cls, column: Column) -> Self:
        levels, weights, _ = column.frequencies()
        return cls(levels, weights / weights.sum())

    @internal
    def with_levels(self, levels: np.ndarray, rows: int) -> Self:
        """The frequencies of so many rows, with half a row shared among the `levels` they lack."""
        every = np.union1d(levels, self.levels)
        counts = np.zeros(len(every))
        counts[every.searchsorted(self.levels)] = rows * np.asarray(self.probabilities)
        if counts.all():
            return self
        counts[counts == 0] = 0.5 / np.sum(counts == 0)
        return type(self)(every, counts / counts.sum())

    def rebuilt(self, column: Column) -> Self:
        return self.from_column(column.varying() if len(self.levels) > 1 else column)
