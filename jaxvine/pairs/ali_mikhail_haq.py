"""The Ali-Mikhail-Haq copula."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.logarithm import log, reciprocal
from jaxvine.numerics.logits import at_least, at_most, probabilities, probability, tiny
from jaxvine.numerics.quadrature import tanh_sinh
from jaxvine.pairs.base import AbstractPairCopula, parameter
from jaxvine.pairs.family import Terms


class AliMikhailHaq(AbstractPairCopula):
    """The Ali-Mikhail-Haq copula, `C = u1 u2 / (1 - theta (1 - u1) (1 - u2))`.

    It models weak dependence, as tau runs from -0.1817 to 1/3:

        tau = 1 - 2 (theta + (1 - theta)^2 log(1 - theta)) / (3 theta^2).

    Its only tail dependence is 1/2 in the lower tail, at `theta = 1`.

    For `theta` in [0, 1), see Min (2018, lecture II).

    Args:
        theta: From -1 to 1; 0 is independence, and 1 is `Clayton(1)`.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise.

    Examples:
        >>> round(float(AliMikhailHaq(1.0).tau()), 4)
        0.3333
    """

    theta: Array = parameter()

    domains = {"theta": Domain(-1.0, 1.0, search=(-1.0, 1.0), closed="both")}
    is_regular = True

    def _slices(self, a: Array) -> tuple[Array, Array]:
        """`L(u) = 1 - theta (1 - u)` and `H(u) = 1 - theta + 2 theta u`, the density at `(u, 1)`.

        Both are written as sums of positive terms, so that nothing cancels at `theta = 1` or -1.
        """
        u, u_rest = probabilities(a)
        shared = (1 - self.theta) * u_rest + tiny(a)
        return shared + u, shared + (1 + self.theta) * u

    def _denominator(self, a: Array, b: Array) -> Array:
        """`D = 1 - theta (1 - u1) (1 - u2)`, as `u2 + (1 - u2) L(u1)`."""
        v, v_rest = probabilities(b)
        return v + v_rest * self._slices(a)[0]

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With `L`, `H` and `D` as above, the density and the odds of `h` are

            c = ((1 - u2) (1 - theta) L(u1) + u2 H(u1)) / D^3,
            h / (1 - h) = u2 L(u2) / ((1 - u2) ((1 - u2) L(u1)^2 + u2 H(u1))).

        No term in them is negative.
        """

        def conditional(given: Array, t: Array) -> Array:
            (low, high), (v, v_rest) = self._slices(given), probabilities(t)
            return t + log(self._slices(t)[0]) - log(v_rest * low * low + v * high + tiny(t))

        (low, high), (v, v_rest) = self._slices(a), probabilities(b)
        numerator = v_rest * (1 - self.theta) * low + v * high + tiny(a)
        log_density = log(numerator) - 3 * log(self._denominator(a, b))
        return Terms(log_density, conditional(b, a), conditional(a, b))

    def solve_b(self, a: Array, p: Array) -> Array:
        # The odds of u2 solve a quadratic; far out, they are proportional to those of p.
        low, high = self._slices(a)
        reach = math.log(float(jnp.finfo(p.dtype).max)) / 2
        half = at_most(at_least(p, -reach), reach) / 2
        sine = (high * jnp.exp(half) - (1 - self.theta) * jnp.exp(-half)) * reciprocal(2 * low)
        return log(low) + p - half + jnp.arcsinh(sine)

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        return probability(a) * (probability(b) * reciprocal(self._denominator(a, b)))

    def unrotated_tau(self) -> Array:
        # The closed form is 0/0 at independence; this integral is the same power series.
        nodes, weights = (jnp.asarray(x, self.theta.dtype) for x in tanh_sinh(65))
        theta, t = self.theta[..., None], probability(nodes)
        return 2 / 3 * self.theta * jnp.sum(weights * t * t / (1 - theta + theta * t), -1)

    def _tails(self) -> tuple[Array, float]:
        return jnp.where(self.theta == 1, 0.5, 0.0), 0.0

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray]:
        return [np.clip(4.5 * tau / (1 + 1.5 * np.abs(tau)), -0.9, 0.95)]
