"""The BB7 copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.logarithm import log, reciprocal
from jaxvine.numerics.logits import (
    from_log_minus_log,
    log_add_exp,
    log_affine,
    log_damped,
    log_softplus,
    softplus,
)
from jaxvine.pairs.archimedean import AbstractBBCopula, archimedean_tau, log_rise, lowered, raised
from jaxvine.pairs.clayton import clayton_tail, log_clayton_generator
from jaxvine.pairs.family import Terms


class BB7(AbstractBBCopula):
    """The Joe-Clayton copula, with generator `(1 - (1 - u)^theta)^-delta - 1`.

    With `U = 1 - (1 - u1)^theta`, and `V` likewise from `u2`,

        C = 1 - (1 - W)^(1/theta),  W = (U^-delta + V^-delta - 1)^(-1/delta).

    Each parameter sets one tail: the dependence is `2^(-1/delta)` below and
    `2 - 2^(1/theta)` above. Tau is `1 + 4 int phi / phi'` for the generator `phi`, by quadrature.

    For tau and the tails, see the VineCopula manual (BiCopPar2Tau, BiCopPar2TailDep).

    Args:
        theta: At least 1, which gives `Clayton(delta)`.
        delta: At least 0, which gives `Joe(theta)`.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise; 90 and 270 make tau negative.

    Examples:
        >>> [round(float(tail), 4) for tail in BB7(2.0, 1.0).tail_dependence()]
        [0.5, 0.5858]
    """

    domains = {
        "theta": Domain(1.0, np.inf, search=(1.0, 400.0), closed="lower", scale="log1p"),
        "delta": Domain(0.0, np.inf, search=(0.0, 400.0), closed="lower", scale="log1p"),
    }
    is_regular = True

    def _log_generator(self, t: Array) -> Array:
        """`log((T(u)^-delta - 1) / delta)`, for the logit `t` of `u`."""
        return log_clayton_generator(self.delta, raised(self.theta, t))

    def _log_depth(self, a: Array, b: Array) -> Array:
        """`log(-log W)`; `W` is Clayton's copula at `U = T(u1)` and `V = T(u2)`."""
        return log_damped(self.delta, log_add_exp(self._log_generator(a), self._log_generator(b)))

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With the exponent `k = 1 - 1/theta`,

            log c = log theta + (theta - 1) log((1 - u1) (1 - u2)) - k log(1 - W)
                    - (1 + delta) log(U V) + (1 + 2 delta) log W + log(1 + delta + k W / (1 - W)),
            -log h = (1 + delta) log(U / W) + k log((1 - W) / (1 - U)).

        In `conditional`, the drop and the ratio are these last two logarithms.
        """
        theta, delta, alpha, beta = self.theta, self.delta, *(raised(self.theta, t) for t in (a, b))
        exponent = 1 - reciprocal(theta)

        def conditional(given: Array, t: Array) -> Array:
            log_drop = log_damped(delta, self._log_generator(t) - delta * softplus(-given))
            log_ratio = log_softplus(given + log_rise(log_drop))
            total = log_drop + log_affine(1 + delta, exponent, log_ratio - log_drop)
            return from_log_minus_log(total)

        log_depth = self._log_depth(a, b)
        depth, log_rest = jnp.exp(log_depth), log_rise(log_depth)
        log_density = log(theta) - (theta - 1) * (softplus(a) + softplus(b)) - exponent * log_rest
        log_density += (1 + delta) * (softplus(-alpha) + softplus(-beta)) - (1 + 2 * delta) * depth
        log_density += log_affine(1 + delta, exponent, -depth - log_rest)
        return Terms(log_density, conditional(beta, a), conditional(alpha, b))

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        return lowered(self.theta, from_log_minus_log(self._log_depth(a, b)))

    def unrotated_tau(self) -> Array:
        return archimedean_tau(self, self._log_generator)

    def _tails(self) -> tuple[Array, Array]:
        return clayton_tail(self.delta), 2 - 2 ** (1 / self.theta)

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray | float]:
        return [1 + 0.9 * tau / (1 - tau), tau / (1 - tau)]
