"""The empirical margin."""

from typing import Self

import numpy as np

from jaxvine.data.column import Column
from jaxvine.data.ranks import ranks_of_groups
from jaxvine.margins.piecewise import AbstractPiecewise, tail_scales


class Empirical(AbstractPiecewise, listed_as="empirical"):
    """The empirical cdf, interpolated linearly so that it has an inverse.

    At each observation the cdf is its average rank over `n + 1`, as in `pseudo_observations`.
    Exponential tails, cut off at the bounds, hold the rest; values that lie exactly on a bound
    make an atom there. The density is rough: where it matters, use `KernelDensity`.

    Make one with `margins.fit("empirical", x)`.

    Attributes:
        knots: The ends of the pieces, increasing. Within each piece the log density is linear.
        masses: The probability of the lower tail, of each piece and of the upper tail.
        tilts: By how much the log density rises across each piece.
        bounds: The ends of the support, which may be infinite.
        lower_scale: The length over which the lower tail decays.
        upper_scale: The same for the upper tail.
        effective_parameters: What information criteria charge for the table.
        atoms: Whether a tail may have mass but no length, which puts that mass on the bound.

    Examples:
        >>> from jaxvine import margins
        >>> margin = margins.fit("empirical", [-1.0, 0.0, 4.0]).model
        >>> margin.cdf([-1.0, 2.0, 4.0]).round(3).tolist()
        [0.25, 0.625, 0.75]
    """

    @classmethod
    def from_column(cls, column: Column) -> Self:
        levels, weights, _ = column.frequencies()
        bounds = column.support()
        ranks = ranks_of_groups(weights)
        on_bound = levels[[0, -1]] == bounds
        # An atom keeps all its ties, instead of sharing them with the next piece.
        ranks[0] = weights[0] if on_bound[0] else ranks[0]
        ranks[-1] = len(column.x) + 1 - weights[-1] if on_bound[1] else ranks[-1]
        masses = np.diff(ranks, prepend=0, append=len(column.x) + 1) / (len(column.x) + 1)
        tilts, scales = np.zeros(len(levels) - 1), tail_scales(levels)
        return cls(levels, masses, tilts, bounds, *scales, len(levels), atoms=on_bound.any())

    def rebuilt(self, column: Column) -> Self:
        return self.from_column(self._within(column))
