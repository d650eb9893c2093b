"""The Joe copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.limits import mean_decay
from jaxvine.numerics.logarithm import log
from jaxvine.numerics.logits import (
    at_most,
    from_log_minus_log,
    log_add_exp,
    log_minus_log,
    log_softplus,
    log_softplus_inverse,
    negligible,
    probabilities,
    softplus,
    tiny,
)
from jaxvine.numerics.quadrature import tanh_sinh
from jaxvine.numerics.roots import solve_increasing
from jaxvine.pairs.archimedean import lowered, raised
from jaxvine.pairs.base import AbstractPairCopula, parameter
from jaxvine.pairs.family import Terms


class Joe(AbstractPairCopula):
    """The Joe copula, `C = 1 - (A + B - AB)^(1/theta)`, `A = (1-u1)^theta`, `B = (1-u2)^theta`.

    Its tail dependence is 0 below and `2 - 2^(1/theta)` above. With the digamma function `psi`,
    `tau = 1 + 2 (psi(2) - psi(1 + 2/theta)) / (2 - theta)`.

    For tau and the tails, see the VineCopula manual (BiCopPar2Tau, BiCopPar2TailDep).

    Args:
        theta: At least 1, which is independence.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise; 90 and 270 make tau negative.

    Examples:
        >>> round(float(Joe(2.0).tau()), 4)
        0.3551
    """

    theta: Array = parameter()

    domains = {"theta": Domain(1.0, np.inf, search=(1.0, 400.0), closed="lower", scale="log1p")}
    is_positive = True
    is_regular = True

    def _log_minus_log_h(self, log_excess: Array, beta: Array) -> Array:
        """The log of `-log h = (1 - 1/theta) log(1 + B (1 - A) / A) - log(1 - B)`.

        The excess is `B (1 - A) / A`, and `beta` is the logit of `1 - B`.
        """
        # Both terms can be too small to represent, and then scale with their exponents.
        shift = at_most(jnp.where(log_excess > -beta, log_excess, -beta) + negligible(beta), 0.0)
        total = (1 - 1 / self.theta) * softplus(log_excess - shift) + softplus(-beta - shift)
        return shift + log(total + tiny(beta))

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With the sum `S = A + B - AB`,

            log c = (1/theta - 2) log S + (theta - 1) log((1 - u1) (1 - u2)) + log(theta - 1 + S),
            h = (1 - B) (A / S)^(1 - 1/theta).

        Here `x = -log(1 - u1)` and `alpha` is the logit of `1 - A`; `y` and `beta` belong to `u2`.
        """
        theta, x, y = self.theta, softplus(a), softplus(b)
        alpha, beta = raised(self.theta, a), raised(self.theta, b)
        log_sum = softplus(alpha - theta * y) - theta * x
        last = log(theta - 1 + jnp.exp(log_sum) + tiny(a))
        return Terms(
            (1 / theta - 2) * log_sum - (theta - 1) * (x + y) + last,
            from_log_minus_log(self._log_minus_log_h(beta - theta * x, alpha)),
            from_log_minus_log(self._log_minus_log_h(alpha - theta * y, beta)),
        )

    def solve_b(self, a: Array, p: Array) -> Array:
        """Solve `h` for `beta`, and undo the distortion."""
        alpha, target = raised(self.theta, a), log_minus_log(p)
        # Each term of -log hfunc1, taken alone, bounds beta from below.
        weight = jnp.log(1 - 1 / self.theta + float(jnp.finfo(a.dtype).eps))
        start = log_add_exp(p, alpha - log_softplus_inverse(target - weight))
        beta = solve_increasing(
            lambda beta: target - self._log_minus_log_h(alpha - softplus(beta), beta),
            start,
            p - 1,
            softplus(alpha) - target + 1,
        )
        return log_softplus_inverse(log_softplus(beta) - jnp.log(self.theta))

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        alpha, beta = raised(self.theta, a), raised(self.theta, b)
        product = from_log_minus_log(log_add_exp(log_minus_log(alpha), log_minus_log(beta)))
        return lowered(self.theta, product)

    def unrotated_tau(self) -> Array:
        # The usual digamma formula is 0/0 at theta = 2; this is its integral form.
        nodes, weights = (jnp.asarray(x, self.theta.dtype) for x in tanh_sinh(65))
        power, depth = 2 / self.theta, softplus(-nodes)
        t, t_rest = probabilities(nodes)
        integrand = t * depth / t_rest * mean_decay((power[..., None] - 1) * depth)
        return 1 - power * jnp.sum(weights * integrand, -1)

    def _tails(self) -> tuple[float, Array]:
        return 0.0, 2 - 2 ** (1 / self.theta)

    @classmethod
    def invert_tau(cls, tau: Array, others: dict[str, Array]) -> Array:
        start, upper = cls.rough_parameters(tau)[0], 2 / (1 - tau)
        return solve_increasing(lambda x: cls._tau_at(theta=x) - tau, start, 1.0, upper)

    @classmethod
    def rough_parameters(cls, tau: np.ndarray | Array) -> list[np.ndarray | Array]:
        return [1 + 1.5 * tau / (1 - tau)]
