"""The BB6 copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.limits import mean_decay
from jaxvine.numerics.logarithm import log, reciprocal
from jaxvine.numerics.logits import (
    from_log_minus_log,
    log_affine,
    log_minus_log,
    log_softplus,
    softplus,
)
from jaxvine.pairs.archimedean import AbstractBBCopula, log_power_norm, log_rise, lowered, raised
from jaxvine.pairs.family import Terms
from jaxvine.pairs.joe import Joe


class BB6(AbstractBBCopula):
    """The Joe-Gumbel copula, with generator `(-log(1 - (1 - u)^theta))^delta`.

    With `x = -log(1 - (1 - u1)^theta)`, and `y` likewise from `u2`,

        C = 1 - (1 - exp(-(x^delta + y^delta)^(1/delta)))^(1/theta).

    Its tail dependence is 0 below and `2 - 2^(1/(theta delta))` above. If `t` is the tau of
    `Joe(theta)`, then `tau = 1 - (1 - t) / delta`.

    For tau and the tails, see the VineCopula manual (BiCopPar2Tau, BiCopPar2TailDep).

    Args:
        theta: At least 1, which gives `Gumbel(delta)`.
        delta: At least 1, which gives `Joe(theta)`.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise; 90 and 270 make tau negative.

    Examples:
        >>> round(float(BB6(2.0, 1.5).tau()), 4)
        0.57
    """

    domains = {
        "theta": Domain(1.0, np.inf, search=(1.0, 400.0), closed="lower", scale="log1p"),
        "delta": Domain(1.0, np.inf, search=(1.0, 200.0), closed="lower", scale="log1p"),
    }
    is_regular = True

    def _norm(self, alpha: Array, beta: Array) -> tuple[Array, Array]:
        """`log_power_norm` of `x` and `y`, from the logits of `T(u1)` and `T(u2)`."""
        return log_power_norm(self.delta, log_minus_log(alpha), log_minus_log(beta))

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With that norm `A`, the rest `R = 1 - e^-A` and the exponent `k = 1 - 1/theta`,

            log c = log theta + (theta - 1) log((1 - u1) (1 - u2)) - k log R + x + y - A
                    - (delta - 1) log(A^2 / (x y)) + log(1 + (delta - 1) / A + k e^-A / R),
            -log h = (A - x) + (delta - 1) log(A / x) + k log(R / (1 - e^-x)).

        In `conditional`, the drop is `A - x`, the gap `log(A / x)` and the ratio the last log.
        """
        theta, delta, alpha, beta = self.theta, self.delta, *(raised(self.theta, t) for t in (a, b))
        (log_norm, spread), inverse = self._norm(alpha, beta), reciprocal(delta)
        norm, exponent = jnp.exp(log_norm), 1 - reciprocal(theta)

        def conditional(given: Array, t: Array) -> Array:
            log_gap = log_softplus(t) - log(delta)
            log_drop = log_norm + log_gap + log(mean_decay(softplus(t) * inverse))
            log_ratio = log_softplus(given + log_rise(log_drop))
            weight = (delta - 1) + exponent * jnp.exp(log_ratio - log_gap)
            return from_log_minus_log(log_drop + log_affine(1.0, weight, log_gap - log_drop))

        log_ratios, decay = (softplus(spread) + softplus(-spread)) * inverse, mean_decay(norm)
        log_rest = log_norm + log(decay)
        weight = (delta - 1) * decay + exponent * jnp.exp(-norm)
        log_density = log(theta) - (theta - 1) * (softplus(a) + softplus(b)) - exponent * log_rest
        log_density += softplus(-alpha) + softplus(-beta) - norm - (delta - 1) * log_ratios
        log_density += log_affine(1.0, weight, -log_rest)
        return Terms(log_density, conditional(beta, -spread), conditional(alpha, spread))

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        log_norm = self._norm(raised(self.theta, a), raised(self.theta, b))[0]
        return lowered(self.theta, from_log_minus_log(log_norm))

    def unrotated_tau(self) -> Array:
        return 1 - (1 - Joe._tau_at(theta=self.theta)) / self.delta

    def _tails(self) -> tuple[float, Array]:
        return 0.0, 2 - 2 ** (1 / (self.theta * self.delta))

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray | float]:
        return [1.0, 1 / (1 - tau)]
