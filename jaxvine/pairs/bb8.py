"""The BB8 copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.logarithm import log, reciprocal
from jaxvine.numerics.logits import (
    at_most,
    from_log_minus_log,
    log_affine,
    log_minus_log,
    log_softplus,
    softplus,
)
from jaxvine.pairs.archimedean import AbstractBBCopula, archimedean_tau, log_rise, lowered, raised
from jaxvine.pairs.family import Terms


class BB8(AbstractBBCopula):
    """The Joe-Frank copula, with generator `-log(T(delta u) / T(delta))`.

    With `T(u) = 1 - (1 - u)^theta`,

        C = (1 - S^(1/theta)) / delta,  S = 1 - T(delta u1) T(delta u2) / T(delta).

    Its only tail dependence is `2 - 2^(1/theta)` above, at `delta = 1`. It tends to
    `Frank(theta delta)` as `theta` grows and `delta` shrinks. Tau is `1 + 4 int phi / phi'` for
    the generator `phi`, by quadrature.

    For tau and the tails, see the VineCopula manual (BiCopPar2Tau, BiCopPar2TailDep).

    Args:
        theta: At least 1, which is independence.
        delta: In (0, 1]; 1 gives `Joe(theta)`.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise; 90 and 270 make tau negative.

    Examples:
        >>> round(float(BB8(3.0, 0.8).tau()), 4)
        0.3473
    """

    domains = {
        "theta": Domain(1.0, np.inf, search=(1.0, 400.0), closed="lower", scale="excess"),
        # Below 0.1, data tell only the product of the two, and Frank fits as well.
        "delta": Domain(0.0, 1.0, search=(0.1, 1.0), closed="upper", scale="logit"),
    }

    def _log_remainder(self, depth: Array) -> Array:
        """`log(1 - r^theta)` for `r = (1 - delta) / (1 - delta u)`, given `-log(1 - u)`.

        That is `log((T(delta) - T(delta u)) / (1 - T(delta u)))`, and so `log T(delta)` at `u = 0`.
        """
        inside = self.delta < 1
        s = log(self.delta) - log(jnp.where(inside, 1 - self.delta, 1)) - depth
        remainder = log_rise(log(self.theta) + log_softplus(s))
        # At delta = 1, r^theta vanishes, and so does its derivative unless theta is 1.
        linear = jnp.where(self.theta == 1, (self.delta - 1) * jnp.exp(at_most(depth, 40.0)), 0)
        return jnp.where(inside, remainder, linear)

    def _distorted(self, t: Array) -> tuple[Array, Array, Array]:
        """`log(1 - delta u)`, and the logits of `T(delta u)` and of `T(delta u) / T(delta)`."""
        depth = softplus(t)
        log_odds = log_affine(self.delta, 1 - self.delta, depth)
        alpha = raised(self.theta, t + log(self.delta) - log_odds)
        return log_odds - depth, alpha, alpha - self._log_remainder(depth)

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With `V = T(delta u2) / T(delta)` and the exponent `k = 1 - 1/theta`,

            log c = log(delta / T(delta)) + (theta - 1) log((1 - delta u1) (1 - delta u2))
                    - k log S + log(1 + (theta - 1) / S),
            -log h = -log V + k log(S / (1 - T(delta u1))).

        `S` is computed as the sum `(1 - T(delta u1)) + T(delta u1) (1 - V)`, which cannot cancel.
        """
        theta, exponent = self.theta, 1 - reciprocal(self.theta)
        (log_x, alpha, first), (log_y, beta, second) = self._distorted(a), self._distorted(b)

        def conditional(given: Array, t: Array) -> Array:
            log_depth, log_ratio = log_minus_log(t), log_softplus(given - softplus(t))
            return from_log_minus_log(log_depth + log_affine(1.0, exponent, log_ratio - log_depth))

        # The density needs none of the logits above, which would double the cost of a fit.
        log_total = self._log_remainder(jnp.zeros_like(theta))
        tilt = theta * (log_y - log_x) + self._log_remainder(softplus(b)) - log_total
        log_sum = theta * log_x + log_affine(1.0, 1 - jnp.exp(theta * log_x), tilt)
        log_density = log(self.delta) - log_total
        log_density += (theta - 1) * (log_x + log_y) - exponent * log_sum
        log_density += log_affine(1.0, theta - 1, -log_sum)
        return Terms(log_density, conditional(beta, first), conditional(alpha, second))

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        alpha, second = self._distorted(a)[1], self._distorted(b)[2]
        # The logit of 1 - S, which is the product T(delta u1) V.
        product = alpha - softplus(-second) - softplus(alpha - softplus(second))
        return lowered(self.theta, product) / self.delta

    def unrotated_tau(self) -> Array:
        return archimedean_tau(self, lambda t: log_minus_log(self._distorted(t)[2]))

    def _tails(self) -> tuple[float, Array]:
        return 0.0, jnp.where(self.delta == 1, 2 - 2 ** (1 / self.theta), 0)

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray | float]:
        return [1 + 8 * tau / (1 - tau), 0.5]
