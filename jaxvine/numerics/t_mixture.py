"""A mixture of multivariate t distributions for each row, as a proposal that can adapt.

Rows may differ in dimension: a row uses its first `size` coordinates, and the others stay 0.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, stdtrit

from jaxvine.numerics.masses import log_sum

COMPONENTS = 4
DF = 7.0
_LEAST_SHARE = 0.02


class TMixture(NamedTuple):
    """The density `q(x) = sum_c share_c t(x; mean_c, factor_c factor_c')`.

    Attributes:
        size: The dimension of each row, `(rows,)`.
        shares: `(rows, components)`.
        means: `(rows, components, width)`.
        factors: The Cholesky factors of the scale matrices, `(rows, components, width, width)`.
        inverses: Their inverses.
    """

    size: np.ndarray
    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    inverses: np.ndarray

    @property
    def is_used(self) -> np.ndarray:
        """Which coordinates each row has, `(rows, width)`."""
        return np.arange(self.means.shape[-1]) < self.size[:, None]

    def take(self, rows: np.ndarray) -> "TMixture":
        """The mixtures of some rows."""
        return TMixture(*(field[rows] for field in self))

    def placed(self, standard: np.ndarray) -> np.ndarray:
        """`mean_c + factor_c y` for standard points `y` of shape `(rows, components, n, width)`."""
        return self.means[:, :, None] + (standard * self.is_used[:, None, None]) @ self.factors.mT

    def standardized(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `placed` for every component, at points `(rows, n, width)`."""
        return (points[:, None] - self.means[:, :, None]) @ self.inverses.mT

    def log_components(self, standard: np.ndarray) -> np.ndarray:
        """Each component's log density `(rows, components, n)`, at `standardized` points."""
        size = self.size[:, None, None]
        constant = gammaln((DF + size) / 2) - gammaln(DF / 2) - size / 2 * np.log(DF * np.pi)
        log_volume = np.log(np.diagonal(self.factors, 0, -2, -1)).sum(-1, keepdims=True)
        squares = np.einsum("rcnk,rcnk->rcn", standard, standard)
        return constant - log_volume - (DF + size) / 2 * np.log1p(squares / DF)

    def log_density(self, log_components: np.ndarray) -> np.ndarray:
        """`log q`, with shape `(rows, n)`."""
        return log_sum(log_components + np.log(self.shares)[..., None], 1)

    def responsibilities(self, log_components: np.ndarray) -> np.ndarray:
        """The probability of each component given each point, `(rows, components, n)`."""
        log_parts = log_components + np.log(self.shares)[..., None]
        return np.exp(log_parts - log_sum(log_parts, 1)[:, None])


def _mixture(
    size: np.ndarray, shares: np.ndarray, means: np.ndarray, scales: np.ndarray
) -> TMixture:
    identity = np.eye(means.shape[-1])
    is_used = (np.arange(len(identity)) < size[:, None])[:, None]
    is_inside = is_used[..., None] & is_used[..., None, :]
    factors = np.linalg.cholesky(np.where(is_inside, scales + 1e-12 * identity, identity))
    return TMixture(size, shares, means * is_used, factors, np.linalg.inv(factors))


def around(
    size: np.ndarray, mean: np.ndarray, covariance: np.ndarray, prior: np.ndarray
) -> TMixture:
    """A first proposal, from a normal approximation and the covariance before conditioning.

    Two components share the approximation, so that they can follow a skewed or curved ridge. The
    third is its mirror image, where a t copula has a second mode. The last is wide, and never
    adapts: this defensive component bounds the weights wherever the others fail.
    """
    shift = 0.5 * covariance[..., 0] / np.sqrt(covariance[:, :1, 0])
    half = 0.85 * (covariance - shift[:, :, None] * shift[:, None])
    means = np.stack([mean - shift, mean + shift, -mean, np.zeros_like(mean)], 1)
    scales = np.stack([half, half, 2 * covariance, 2 * prior], 1)
    return _mixture(size, np.tile([0.45, 0.45, 0.05, 0.05], (len(size), 1)), means, scales)


def refitted(
    mixture: TMixture, points: np.ndarray, weights: np.ndarray, log_components: np.ndarray
) -> TMixture:
    """One EM step towards points whose weights sum to 1, as in population Monte Carlo.

    The old means and scales count as so many points as they have entries, so that a few heavy
    weights cannot make a component collapse.
    """
    parts = weights[:, None] * mixture.responsibilities(log_components)
    shares = np.maximum((4 * parts.sum(-1) + mixture.shares) / 5, _LEAST_SHARE)
    counts = parts / (weights**2).sum(-1)[:, None, None]
    counts[:, -1] = 0
    total, size = counts.sum(-1, keepdims=True), mixture.size[:, None, None]
    means = (counts @ points + size * mixture.means) / (total + size)
    centred, entries = points[:, None] - means[:, :, None], (size * (size + 1) / 2)[..., None]
    scatter = (centred * counts[..., None]).mT @ centred
    old_scales = mixture.factors @ mixture.factors.mT
    scales = (scatter + entries * old_scales) / (total[..., None] + entries)
    return _mixture(mixture.size, shares / shares.sum(-1, keepdims=True), means, scales)


@lru_cache(maxsize=64)
def standard_points(count: int, width: int, copy: int) -> np.ndarray:
    """Sobol points `(components, count, width)` of the standard t; each `copy` has its own shift.

    Coordinate `j`, given the earlier ones, is a scaled t with `DF + j` degrees of freedom. So the
    first coordinates are points of a lower dimension, and do not depend on the `width`.
    """
    shifts = np.random.default_rng(copy).integers(2**32, size=(width, COMPONENTS), dtype=np.uint32)
    uniform = ((_sobol(width)[:count] ^ shifts.T[:, None]) + 0.5) / 2**32
    points, squares = np.empty_like(uniform), np.full(uniform.shape[:-1], DF)
    for j in range(width):
        points[..., j] = stdtrit(DF + j, uniform[..., j]) * np.sqrt(squares / (DF + j))
        squares += points[..., j] ** 2
    return points


@lru_cache(maxsize=16)
def _sobol(width: int) -> np.ndarray:
    from scipy.stats import qmc

    return (qmc.Sobol(width, scramble=False).random_base2(12) * 2.0**32).astype(np.uint32)
