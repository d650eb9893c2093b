"""A transformation kernel estimator of a copula density, after Geenens et al. (2017).

The normal scores are smoothed with a Gaussian kernel that has their own covariance times
`s^2`, after shrinking them by `sqrt(1 - s^2)`. That keeps their covariance, so smoothing does
not weaken the dependence, and `s = 1` gives the Gaussian copula. Their own estimator is
another: it fits a local likelihood to the scores.
"""

import bisect
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxvine.numerics.masses import normal_scores

BANDWIDTHS = np.geomspace(0.1, 1.0, 13).tolist()
_STEP = 0.1
_AXIS = np.arange(-80, 81) * _STEP
"""Each axis of the lattice on which the whitened scores are binned, in standard deviations."""
_SINKHORN_STEPS = 1000


class _Bins(NamedTuple):
    """Points on the lattice.

    Attributes:
        low: The place below each on both axes, `(2, n)`.
        above: How far it lies above that, in steps.
        corners: The flat places of the four lattice points around it, `(4, n)`.
        shares: Their weights.
    """

    low: np.ndarray
    above: np.ndarray
    corners: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "_Bins":
        place = np.clip((points - _AXIS[0]) / _STEP, 0, len(_AXIS) - 1.000001)
        low, width = place.astype(int), len(_AXIS)
        first, second = (np.stack([1 - own, own]) for own in place - low)
        corners = low[0] * width + low[1] + np.array([[0], [1], [width], [width + 1]])
        return cls(low, place - low, corners, (first[:, None] * second).reshape(4, -1))

    def extent(self) -> tuple[slice, ...]:
        """The part of each axis that they touch."""
        return tuple(slice(own.min(), own.max() + 2) for own in self.low)

    def read(self, surface: np.ndarray) -> np.ndarray:
        """A surface on the lattice, interpolated linearly at the points."""
        return np.sum(surface.ravel()[self.corners] * self.shares, 0)

    def links(self, centres: "_Bins", kernel: np.ndarray) -> np.ndarray:
        """What a unit of mass at each of the `centres` adds to the density at its own point."""
        gap, mine, theirs = self.low - centres.low, self.above, centres.above
        further, nearer = mine * (1 - theirs), theirs * (1 - mine)
        level, up, down = (kernel[0, abs(gap + k)] for k in (0, 1, -1))
        return (level + further * (up - level) + nearer * (down - level)).prod(0)


@lru_cache(maxsize=16)
def _kernel(bandwidth: float) -> np.ndarray:
    """What a unit of mass at each point of an axis adds to the density at each other."""
    kernel = np.exp(-0.5 * np.minimum(((_AXIS[:, None] - _AXIS) / bandwidth) ** 2, 400))
    return kernel / (kernel[len(_AXIS) // 2].sum() * _STEP)


class Smoothed(NamedTuple):
    """An estimate at the rows that it was made from.

    Attributes:
        bandwidth: The `s` of the estimate.
        counts: The shrunken scores, binned on the lattice.
        seen: Each row's log density.
        unseen: The same without that row, and without any copies of it.
        size: The degrees of freedom.
    """

    bandwidth: float
    counts: np.ndarray
    seen: np.ndarray
    unseen: np.ndarray
    size: float


class Smoother:
    """The estimator for logits `(2, rows)` with positive weights."""

    def __init__(self, logits: np.ndarray, weights: np.ndarray) -> None:
        scores, self._shares = normal_scores(logits), weights / weights.sum()
        same = np.unique(scores[0] + 1j * scores[1], return_inverse=True)[1]
        self._copies, self._floor = np.bincount(same, self._shares)[same], 1 / (len(weights) + 1)
        # On the two diagonals the scores are uncorrelated, so the kernel is a product.
        turn = np.array([[1.0, 1.0], [1.0, -1.0]])
        self._whiten = turn / np.sqrt((turn @ scores) ** 2 @ self._shares + 1e-6)[:, None]
        self._points = self._whiten @ scores
        self._bins, self._factors = _Bins.of(self._points), self._to_copula(scores)

    def _to_copula(self, z: np.ndarray) -> np.ndarray:
        """What turns the density on the lattice into the copula's, at these scores.

        One row's worth of independence is added to that, so that no outlier is impossible.
        """
        inside = (np.abs(self._whiten @ z) < _AXIS[-1]).all(0)
        ratio = 2 * np.pi * np.exp(np.minimum((z * z).sum(0) / 2, 100))
        return (1 - self._floor) * inside * abs(np.linalg.det(self._whiten)) * ratio

    def at(self, bandwidth: float) -> Smoothed:
        """The estimate with this `s`."""
        bins, kernel = self._bins, _kernel(bandwidth)
        centres = _Bins.of(self._points * np.sqrt(1 - bandwidth**2))
        counts = np.bincount(
            centres.corners.ravel(), (centres.shares * self._shares).ravel(), kernel.size
        )
        counts, surface = counts.reshape(kernel.shape), np.zeros(kernel.shape)
        (rows, columns), used = bins.extent(), centres.extent()
        surface[rows, columns] = kernel[rows, used[0]] @ counts[used] @ kernel[used[1], columns]
        density, own = bins.read(surface), bins.links(centres, kernel)
        others = np.maximum(density - own * self._copies, 0) / np.maximum(1 - self._copies, 1e-12)
        seen, unseen = (np.log(self._floor + x * self._factors) for x in (density, others))
        # The smoother's trace counts r * r bins, of which uniform margins leave (r - 1)^2 free.
        # Keeping the correlation costs the rest of one parameter.
        size = (np.sqrt(self._shares @ (own / density)) - 1) ** 2 + bandwidth**2
        return Smoothed(bandwidth, counts, seen, unseen, float(size))

    def best(self, bandwidths: Iterable[float] = BANDWIDTHS) -> Smoothed:
        """The estimate with the best leave-one-out likelihood."""
        return max(map(self.at, bandwidths), key=lambda found: self._shares @ found.unseen)

    def of_size(self, size: float) -> Smoothed:
        """The roughest estimate that has about these degrees of freedom, or fewer."""
        place = bisect.bisect(BANDWIDTHS, -1.1 * size, key=lambda own: -self.at(own).size)
        return self.at(BANDWIDTHS[min(place, len(BANDWIDTHS) - 1)])

    def density(self, found: Smoothed, nodes: np.ndarray) -> np.ndarray:
        """The copula density on `nodes x nodes`, which are probabilities."""
        kernel = _kernel(found.bandwidth)
        z = np.stack(np.meshgrid(*[ndtri(nodes)] * 2, indexing="ij")).reshape(2, -1)
        density = _Bins.of(self._whiten @ z).read(kernel @ found.counts @ kernel)
        return (self._floor + density * self._to_copula(z)).reshape(len(nodes), -1)


def with_uniform_margins(grid: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Rescale a positive `grid` so that `grid @ masses` and `masses @ grid` are 1 throughout.

    Sinkhorn's iteration comes close (see Altschuler et al., 2017); a term of rank one then
    supplies what is still missing.
    """
    by_row, by_column, columns = grid * masses, grid.T * masses, np.ones(len(masses))
    for _ in range(_SINKHORN_STEPS):
        rows = 1 / (by_row @ columns)
        columns, previous = 1 / (by_column @ rows), columns
        if np.abs(columns / previous - 1).max() < 1e-13:
            break
    grid = rows[:, None] * grid * columns
    grid /= (1 + 1e-14) * (grid @ masses).max()
    row_deficits, column_deficits = 1 - grid @ masses, 1 - masses @ grid
    return grid + np.outer(row_deficits, column_deficits) / (column_deficits @ masses)
