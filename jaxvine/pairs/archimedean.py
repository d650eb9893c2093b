"""What the two-parameter Archimedean families share.

Each is built from Clayton's, Gumbel's and Joe's generators, and states `-log hfunc1` as a
sum of terms that are not negative, so that both `h` and `1 - h` keep their precision.
The *depth* of a probability is its negative logarithm, and `T(u) = 1 - (1 - u)^theta` is
Joe's distortion.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxvine.numerics.limits import mean_decay
from jaxvine.numerics.logarithm import log, reciprocal
from jaxvine.numerics.logits import (
    from_log_minus_log,
    log_add_exp,
    log_minus_log,
    log_softplus,
    log_softplus_inverse,
    probabilities,
    probability,
    softplus,
)
from jaxvine.numerics.quadrature import tanh_sinh
from jaxvine.pairs.base import AbstractPairCopula, parameter


class AbstractBBCopula(AbstractPairCopula):
    """A family with the parameters `theta` and `delta`, and positive dependence only."""

    theta: Array = parameter()
    delta: Array = parameter()

    is_positive = True

    def _spearman_rho(self) -> Array:
        # Twice the integral of the cdf below the diagonal, along which it bends: u2 = s u1.
        def integrand(a: Array, s: Array) -> Array:
            b = from_log_minus_log(log_add_exp(log_minus_log(a), log_minus_log(s)))
            return probability(a) * self.unrotated_cdf(a, b)

        return 24 * self._over_square(integrand) - 3


def log_rise(log_x: Array) -> Array:
    """`log(1 - e^-x)`, given `log x`."""
    return log_x + log(mean_decay(jnp.exp(log_x)))


def log_power_norm(power: Array, log_x: Array, log_y: Array) -> tuple[Array, Array]:
    """`log A` for `A^power = x^power + y^power`, and the *spread* `power log(y / x)`.

    The spread gives both ratios without overflow: `power log(A / x)` is its softplus, and
    `power log(A / y)` that of its negative.
    """
    spread = power * (log_y - log_x)
    return log_x + softplus(spread) * reciprocal(power), spread


def raised(theta: Array, t: Array) -> Array:
    """The logit of `T(u)`, for the logit `t` of `u`."""
    return log_softplus_inverse(log(theta) + log_softplus(t))


def lowered(theta: Array, t: Array) -> Array:
    """The `u` for which `T(u)` has the logit `t`, as a probability."""
    return -jnp.expm1(-softplus(t) / theta)


def archimedean_tau(pair: AbstractPairCopula, log_generator: Callable[[Array], Array]) -> Array:
    """Kendall's tau, `1 + 4 int phi / phi'`, from `log phi` as a function of logits."""
    nodes, weights = (jnp.asarray(x, pair.float_type) for x in tanh_sinh(257))
    nodes = nodes.reshape(-1, *(1,) * len(pair.batch_shape))
    u, u_rest = probabilities(nodes)
    slope = jax.jvp(log_generator, (nodes,), (jnp.ones_like(nodes),))[1]
    return 1 + 4 * jnp.tensordot(weights, u * u_rest / slope, 1, precision="highest")
