"""The conditional cdf and quantiles of one variable, from a grid of its density or from draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvine.conditioning.events import Event, Query, mask
from jaxvine.numerics.host import Numbers, broadcasting
from jaxvine.numerics.logits import finite
from jaxvine.numerics.student import logit_of_score, score_of_logit

_NODES = 1025
_DEPTH = 30
"""A grid ends where the log density has fallen this far below its peak."""


def by_simulation(sample: Callable[[Array, Event, tuple[int, ...]], Array], query: Query) -> Array:
    """The answer from the empirical cdf of draws, whose logits `sample` gives."""
    logits = sample(query.key, query.event, (query.draws,))[..., query.variable]
    shares = (jnp.arange(len(logits), dtype=query.at.dtype) + 0.5) / len(logits)
    scores = jnp.sort(score_of_logit(jnp.moveaxis(logits, 0, -1), None))
    return read_off(query.at, scores, shares, query.inverse)


@broadcasting
def by_density(log_density: Callable[[Array], Array], query: Query) -> Array:
    """The answer from a density of the variable and those whose values are given."""
    low = query.event.low
    table = tabulated(log_density, low, mask(low.shape[-1], [query.variable]))
    return read_off(query.at, *table, query.inverse)


def tabulated(
    log_density: Callable[[Array], Array], low: Array, own: Numbers
) -> tuple[Array, Array]:
    """The cdf of the variable `own` on a grid, with the others held at the logits `low`."""

    def along_grid(logits: Array) -> Array:
        return log_density(jnp.where(own, logits[..., None], finite(low)))

    return integrated(*on_a_grid(along_grid, low))


def on_a_grid(
    log_density: Callable[[Array], Array], low: Array, nodes: tuple[int, int] = (_NODES, _NODES)
) -> tuple[Array, Array]:
    """Normal scores `(nodes, *batch)` that close in on the mass, and the copula's log density."""
    scores, logits = _first_grid(nodes[0], low)
    scores, logits = _closer_grid(nodes[1], scores, log_density(logits))
    return scores, log_density(logits)


def _grid(nodes: int, first: Array, last: Array) -> tuple[Array, Array]:
    scores = jnp.linspace(*lax.stop_gradient((first, last)), nodes)
    return scores, logit_of_score(scores, None)


@jax.jit(static_argnums=0)
def _first_grid(nodes: int, low: Array) -> tuple[Array, Array]:
    # A standard normal has 1e-19 beyond 9, and extreme given values draw the mass after them.
    reach = 9 + jnp.abs(score_of_logit(finite(low), None)).max(-1)
    return _grid(nodes, -reach, reach)


@jax.jit(static_argnums=0)
def _closer_grid(nodes: int, scores: Array, log_density: Array) -> tuple[Array, Array]:
    """A grid over those `scores` at which `c(u) phi(z)` is within `_DEPTH` of its peak, in logs."""
    log_density -= scores**2 / 2
    heavy, width = log_density > log_density.max(0) - _DEPTH, scores[1] - scores[0]
    first, last = (
        jnp.where(heavy, scores, jnp.inf).min(0),
        jnp.where(heavy, scores, -jnp.inf).max(0),
    )
    return _grid(nodes, first - width, last + width)


@jax.jit
def integrated(scores: Array, log_density: Array) -> tuple[Array, Array]:
    """The scores of `on_a_grid` and the cdf there, with the nodes on the last axis."""
    log_density -= scores**2 / 2
    density = jnp.exp(log_density - log_density.max(0))
    # The trapezoid rule, with the end correction of Euler and Maclaurin.
    mass = jnp.cumsum(density, 0) - density / 2 - jnp.asarray(jnp.gradient(density, axis=0)) / 12
    return jnp.moveaxis(scores, 0, -1), jnp.moveaxis(lax.cummax(mass.clip(0) / mass[-1]), 0, -1)


@jax.jit(static_argnums=3)
def read_off(at: Array, scores: Array, shares: Array, inverse: bool) -> Array:
    """Interpolate a table of a cdf on the scale of normal scores, where it is nearly straight."""
    tiny, step = jnp.finfo(at.dtype).tiny, jnp.finfo(at.dtype).epsneg
    shares = shares.clip(tiny, 1 - step)
    levels = score_of_logit(jnp.log(shares) - jnp.log1p(-shares), None)
    table = (levels, scores) if inverse else (scores, levels)
    interpolate = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")
    found = logit_of_score(interpolate(score_of_logit(finite(at), None), *table), None)
    return jnp.where(jnp.isinf(at), at, found)
