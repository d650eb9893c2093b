"""A transformation kernel estimator of a copula density, after Geenens et al. (2017).

The normal scores are smoothed with a Gaussian kernel that has their own covariance times
`s^2`, after shrinking them by `sqrt(1 - s^2)`. That keeps their covariance, so smoothing does
not weaken the dependence, and `s = 1` gives the Gaussian copula. Their own estimator is
another: it fits a local likelihood to the scores.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxvine.numerics.masses import normal_scores

_BANDWIDTHS = np.geomspace(0.1, 1.0, 13)
_STEP = 0.1
_AXIS = np.arange(-80, 81) * _STEP
"""Each axis of the lattice on which the whitened scores are binned, in standard deviations."""
_SINKHORN_STEPS = 1000


class _Bins(NamedTuple):
    """Each point's two neighbours on each axis of the lattice, and their weights: `(2, 2, n)`."""

    place: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "_Bins":
        place = np.clip((points - _AXIS[0]) / _STEP, 0, len(_AXIS) - 1.000001)
        low = place.astype(int)
        return cls(np.stack([low, low + 1], 1), np.stack([low + 1 - place, place - low], 1))

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat places of the four lattice points around each point, and their weights."""
        places = self.place[0][:, None] * len(_AXIS) + self.place[1]
        return places.reshape(4, -1), (self.share[0][:, None] * self.share[1]).reshape(4, -1)

    def read(self, surface: np.ndarray) -> np.ndarray:
        """A surface on the lattice, interpolated linearly at the points."""
        places, shares = self.corners()
        return np.sum(surface.ravel()[places] * shares, 0)


def _smooth(
    points: np.ndarray, bins: _Bins, shares: np.ndarray, bandwidth: float
) -> tuple[np.ndarray, np.ndarray]:
    """The density on the lattice, and each point's own contribution to it at that point."""
    kernel = np.exp(-0.5 * np.minimum(((_AXIS[:, None] - _AXIS) / bandwidth) ** 2, 400))
    kernel /= kernel[len(_AXIS) // 2].sum() * _STEP
    centres = _Bins.of(points * np.sqrt(1 - bandwidth**2))
    places, parts = centres.corners()
    counts = np.bincount(places.ravel(), (parts * shares).ravel(), kernel.size)
    links = kernel[bins.place[:, :, None], centres.place[:, None]]
    own = np.einsum("kin,kijn,kjn->kn", bins.share, links, centres.share).prod(0)
    return kernel @ counts.reshape(kernel.shape) @ kernel, own * shares


def smooth_density(
    logits: np.ndarray, weights: np.ndarray, nodes: np.ndarray, bandwidth: float | None
) -> tuple[np.ndarray, float]:
    """The copula density of logits `(2, rows)` on `nodes x nodes`, and its degrees of freedom.

    The `nodes` are probabilities, and the `weights` positive. The `bandwidth` is `s`; by default it
    is the one with the best leave-one-out likelihood.
    """
    scores = normal_scores(logits)
    shares, floor = weights / weights.sum(), 1 / (len(weights) + 1)
    # On the two diagonals the scores are uncorrelated, so the kernel is a product.
    turn = np.array([[1.0, 1.0], [1.0, -1.0]])
    whiten = turn / np.sqrt((turn @ scores) ** 2 @ shares + 1e-6)[:, None]
    points = whiten @ scores
    bins = _Bins.of(points)

    def copula_density(density: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Mixed with one row's worth of independence, so that no outlier is impossible."""
        inside = (np.abs(whiten @ z) < _AXIS[-1]).all(0)
        ratio = 2 * np.pi * np.exp(np.minimum((z * z).sum(0) / 2, 100))
        return floor + (1 - floor) * inside * density * abs(np.linalg.det(whiten)) * ratio

    def held_out(bandwidth: float) -> float:
        """The mean leave-one-out log-likelihood."""
        surface, own = _smooth(points, bins, shares, bandwidth)
        others = np.maximum(bins.read(surface) - own, 0) / np.maximum(1 - shares, 1e-12)
        return float(shares @ np.log(copula_density(others, scores)))

    chosen = max(_BANDWIDTHS, key=held_out) if bandwidth is None else bandwidth
    surface, own = _smooth(points, bins, shares, chosen)
    # The smoother's trace counts r * r bins, of which uniform margins leave (r - 1)^2 free.
    # Keeping the correlation costs the rest of one parameter.
    trace = np.sum(own / bins.read(surface))
    z = np.stack(np.meshgrid(*[ndtri(nodes)] * 2, indexing="ij")).reshape(2, -1)
    density = copula_density(_Bins.of(whiten @ z).read(surface), z)
    return density.reshape(len(nodes), -1), float((np.sqrt(trace) - 1) ** 2 + chosen**2)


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
