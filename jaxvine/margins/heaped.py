"""The margin of rounded values that are heaped on favourite numbers."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from jaxvine.core.module import internal
from jaxvine.data.column import Column
from jaxvine.data.grids import usual_grid
from jaxvine.data.ties import FEWEST_REPEATS
from jaxvine.margins.base import Values, array_field
from jaxvine.margins.kernel import KernelDensity
from jaxvine.margins.piecewise import AbstractPiecewise
from jaxvine.numerics.masses import bounded, log_mass

_SHARES = np.arange(20) / 20
"""The shares that heaps may have. The rest keeps new values likely where all rows come in twins."""
_FEWEST_EXPECTED = 0.2
"""If the smooth density expects fewer rows in a typical cell, a heap needs several of them."""


class Heaps(NamedTuple):
    """How the frequencies of the cells of a grid join a smooth density.

    Attributes:
        step: The width of a cell.
        share: The probability that is dealt out by the frequencies.
        discount: What is first taken off each frequency.
        gain: By how much that raises the leave-one-out log-likelihood.
        optimism: By how much the log-likelihood exceeds that.
    """

    step: float
    share: float
    discount: float
    gain: float = 0.0
    optimism: float = 0.0

    @classmethod
    def of(cls, column: Column, smooth: KernelDensity, step: float) -> "Heaps":
        """The share and the discount with the best leave-one-out likelihood."""
        places, frequencies, cell = _cells(column, step)
        expected = _between(smooth, places * step - step / 2, places * step + step / 2)[cell]
        own, rows = column.weights / column.weights.sum(), len(column.x)
        is_coarse = rows * np.median(expected) >= _FEWEST_EXPECTED

        def loglik(share: float, observed: np.ndarray) -> float:
            return column.weights @ np.log1p(share * (observed / expected.clip(1e-300) - 1))

        def with_discount(discount: float) -> "Heaps":
            excess = np.maximum(frequencies - discount, 0)
            if not excess.any():
                return cls(step, 0.0, discount)
            left = np.maximum(excess[cell] - own, 0)
            unseen = left / np.maximum(excess.sum() - excess[cell] + left, own)
            gain, share = max((loglik(share, unseen), share) for share in _SHARES)
            return cls(
                step, share, discount, gain, loglik(share, excess[cell] / excess.sum()) - gain
            )

        discounts = [0, 1] * bool(is_coarse) + [FEWEST_REPEATS - 1]
        return max((with_discount(k / rows) for k in discounts), key=lambda heaps: heaps.gain)


def _cells(column: Column, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places on the grid that have rows, the share of each, and which of them each row has."""
    places, weights, cell = column._replace(x=np.round(column.x / step)).frequencies()
    return places, weights / weights.sum(), cell


def _runs(column: Column, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The borders of about `sqrt(n)` runs of cells, shorter in the tails, and their shares."""
    places, frequencies, _ = _cells(column, step)
    marks = np.sin(np.linspace(0, np.pi / 2, math.isqrt(len(column.x)) + 1)[1:-1]) ** 2
    last = np.unique(np.searchsorted(frequencies.cumsum(), marks).clip(max=len(places) - 2))
    cuts = ((places[last] + places[last + 1]) // 2 + 0.5) * step
    return cuts, np.add.reduceat(frequencies, np.r_[0, last + 1])


def _between(smooth: KernelDensity, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    ends = bounded(smooth.formula_at("_upper_logit", np.stack([high, low])))
    return np.where(ends[0] > ends[1], np.exp(log_mass(*ends)), 0)


class HeapedDensity(AbstractPiecewise, listed_as="heaped"):
    """A kernel density, mixed with the frequencies of the numbers to which the values were rounded.

    With `k` the cell of the grid that holds `x`, and `p_k` the share of the rows in it,

        f(x) = (1 - share) kernel(x) + share c max(p_k - discount, 0) / step,

    where `c` makes the second term a density. Cross-validation chooses `share` and `discount`. Then
    each of about `sqrt(n)` runs of cells is scaled to the share of the rows in it, so that the cdf
    stays close to the ranks. Draws show their heaps once they are rounded, as `sample_table` does.

    Make one with `margins.fit("heaped", x)`.

    Attributes:
        knots: The ends of the pieces, as in a `KernelDensity`.
        masses: The probability of the lower tail, of each piece and of the upper tail.
        tilts: By how much the log density rises across each piece.
        bounds: The ends of the support, which may be infinite.
        lower_scale: The length over which the lower tail decays.
        upper_scale: The same for the upper tail.
        effective_parameters: What information criteria charge for the table.
        atoms: Always false.
        step: The distance between the numbers to which nearly all values were rounded.
        share: The probability in the heaps.
        discount: The share of the rows that a number must exceed to be a heap.

    Examples:
        >>> from jaxvine import margins
        >>> x = np.random.default_rng(0).normal(70, 10, 2000).round()
        >>> x[::2] = 5 * (x[::2] / 5).round()  # every second person reports to the nearest five
        >>> weight = margins.fit("heaped", x).model
        >>> bool(weight.log_prob(70.0) > weight.log_prob(71.0) + 1)
        True
    """

    step: Values = array_field()
    share: Values = array_field()
    discount: Values = array_field()

    @classmethod
    def from_column(cls, column: Column) -> Self:
        if (grid := usual_grid(column.x)) is None:
            raise ValueError(
                f"{column.label} is not rounded to short decimals, so it has no heaps."
            )
        smooth = KernelDensity.from_column(column)
        return cls.around(smooth, column, Heaps.of(column, smooth, grid.step))

    @classmethod
    @internal
    def around(cls, smooth: KernelDensity, column: Column, heaps: Heaps) -> Self:
        """The mixture of a kernel estimate of the column with its heaps."""
        if smooth.has_atoms:
            raise ValueError(f"{column.label} has values on a bound; use the margin 'auto'.")
        places, frequencies, _ = _cells(column, heaps.step)
        excess = np.maximum(frequencies - heaps.discount, 0)
        places, excess = places[excess > 0], excess[excess > 0]
        share = heaps.share if len(places) else 0.0
        low, high = (((places + side) * heaps.step).clip(*smooth.bounds) for side in (-0.5, 0.5))
        cuts, wanted = _runs(column, heaps.step)
        knots = np.unique([*smooth.knots, *low, *high, *cuts])
        middles, widths = knots[:-1] + np.diff(knots) / 2, np.diff(knots)
        density = np.r_[0, excess / excess.sum() / (high - low)][np.searchsorted(low, middles)]
        density *= middles < np.r_[-np.inf, high][np.searchsorted(low, middles)]
        tails = expit([1, -1] * smooth.formula_at("_upper_logit", knots[[0, -1]]))
        masses = (1 - share) * np.r_[tails[0], _between(smooth, knots[:-1], knots[1:]), tails[1]]
        masses[1:-1] += share * density * widths
        run = np.searchsorted(cuts, np.r_[-np.inf, middles, np.inf])
        masses *= (wanted / np.bincount(run, masses))[run]
        tilts = np.where(density > 0, 0, np.diff(smooth.formula_at("_log_prob", knots)))
        size = (1 - share) * max(smooth.nonparametric_df(), len(cuts)) + max(heaps.optimism, 1)
        table = knots, masses / masses.sum(), tilts, smooth.bounds
        return cls(*table, smooth.lower_scale, smooth.upper_scale, size, *heaps[:3])

    def rebuilt(self, column: Column) -> Self:
        heaps = Heaps(float(self.step), float(self.share), float(self.discount))
        found = self.around(KernelDensity.from_column(self._within(column)), column, heaps)
        return found.with_fields(effective_parameters=self.effective_parameters)
