"""The Gumbel copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.limits import mean_decay
from jaxvine.numerics.logarithm import log
from jaxvine.numerics.logits import (
    from_log_minus_log,
    log_minus_log,
    log_softplus,
    log_softplus_inverse,
    softplus,
    tiny,
)
from jaxvine.numerics.roots import solve_increasing
from jaxvine.pairs.base import AbstractPairCopula, parameter
from jaxvine.pairs.family import Terms


class Gumbel(AbstractPairCopula):
    """The Gumbel copula, `C = exp(-A)` with `A^theta = (-log u1)^theta + (-log u2)^theta`.

    Its tail dependence is 0 below and `2 - 2^(1/theta)` above, and `tau = 1 - 1/theta`.

    See Min (2018, lecture II).

    Args:
        theta: At least 1, which is independence.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise; 90 and 270 make tau negative.

    Examples:
        >>> Gumbel.from_tau(0.5)
        Gumbel(theta=2)
    """

    theta: Array = parameter()

    domains = {"theta": Domain(1.0, np.inf, search=(1.0, 200.0), closed="lower", scale="log1p")}
    is_positive = True
    is_regular = True

    def _norm(self, log_x: Array, log_y: Array) -> Array:
        """`A`, where `x = -log u1` and `y = -log u2`."""
        return jnp.exp(log_x + softplus(self.theta * (log_y - log_x)) / self.theta) + tiny(log_x)

    def _log_minus_log_h(self, norm: Array, gap: Array, log_gap: Array) -> Array:
        """With `gap = log(A / x)`, `-log hfunc1 = A (1 - e^-gap) + (theta - 1) gap`."""
        return log_gap + log(norm * mean_decay(gap) + (self.theta - 1))

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With `x = -log u1` and `y = -log u2`,

            log c = x + y - A - (theta - 1) log(A^2 / (x y)) + log(1 + (theta - 1) / A),
            -log h = (A - x) + (theta - 1) log(A / x).

        `theta log(A / x)` is the softplus of the spread `theta log(y / x)`, so no power overflows.
        """
        theta, log_x, log_y = self.theta, log_minus_log(a), log_minus_log(b)
        norm, spread = self._norm(log_x, log_y), theta * (log_y - log_x)

        def conditional(t: Array) -> Array:
            log_gap = log_softplus(t) - jnp.log(theta)
            return from_log_minus_log(self._log_minus_log_h(norm, softplus(t) / theta, log_gap))

        log_ratios = (softplus(spread) + softplus(-spread)) / theta
        log_factor = log(norm + (theta - 1)) - log(norm)
        log_density = softplus(-a) + softplus(-b) - norm - (theta - 1) * log_ratios + log_factor
        return Terms(log_density, conditional(-spread), conditional(spread))

    def solve_b(self, a: Array, p: Array) -> Array:
        """Solve `h` for the gap `log(A / x)`, which then gives the spread, and so `y`."""
        log_x, target = log_minus_log(a), log_minus_log(p)

        def residual(log_gap: Array) -> Array:
            gap = jnp.exp(log_gap)
            return self._log_minus_log_h(jnp.exp(log_x + gap) + tiny(a), gap, log_gap) - target

        # Either term of -log hfunc1 bounds the gap from above, and the larger is at least half.
        linear = target - log(softplus(-a) + (self.theta - 1) + tiny(a))
        upper = jnp.minimum(linear, log_softplus(target - log_x))
        log_gap = solve_increasing(residual, upper, upper - 1, upper + 0.01)
        spread = log_softplus_inverse(log_gap + jnp.log(self.theta))
        return from_log_minus_log(log_x + spread / self.theta)

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        return jnp.exp(-self._norm(log_minus_log(a), log_minus_log(b)))

    def unrotated_tau(self) -> Array:
        return 1 - 1 / self.theta

    def _tails(self) -> tuple[float, Array]:
        return 0.0, 2 - 2 ** (1 / self.theta)

    @classmethod
    def invert_tau(cls, tau: Array, others: dict[str, Array]) -> Array:
        return 1 / (1 - tau)

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray]:
        return [1 / (1 - tau)]
