"""The cdf and the quantiles of one variable of a vine, given others.

They are h-functions if the variable can be simulated right after the others, an integral if
all of them can be simulated first in some order, and otherwise estimated from draws.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvine.data.matching import aligned, rows_among, variable_index
from jaxvine.data.options import require_count
from jaxvine.engine import evaluation
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.sweeps import Kinds
from jaxvine.engine.tapes import Program
from jaxvine.models.vine.conditional import leading, marginal, sample_logits
from jaxvine.models.vine.events import Event, mask, probability_logit, read_event
from jaxvine.numerics.host import broadcasting
from jaxvine.numerics.logits import finite
from jaxvine.numerics.student import logit_of_score, score_of_logit

_NODES = 1025
_DEPTH = 30
"""A grid ends where the log density has fallen this far below its peak."""


def read(
    vine: VineArrays,
    variable: int | str,
    point: ArrayLike,
    argument: str,
    given: object,
    within: object,
) -> tuple[int, Array, Event]:
    """The variable's number, the logit of the `point` that `argument` names, and the conditions."""
    index = variable_index(variable, vine.dim, vine.names, "variable")
    event = read_event(vine, given, within)
    if index in event.values:
        raise ValueError(f"variable {variable!r} is also in given.")
    point = aligned(point, rows_among(given, within), argument)
    return index, probability_logit(point, argument, closed=True), event


@broadcasting
def evaluate_logits(
    vine: VineArrays,
    index: int,
    at: Array,
    event: Event,
    key: Array | None,
    draws: int,
    *,
    inverse: bool,
) -> Array:
    """The conditional cdf or, if `inverse`, the quantile function, from logits to logits."""
    require_count(draws, "draws", 2)
    at, own = at.astype(event.low.dtype), mask(vine.dim, [index])
    arranged, head = leading(vine, [event.values, [index]])
    if event.ranges or len(head) > len(event.values) + 1:
        return by_simulation(partial(sample_logits, vine), index, at, event, key, draws, inverse)
    if head[-1] != index:
        return read_off(at, *_tabulate(*marginal(arranged, head), event.low, own), inverse)
    known = finite(event.low)
    if inverse:
        known = arranged.rosenblatt(known)
    sweep = evaluation.inverse_rosenblatt_logits if inverse else evaluation.rosenblatt_logits
    result = sweep(*arranged.program(inverse=inverse), jnp.where(own, at[..., None], known))
    return result[..., index]


def by_simulation(
    sample: Callable[[Array, Event, tuple[int, ...]], Array],
    index: int,
    at: Array,
    event: Event,
    key: Array | None,
    draws: int,
    inverse: bool,
) -> Array:
    """`evaluate_logits` from draws, whose logits `sample(key, event, shape)` gives."""
    logits = sample(jax.random.key(0) if key is None else key, event, (draws,))
    return _from_draws(at.astype(event.low.dtype), logits[..., index], inverse)


def _from_draws(at: Array, logits: Array, inverse: bool) -> Array:
    """`read_off` from the empirical cdf of draws along the first axis."""
    shares = (jnp.arange(len(logits), dtype=at.dtype) + 0.5) / len(logits)
    return read_off(
        at, jnp.sort(score_of_logit(jnp.moveaxis(logits, 0, -1), None)), shares, inverse
    )


@jax.jit(static_argnums=0)
def _tabulate(kinds: Kinds, program: Program, low: Array, own: Array) -> tuple[Array, Array]:
    """The cdf of the variable `own` on a grid, from the density with the others held at `low`."""

    def log_density(logits: Array) -> Array:
        return evaluation.log_density(
            kinds, program, jnp.where(own, logits[..., None], finite(low))
        )

    return integrated(*on_a_grid(log_density, low))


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
