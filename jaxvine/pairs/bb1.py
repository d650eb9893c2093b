"""The BB1 copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.limits import mean_decay
from jaxvine.numerics.logarithm import log, reciprocal
from jaxvine.numerics.logits import (
    from_log_minus_log,
    log_affine,
    log_damped,
    log_softplus,
    softplus,
)
from jaxvine.pairs.archimedean import AbstractBBCopula, log_power_norm
from jaxvine.pairs.clayton import clayton_tail, log_clayton_generator
from jaxvine.pairs.family import Terms


class BB1(AbstractBBCopula):
    """The Clayton-Gumbel copula, Archimedean with generator `(u^-theta - 1)^delta`.

        C = (1 + ((u1^-theta - 1)^delta + (u2^-theta - 1)^delta)^(1/delta))^(-1/theta).

    Its tail dependence is `2^(-1/(theta delta))` below and `2 - 2^(1/delta)` above, and
    `tau = 1 - 2 / (delta (theta + 2))`.

    For tau and the tails, see the VineCopula manual (BiCopPar2Tau, BiCopPar2TailDep).

    Args:
        theta: At least 0, which gives `Gumbel(delta)`.
        delta: At least 1, which gives `Clayton(theta)`.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise; 90 and 270 make tau negative.

    Examples:
        >>> BB1.from_tau(0.75, theta=2.0)
        BB1(theta=2, delta=2)
    """

    domains = {
        "theta": Domain(0.0, np.inf, search=(0.0, 400.0), closed="lower", scale="log1p"),
        "delta": Domain(1.0, np.inf, search=(1.0, 200.0), closed="lower", scale="log1p"),
    }
    is_regular = True

    def _norm(self, a: Array, b: Array) -> tuple[Array, Array]:
        """`log_power_norm` of Clayton's generators `g1` and `g2`, `g = (u^-theta - 1) / theta`."""
        return log_power_norm(self.delta, *(log_clayton_generator(self.theta, t) for t in (a, b)))

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With `x = -log u1`, `y = -log u2` and that norm `A`, `C = (1 + theta A)^(-1/theta)`,

            log c = (1 + theta) (x + y) + (1 + 2 theta) log C - (delta - 1) log(A^2 / (g1 g2))
                    + log(1 + theta delta + (delta - 1) / A),
            -log h = (1 + theta) log(u1 / C) + (delta - 1) log(A / g1).

        In `conditional`, the gap is `log(A / g1)`, the excess `A - g1` and the drop `log(u1 / C)`.
        """
        theta, delta, x, y = self.theta, self.delta, softplus(-a), softplus(-b)
        (log_norm, spread), inverse = self._norm(a, b), reciprocal(delta)

        def conditional(depth: Array, t: Array) -> Array:
            log_gap = log_softplus(t) - log(delta)
            log_excess = log_norm + log_gap + log(mean_decay(softplus(t) * inverse))
            log_drop = log_damped(theta, log_excess - theta * depth)
            total = log_drop + log_affine(1 + theta, delta - 1, log_gap - log_drop)
            return from_log_minus_log(total)

        log_ratios = (softplus(spread) + softplus(-spread)) * inverse
        depth = jnp.exp(log_damped(theta, log_norm))
        log_density = (1 + theta) * (x + y) - (1 + 2 * theta) * depth - (delta - 1) * log_ratios
        log_density += log_affine(1 + theta * delta, delta - 1, -log_norm)
        return Terms(log_density, conditional(y, -spread), conditional(x, spread))

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        return jnp.exp(-jnp.exp(log_damped(self.theta, self._norm(a, b)[0])))

    def unrotated_tau(self) -> Array:
        return 1 - 2 / (self.delta * (self.theta + 2))

    def _tails(self) -> tuple[Array, Array]:
        return clayton_tail(self.theta * self.delta), 2 - 2 ** (1 / self.delta)

    @classmethod
    def invert_tau(cls, tau: Array, others: dict[str, Array]) -> Array:
        if "theta" in others:
            return 2 / ((1 - tau) * (others["theta"] + 2))
        return 2 / ((1 - tau) * others["delta"]) - 2

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray | float]:
        delta = (1 - tau) ** -0.6
        return [2 / ((1 - tau) * delta) - 2, delta]
