"""The Tawn copula."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.limits import log1p_ratio, mean_decay
from jaxvine.numerics.logarithm import log, reciprocal
from jaxvine.numerics.logits import (
    from_log_minus_log,
    log_affine,
    log_minus_log,
    log_softplus,
    probability,
    softplus,
    softplus_pair,
)
from jaxvine.numerics.quadrature import tanh_sinh
from jaxvine.pairs.archimedean import log_power_norm
from jaxvine.pairs.base import AbstractPairCopula, parameter
from jaxvine.pairs.family import Terms

# With smaller weights, the likelihood has spikes: ridges through a few points that line up.
_WEIGHT = Domain(0.0, 1.0, search=(0.1, 1.0), closed="both", scale="logit")


class Tawn(AbstractPairCopula):
    """Tawn's asymmetric extreme-value copula, `C = u1^(1-psi1) u2^(1-psi2) exp(-A)`.

    Here `A^theta = (-psi1 log u1)^theta + (-psi2 log u2)^theta`. With `psi1 = psi2 = 1` it is
    Gumbel's. The tail dependence is 0 below and `psi1 + psi2 - (psi1^theta + psi2^theta)^(1/theta)`
    above. Tau is `1 - 1/theta` times the integral over `p` in (0, 1) of

        1 / (1 + (1/psi1 - 1) p^(1/theta) + (1/psi2 - 1) (1 - p)^(1/theta)).

    The VineCopula manual (BiCopPar2Tau) has the two types in which one weight is 1.

    Args:
        psi1: The weight of the first argument, from 0, which is independence, to 1.
        psi2: The weight of the second.
        theta: At least 1, which is independence.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise; 90 and 270 make tau negative.

    Examples:
        >>> [round(float(x), 3) for x in Tawn(0.3, 1.0, 3.0).log_prob([[0.3, 0.8], [0.8, 0.3]])]
        [-0.073, -0.286]
    """

    psi1: Array = parameter()
    psi2: Array = parameter()
    theta: Array = parameter()

    domains = {
        "psi1": _WEIGHT,
        "psi2": _WEIGHT,
        "theta": Domain(1.0, np.inf, search=(1.0, 200.0), closed="lower", scale="excess"),
    }
    exchangeable = False
    is_positive = True

    def _weights(self) -> tuple[Array, Array]:
        """The two psi, moved off 0 by less than any rounding, so that they have logarithms."""
        nudge = float(jnp.finfo(self.theta.dtype).eps) ** 2
        return self.psi1 + nudge, self.psi2 + nudge

    def _norm(self, log_x: Array | float, log_y: Array | float) -> tuple[Array, Array]:
        """`log_power_norm` of `psi1 x` and `psi2 y`, where `x = -log u1` and `y = -log u2`."""
        psi1, psi2 = self._weights()
        return log_power_norm(self.theta, log(psi1) + log_x, log(psi2) + log_y)

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With `k1 = (theta - 1) log(A / (psi1 x))` and `s1 = 1 - psi1 + psi1 e^-k1`,

            log c = psi1 x + psi2 y - A + log(s1 s2 + (theta - 1) psi1 psi2 e^(-k1 - k2) / A),
            h = s1 C / u1,

        where `k2` and `s2` are the same for `psi2` and `y`.
        """
        theta, (psi1, psi2) = self.theta, self._weights()
        log_x, log_y = log_minus_log(a), log_minus_log(b)
        (log_norm, spread), inverse = self._norm(log_x, log_y), reciprocal(theta)
        norm, exponent = jnp.exp(log_norm), 1 - inverse

        def log_slope(psi: Array, t: Array) -> tuple[Array, Array]:
            """With `k = (theta - 1) log(A / (psi x))`: `k`, and `log(psi + (1 - psi) e^k)`."""
            k = exponent * softplus(t)
            return k, log_affine(psi, 1 - psi, k)

        def conditional(psi: Array, other_psi: Array, log_other: Array, t: Array) -> Array:
            # -log hfunc1 = (A - psi1 x) + (1 - psi2) y - log(1 - z), with z = psi1 (1 - e^-k)
            k, mixture = log_slope(psi, t)
            rate, log_gap = psi * mean_decay(k), log_softplus(t) - log(theta)
            # z is rate * k. The ratio -log(1 - z) / z has two forms, as it is 0/0 at z = 0.
            small = rate * k < 0.5
            near = log1p_ratio(jnp.where(small, -rate * k, 0))
            ratio = jnp.where(small, near, (k - mixture) / jnp.where(small, 1, rate * k))
            log_drop = log_norm + log_gap + log(mean_decay(softplus(t) * inverse))
            own = log_drop + log_affine(1.0, theta - 1, log(rate * ratio) + log_gap - log_drop)
            return from_log_minus_log(own + log_affine(1.0, 1 - other_psi, log_other - own))

        (k1, first), (k2, second) = log_slope(psi1, spread), log_slope(psi2, -spread)
        x, y = softplus(-a), softplus(-b)
        log_density = psi1 * x + psi2 * y - norm + (first - k1) + (second - k2)
        coupling = log(psi1 * psi2) - log_norm - first - second
        return Terms(
            log_density + log_affine(1.0, theta - 1, coupling),
            conditional(psi2, psi1, log_x, -spread),
            conditional(psi1, psi2, log_y, spread),
        )

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        norm = jnp.exp(self._norm(log_minus_log(a), log_minus_log(b))[0])
        return jnp.exp((self.psi1 - 1) * softplus(-a) + (self.psi2 - 1) * softplus(-b) - norm)

    def unrotated_tau(self) -> Array:
        # In p = (psi1 x / A)^theta, the peak of the usual integral over Pickands' function is gone.
        nodes, weights = (jnp.asarray(x, self.theta.dtype) for x in tanh_sinh(129))
        psi1, psi2, theta = (x[..., None] for x in (*self._weights(), self.theta))
        rest, share = (jnp.exp(-depth / theta) for depth in softplus_pair(nodes))
        total = psi2 + psi2 * (1 - psi1) / psi1 * share + (1 - psi2) * rest
        return (1 - 1 / self.theta) * jnp.sum(weights * psi2 / total, -1)

    def _spearman_rho(self) -> Array:
        """`12 int (1 + P(t))^-2 dt - 3` for Pickands' function `P`, on both sides of its bend."""
        nodes, weights = (jnp.asarray(x, self.theta.dtype) for x in tanh_sinh(129))
        psi1, psi2, theta = (x[..., None] for x in (*self._weights(), self.theta))
        depth = softplus(-nodes)

        def side(psi: Array, other: Array) -> Array:
            width = other / (psi + other)
            t = width * jnp.exp(-depth)
            own, rest = psi * t, other * (1 - t)
            ratio = log(psi / (psi + other * probability(-nodes))) - depth
            norm = rest * jnp.exp(softplus(theta * ratio) / theta)
            return jnp.sum(weights * width / (2 - own - rest + norm) ** 2, -1)

        return 12 * (side(psi1, psi2) + side(psi2, psi1)) - 3

    def _tails(self) -> tuple[float, Array]:
        return 0.0, sum(self._weights()) - jnp.exp(self._norm(0.0, 0.0)[0])

    def flipped(self) -> Self:
        return self.with_fields(psi1=self.psi2, psi2=self.psi1, rotation=-self.rotation % 360)

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray | float]:
        psi = 0.3 + 0.7 * tau
        return [psi, psi, 1 + 4 * tau / (1 - tau)]
