"""The Clayton copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.limits import mean_decay
from jaxvine.numerics.logarithm import log
from jaxvine.numerics.logits import from_log_minus_log, log_damped, log_minus_log, softplus
from jaxvine.pairs.base import AbstractPairCopula, parameter
from jaxvine.pairs.family import Terms


def log_clayton_generator(theta: Array, t: Array) -> Array:
    """`log((u^-theta - 1) / theta)` for the logit `t`; `log(-log u)` at `theta = 0`."""
    power = theta * softplus(-t)
    return log_minus_log(t) + power + log(mean_decay(power))


def clayton_tail(theta: Array) -> Array:
    """`2^(-1/theta)`; 0, with a zero derivative, at 0."""
    return jnp.where(theta > 0, 2 ** (-1 / jnp.where(theta > 0, theta, 1)), 0)


class Clayton(AbstractPairCopula):
    """The Clayton copula, `C(u1, u2) = (u1^-theta + u2^-theta - 1)^(-1/theta)`.

    Its tail dependence is `2^(-1/theta)` below and 0 above, and `tau = theta / (theta + 2)`.

    See Min (2018, lecture II).

    Args:
        theta: At least 0, which is independence.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise; 90 and 270 make tau negative.

    Examples:
        >>> float(Clayton(2.0, rotation=90).tau())
        -0.5
    """

    theta: Array = parameter()

    domains = {"theta": Domain(0.0, np.inf, search=(0.0, 400.0), closed="lower", scale="log1p")}
    is_positive = True
    is_regular = True

    def _log_gap(self, a: Array, b: Array) -> Array:
        """The log of `m = log(u1 / C)`, which is `log(1 + theta q) / theta`.

        Here `q = u1^theta (u2^-theta - 1) / theta`. It is computed in logs, because `u^-theta`
        overflows in the tail, and so that `m` is not 0/0 at `theta = 0`.
        """
        x, y = softplus(-a), softplus(-b)
        log_q = log_minus_log(b) + log(mean_decay(self.theta * y)) + self.theta * (y - x)
        return log_damped(self.theta, log_q)

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With `x = -log u1`, `y = -log u2` and that `m`,

            log c = log(1 + theta) + theta (y - x) + y - (1 + 2 theta) m,
            h = exp(-(1 + theta) m).

        The other h-function has the `m` of the exchanged arguments.
        """
        theta, x, y = self.theta, softplus(-a), softplus(-b)
        log_gap, log_power = self._log_gap(a, b), jnp.log1p(theta)
        return Terms(
            log_power + theta * (y - x) + y - (2 * theta + 1) * jnp.exp(log_gap),
            from_log_minus_log(log_power + self._log_gap(b, a)),
            from_log_minus_log(log_power + log_gap),
        )

    def solve_b(self, a: Array, p: Array) -> Array:
        """`h` gives `m`, and then `u2^-theta = 1 + u1^-theta (e^(theta m) - 1)`."""
        theta = self.theta
        gap = softplus(-p) / (1 + theta)
        log_gap = log_minus_log(p) - jnp.log1p(theta)
        log_q = log_gap + log(mean_decay(theta * gap)) + theta * (gap + softplus(-a))
        return from_log_minus_log(log_damped(theta, log_q))

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        return jnp.exp(-softplus(-a) - jnp.exp(self._log_gap(a, b)))

    def unrotated_tau(self) -> Array:
        return self.theta / (self.theta + 2)

    def _tails(self) -> tuple[Array, float]:
        return clayton_tail(self.theta), 0.0

    @classmethod
    def invert_tau(cls, tau: Array, others: dict[str, Array]) -> Array:
        return 2 * tau / (1 - tau)

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray]:
        return [1.5 * tau / (1 - tau)]
