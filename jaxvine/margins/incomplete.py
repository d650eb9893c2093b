"""The incomplete gamma and beta functions, as logits, differentiable to any order.

JAX's own underflow in the tails and lack derivatives in their shapes. The log of a gamma
variable and the logit of a beta variable have log-concave densities, so one quadrature rule
from a point outwards finds the tail for shapes of every size. Points are given as their
distance `d` from the mode on that scale, which avoids cancellation between large terms.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvine.numerics.derivatives import partials
from jaxvine.numerics.host import broadcasting
from jaxvine.numerics.logits import at_least, at_most, negligible
from jaxvine.numerics.polynomial import polynomial
from jaxvine.numerics.quadrature import gauss_legendre
from jaxvine.numerics.roots import solve_increasing
from jaxvine.numerics.student import LOG_ROOT_TWO_PI

_NODES = 40
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_LARGEST_EXPONENT = 60.0


def _stirling_error(a: Array) -> Array:
    """`log Gamma(a)` less Stirling's approximation to it.

    Below 12, where the series is too rough, `Gamma(a) = Gamma(a + 12) / (a (a + 1) ... (a + 11))`.
    """
    small, large = at_most(a, 12.0), jnp.where(a < 12, a + 12, a)
    ratio = reduce(jnp.multiply, ((small + 12) / (small + k) for k in range(1, 12)))
    shift = (small + 0.5) * jnp.log1p(12 / small) - 12 + jnp.log(ratio)
    return polynomial(_STIRLING, large**-2) / large + jnp.where(a < 12, shift, 0)


def _log_mixture(weight: Array, rest: Array, d: Array) -> Array:
    """`log(rest + weight e^d)`, where `rest = 1 - weight`."""
    capped = at_most(d, _LARGEST_EXPONENT)
    change = weight * jnp.expm1(capped)
    near, far = jnp.log1p(at_least(change, -0.5)), jnp.log(rest + weight * jnp.exp(capped))
    return jnp.where(change > -0.5, near, far) + (d - capped)


def _fall(d: Array, a: Array, b: Array | None) -> Array:
    """How far the log density at `d` lies below its peak."""
    if b is None:
        return a * (jnp.expm1(at_most(d, _LARGEST_EXPONENT)) - d)
    p, q = a / (a + b), b / (a + b)
    return a * _log_mixture(q, p, -d) + b * _log_mixture(p, q, d)


def log_density(d: Array, a: Array, b: Array | None = None) -> Array:
    """The log density of `d = log(X / a)` for `X ~ Gamma(a, 1)`.

    Given `b`, that of `d = logit(X) - log(a / b)` for `X ~ Beta(a, b)`.
    """
    peak = jnp.log(a) / 2 - LOG_ROOT_TWO_PI - _stirling_error(a)
    if b is not None:
        peak += _stirling_error(a + b) - _stirling_error(b) - jnp.log1p(a / b) / 2
    return peak - _fall(d, a, b)


def _reach(fall: Callable[[Array], Array], like: Array) -> Array:
    """The distance at which the integrand has become negligible, by bisection of its log."""

    def halve(step: Array, log_reach: Array) -> Array:
        beyond = fall(jnp.exp(log_reach)) > negligible(like)
        return log_reach + jnp.where(beyond, -16, 16) * jnp.exp2(-step.astype(like.dtype))

    # Nine halvings search the logs from -44 to 20, to within 1 / 16.
    return jnp.exp(lax.fori_loop(0, 9, halve, jnp.full_like(like, -12)) + 1 / 16)


def _logit(d: Array, a: Array, b: Array | None = None) -> Array:
    """The tail on the far side of `d` from the mode is `f(d) integral f(d + side s) / f(d) ds`.

    Gauss-Legendre quadrature takes that integral over `u = log(1 + s)`, from 0 to `span`.
    """
    side = jnp.where(d < 0, -1, 1).astype(d.dtype)
    here = _fall(d, a, b)
    span = jnp.log1p(lax.stop_gradient(_reach(lambda s: _fall(d + side * s, a, b) - here, d)))
    nodes, weights = (jnp.asarray(x, d.dtype) for x in gauss_legendre(_NODES))

    def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        # A small shape makes the integrand bend within a unit, then decay slowly: hence expm1.
        u = span * point[0]
        fall = at_least(_fall(d + side * jnp.expm1(u), a, b) - here, 0.0)
        return total + point[1] * jnp.exp(u - at_most(fall, _LARGEST_EXPONENT)), None

    integral = span * lax.scan(add, jnp.zeros_like(d), (nodes, weights))[0]
    log_tail = log_density(d, a, b) + jnp.log(integral)
    return side * (jnp.log(-jnp.expm1(log_tail)) - log_tail)


@jax.custom_jvp
@jax.jit
def _elementwise_logit(*arguments: Array) -> Array:
    return _logit(*arguments)


@_elementwise_logit.defjvp
@broadcasting
def _elementwise_logit_jvp(
    primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    """Forward mode spares a gradient from keeping the integrand at every node."""
    value, slopes = partials(_logit, *primals)
    return value, reduce(jnp.add, (slopes[k] * tangent for k, tangent in enumerate(tangents)))


def cdf_logit(d: Array, *shapes: Array) -> Array:
    """The logit of the cdf of `d`; see `log_density`."""
    return _elementwise_logit(*jnp.broadcast_arrays(d, *shapes))


def distance(t: Array, *shapes: Array) -> Array:
    """The distance `d` at which `cdf_logit` is `t`."""
    t, *wide = jnp.broadcast_arrays(t, *shapes)
    variance = sum(1 / shape for shape in wide)
    reach = (jnp.abs(t) + 10) * (variance + jnp.sqrt(variance))
    guess = jnp.arcsinh(jnp.arcsinh(t / 2) * jnp.sqrt(2 * variance))
    # The asinh tames a gamma's upper tail, where the logit grows like exp(d).
    return solve_increasing(
        lambda d: jnp.arcsinh(cdf_logit(d, *wide)) - jnp.arcsinh(t), guess, -reach, reach
    )
