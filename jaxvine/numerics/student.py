"""The Student-t distribution for df from 1 to infinity, differentiable to any order.

Everything is written in `inverse_df = 1/df`, so that the normal distribution is the
ordinary point 0, and in the score `w` of `student_table`, so that heavy tails cannot
overflow. Tables cover probabilities down to 1e-18; an integral takes over beyond.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvine.numerics import student_table as tables
from jaxvine.numerics.derivatives import chain_rule, derivative
from jaxvine.numerics.host import broadcasting
from jaxvine.numerics.limits import LOG1P_SERIES, SERIES_RADIUS, mean_decay
from jaxvine.numerics.logarithm import log, log1p, reciprocal, sqrt
from jaxvine.numerics.logits import at_least, negligible, probability
from jaxvine.numerics.masking import anywhere
from jaxvine.numerics.polynomial import polynomial

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(5)
_Pair = tuple[Array, Array]


def _chebyshev_terms(x: Array, count: int) -> Array:
    """`T_0(x), T_1(x), ...` on a new last axis, by `T_(n + k) = 2 T_n T_k - T_(n - k)`.

    Unlike `cos(k acos x)`, that needs no library of special functions, on any processor.
    """
    terms = jnp.stack([jnp.ones_like(x), x], -1)
    while terms.shape[-1] < count:
        later = 2 * terms[..., -1:] * terms[..., 1:] - jnp.flip(terms[..., :-1], -1)
        terms = jnp.concatenate([terms, later], -1)
    return terms[..., :count]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
@partial(jax.jit, static_argnums=(0, 1, 2))
@broadcasting
def _surface(
    table: tables.TableName, point_order: int, df_order: int, y: Array, eta: Array | None
) -> Array:
    """A partial derivative of a table's polynomial."""
    matrix = tables.coefficients(table, point_order, df_order)
    if eta is None:
        return polynomial(np.polynomial.chebyshev.chebval(-1.0, matrix.T).tolist(), y)
    basis = _chebyshev_terms(jnp.clip(eta, -1, 1), matrix.shape[1])
    terms = jnp.matmul(basis, matrix.T.astype(y.dtype), precision="highest")
    return polynomial((terms[..., k] for k in range(len(matrix))), y)


@partial(_surface.defjvp, symbolic_zeros=True)
def _surface_jvp(
    table: tables.TableName, point_order: int, df_order: int, primals: _Pair, tangents: _Pair
) -> _Pair:
    orders = (point_order + 1, df_order), (point_order, df_order + 1)
    slopes = [partial(_surface, table, *order, *primals) for order in orders]
    value = _surface(table, point_order, df_order, *primals)
    return value, chain_rule(slopes, tangents, value)


def _tabulated(table: tables.TableName, reciprocal_scale: Array, inverse_df: Array | None) -> Array:
    y = tables.point_variable(table, reciprocal_scale)
    return _surface(table, 0, 0, y, None if inverse_df is None else tables.df_variable(inverse_df))


def log_peak(inverse_df: Array) -> Array:
    """The log of the t density at 0, over the normal density at 0."""
    return _surface("log_peak", 0, 0, jnp.zeros_like(inverse_df), tables.df_variable(inverse_df))


@broadcasting
def _far_excess(squared_score: Array, inverse_df: Array | None) -> Array:
    """`|logit| - w^2/2` in the far tail, by Gauss-Laguerre quadrature of the density.

    With `s^2 = w^2 + 2 y` and the names of `student_table`, the probability beyond `w` is

        c(e) phi(w) int_0^inf exp(-y) / sqrt(s^2 mean_decay(e s^2)) dy.
    """
    nodes, weights = (x.astype(squared_score.dtype) for x in (_LAGUERRE_NODES, _LAGUERRE_WEIGHTS))
    spread = squared_score[..., None] + 2 * nodes
    constant: Array | float = LOG_ROOT_TWO_PI
    if inverse_df is not None:
        spread *= mean_decay(inverse_df[..., None] * spread)
        constant -= log_peak(inverse_df)
    return constant - log(jnp.sum(weights * reciprocal(sqrt(spread)), -1))


def _with_far_tail(near: Array, far: Array, x: Array, size: Callable[[], Array]) -> Array:
    """Use `sign(x) size()` where `far` holds; real data seldom pay for it."""
    return lax.cond(
        anywhere(far), lambda: jnp.where(far, jnp.where(x < 0, -1, 1) * size(), near), lambda: near
    )


def _logit_formula(w: Array, inverse_df: Array | None) -> Array:
    square = w * w
    scale = square + tables.SCORE_SHIFT
    near = w * scale * _tabulated("logit", reciprocal(scale), inverse_df)

    def size() -> Array:
        safe = at_least(square, tables.MAX_SQUARED_SCORE)
        return safe / 2 + _far_excess(safe, inverse_df)

    return _with_far_tail(near, square > tables.MAX_SQUARED_SCORE, w, size)


def _slope(w: Array, t: Array, inverse_df: Array | None) -> Array:
    """The derivative of the logit `t` in the score `w`: the density over `u (1 - u)`."""
    size = jnp.where(t < 0, -t, t)
    exponent = size - w * w / 2 - LOG_ROOT_TWO_PI
    if inverse_df is None:
        return jnp.exp(exponent) * (1 + jnp.exp(-size)) ** 2
    widening = reciprocal(sqrt(mean_decay(inverse_df * w * w)))
    return jnp.exp(exponent + log_peak(inverse_df)) * widening * (1 + jnp.exp(-size)) ** 2


# Autodiff of tables and far tails is costly to compile. These rules leave it nothing but the
# derivatives in df.


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _logit_in_df(order: int, w: Array, inverse_df: Array | None) -> Array:
    return derivative(_logit_formula, (0, order), w, inverse_df)


@partial(_logit_in_df.defjvp, symbolic_zeros=True)
@broadcasting
def _logit_in_df_jvp(order: int, primals: _Pair, tangents: _Pair) -> _Pair:
    def in_score() -> Array:
        return derivative(lambda w, e: _slope(w, logit_of_score(w, e), e), (0, order), *primals)

    slopes = in_score, lambda: _logit_in_df(order + 1, *primals)
    value = _logit_in_df(order, *primals)
    return value, chain_rule(slopes, tangents, value)


def logit_of_score(w: Array, inverse_df: Array | None) -> Array:
    """The logit of the cdf at the score `w`; `None` is a cheaper way to say `inverse_df = 0`."""
    return _logit_in_df(0, w, inverse_df)


@jax.custom_jvp
@jax.jit
def score_of_logit(t: Array, inverse_df: Array | None) -> Array:
    """The inverse of `logit_of_score`."""
    shrink = reciprocal(tables.logit_scale(t * t))
    near = t * shrink * _tabulated("score", shrink, inverse_df)

    def size() -> Array:
        target = jnp.broadcast_to(at_least(jnp.abs(t), tables.MAX_LOGIT), near.shape)
        # Each step shrinks the error by a factor of w^2 or more.
        square = lax.fori_loop(
            0, 7, lambda _, square: 2 * (target - _far_excess(square, inverse_df)), 2 * target - 4
        )
        return jnp.sqrt(square)

    return _with_far_tail(near, jnp.abs(t) > tables.MAX_LOGIT, t, size)


@partial(score_of_logit.defjvp, symbolic_zeros=True)
@broadcasting
def _score_of_logit_jvp(primals: _Pair, tangents: _Pair) -> _Pair:
    t, inverse_df = primals
    w = score_of_logit(t, inverse_df)
    per_logit = reciprocal(_slope(w, t, inverse_df))
    slopes = lambda: per_logit, lambda: -per_logit * _logit_in_df(1, w, inverse_df)
    return w, chain_rule(slopes, tangents, w)


def split_score(w: Array, inverse_df: Array) -> _Pair:
    """The t variable with score `w`, as `(s, g)` with `x = s e^g` and `|s| < sqrt(df)`."""
    growth = inverse_df * w * w
    return w * sqrt(mean_decay(growth)), growth / 2


@jax.jit
def score_of_value(x: Array, excess: Array, inverse_df: Array) -> Array:
    """The score of `x e^excess`, where `excess` is zero unless `x` is already huge."""
    y = inverse_df * x * x
    small = y < SERIES_RADIUS
    series = polynomial(LOG1P_SERIES, jnp.where(small, y, 0))
    df = reciprocal(jnp.where(inverse_df > 0, inverse_df, 1))
    square = jnp.where(small, series, (log1p(y) + 2 * excess) * df)
    return jnp.where(small, x, jnp.where(x < 0, -1, 1)) * sqrt(square)


@jax.jit
def student_t_cdf(x: ArrayLike, df: ArrayLike) -> Array:
    """The t distribution function, with relative error below 1e-11, for `df >= 1`."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    inverse_df = reciprocal(jnp.asarray(df, x.dtype))
    cap = math.exp(negligible(x))
    bounded = jnp.where(jnp.isinf(x), 0, x)
    excess = log(at_least(jnp.abs(bounded), cap) / cap)
    w = score_of_value(jnp.clip(bounded, -cap, cap), excess, inverse_df)
    return jnp.where(jnp.isinf(x), x > 0, probability(logit_of_score(w, inverse_df)))
