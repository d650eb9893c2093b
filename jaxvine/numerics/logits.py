"""The log-odds scale, on which every probability travels through the library.

A logit keeps full precision in both tails, never underflows, and turns `1 - u` into a
change of sign. Kinks are written with `where`, not `abs` or `maximum`, so that the chosen
branch is one smooth formula and derivatives of every order are right at ties.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.host import Values, namespace
from jaxvine.numerics.limits import LOG1P_SERIES, SERIES_RADIUS, mean_decay
from jaxvine.numerics.logarithm import log, log1p, reciprocal
from jaxvine.numerics.polynomial import polynomial


def negligible(x: Array | np.ndarray) -> float:
    """The t beyond which `exp(-t)` vanishes beside 1 in the precision of `x`."""
    return 1 - math.log(float(jnp.finfo(x.dtype).eps))


def tiny(x: Array) -> float:
    """The smallest normal number in the precision of `x`."""
    return float(jnp.finfo(x.dtype).tiny)


def at_least(x: Array, bound: Array | float) -> Array:
    """The larger of the two, with one-sided derivatives at a tie."""
    return jnp.where(x < bound, bound, x)


def at_most(x: Array, bound: Array | float) -> Array:
    """The smaller of the two, with one-sided derivatives at a tie."""
    return jnp.where(x > bound, bound, x)


@jax.jit
def logit(u: Array) -> Array:
    """`log(u / (1 - u))`: infinite, with zero derivative, at 0 and 1; NaN outside."""
    low = u < 0.5
    tail = jnp.where(low, u, 1 - u)
    inside = tail > 0
    safe = jnp.where(inside, tail, 0.5)
    outside = jnp.where(tail == 0, jnp.inf, jnp.nan)
    size = jnp.where(inside, _tail_logit(safe), outside)
    return jnp.where(low, -size, size)


@jax.custom_jvp
def _tail_logit(tail: Array) -> Array:
    return log1p((1 - 2 * tail) / tail)


_tail_logit.defjvps(lambda tangent, _, tail: -tangent * reciprocal(tail * (1 - tail)))


def finite(logits: Values) -> Values:
    """Read an exact 0 or 1 as the probability one rounding step away from it."""
    xp = namespace(logits)
    if xp is np and not np.isinf(logits).any():
        return logits
    size = xp.full_like(logits, negligible(logits))
    return xp.where(xp.isinf(logits), xp.where(logits > 0, size, -size), logits)


def finite_points(ends: Values) -> Values:
    """`finite` where the two ends on the second axis coincide; a cell may reach to 0 or 1."""
    return namespace(ends).where(ends[:, :1] == ends[:, 1:], finite(ends), ends)


@jax.jit
def probabilities(t: Array) -> tuple[Array, Array]:
    """`u` and `1 - u` for the logit `t`, each to full relative precision."""
    odds = jnp.exp(jnp.where(t > 0, -t, t))
    large = reciprocal(1 + odds)
    small = odds * large
    return jnp.where(t > 0, large, small), jnp.where(t > 0, small, large)


def probability(t: Array) -> Array:
    """The inverse of `logit`."""
    return probabilities(t)[0]


def interior_probability(t: Array) -> Array:
    """`probability`, rounded inwards so that a simulated value is never exactly 0 or 1."""
    return at_most(at_least(probability(t), tiny(t)), 1 - float(jnp.finfo(t.dtype).epsneg))


@jax.jit
def softplus_pair(t: Array) -> tuple[Array, Array]:
    """`log(1 + e^t)` and `log(1 + e^-t)`, which are `-log(1 - u)` and `-log u`."""
    shared = log1p(jnp.exp(jnp.where(t > 0, -t, t)))
    return shared + jnp.where(t > 0, t, 0), shared - jnp.where(t > 0, 0, t)


def softplus(t: Array) -> Array:
    """`log(1 + e^t)`."""
    return softplus_pair(t)[0]


def log_add_exp(s: Array, t: Array) -> Array:
    """`log(e^s + e^t)`."""
    return jnp.where(s > t, s, t) + log1p(jnp.exp(jnp.where(s > t, t - s, s - t)))


@jax.jit
def log_softplus(t: Array) -> Array:
    """`log(log(1 + e^t))`, which tends to `t` where `softplus` underflows."""
    far = t < -negligible(t)
    # Most callers need softplus(t) as well, and compilers share it if the argument is the same.
    return jnp.where(far, t, log(jnp.where(far, 1, softplus(t))))


@jax.jit
def log_softplus_inverse(m: Array) -> Array:
    """`log(exp(e^m) - 1)`, the inverse of `log_softplus`."""
    value = jnp.exp(m)
    return value + m + log(mean_decay(value))


def log_minus_log(t: Array) -> Array:
    """`log(-log u)` for the logit `t`."""
    return log_softplus(-t)


def from_log_minus_log(m: Array) -> Array:
    """The logit of `u = exp(-e^m)`."""
    return -log_softplus_inverse(m)


def logit_of_log_hazard(m: Array) -> Array:
    """The logit of `u = 1 - exp(-e^m)`, for any size of `m`; far out it is `e^m` itself."""
    far = math.log(negligible(m))
    return jnp.where(m > far, jnp.exp(m), log_softplus_inverse(at_most(m, far)))


@jax.jit
def log_damped(theta: Array, log_q: Array) -> Array:
    """`log(log(1 + theta q) / theta)` for `theta >= 0` and any size of `q`; `log q` at 0."""
    positive = jnp.where(theta > 0, theta, 1)
    t = log_q + log(positive)
    small = (theta <= 0) | (t < math.log(SERIES_RADIUS))
    product = theta * jnp.exp(at_most(jnp.where(small, log_q, 0), 2 * negligible(log_q)))
    direct = softplus(at_least(t, -negligible(t))) * reciprocal(positive)
    ratio = jnp.where(small, polynomial(LOG1P_SERIES, product), direct)
    return log(ratio) + jnp.where(small, log_q, 0)


@jax.jit
def log_affine(base: Array | float, weight: Array, t: Array) -> Array:
    """`log(base + weight e^t)` for any size of `t`, with a finite derivative at `weight = 0`.

    `base` is of order 1 at most; `weight` is 0 or at least a rounding step, as `1 - x` is.
    """
    capped = at_most(t, 2 * negligible(t))
    return log(base + weight * jnp.exp(capped)) + jnp.where(weight > 0, t - capped, 0)


def excess(a: Array, b: Array) -> Array:
    """`u1 + u2 - 1` for two logits, with an error that is small beside the smaller probability."""
    return probability(jnp.where(a < b, a, b)) - probability(-jnp.where(a < b, b, a))
