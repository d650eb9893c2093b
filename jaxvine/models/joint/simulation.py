"""The logits of draws from a joint distribution with discrete margins, given some variables.

The vine is rearranged to simulate the given variables first. Others that must come before them
are drawn by sequential Monte Carlo, with moves that need no gradient; all later ones exactly.
"""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvine.core.protocol import with_flat
from jaxvine.data.options import require_count
from jaxvine.data.probabilities import logistic_noise
from jaxvine.engine import cell_simulation, evaluation
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.cell_simulation import Roles
from jaxvine.models.margins.access import formula_at
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.vine import conditional, conditional_margin
from jaxvine.models.vine.by_density import moved
from jaxvine.models.vine.events import Event, mask
from jaxvine.numerics.host import broadcasting, host_or_jit, namespace
from jaxvine.numerics.logits import finite
from jaxvine.numerics.masking import frozen
from jaxvine.numerics.masses import log_mass
from jaxvine.numerics.student import logit_of_score, score_of_logit

Margins = Sequence[AbstractMargin]

_NODES = 129, 385
"""Of the two grids of a conditional cdf. They are coarser than for points, as cells cost more."""


def _discrete(margins: Margins) -> tuple[bool, ...]:
    return tuple(margin.has_atoms for margin in margins)


def _cell(margin: AbstractMargin, logits: Any) -> Any:
    """The ends of the step of the cdf in which each logit lies, along a new first axis."""
    xp, x = namespace(logits), frozen(formula_at(margin, "_quantile", frozen(logits)))
    upper, lower = (formula_at(margin, end, x) for end in ("_upper_logit", "_lower_logit"))
    return xp.where(upper == lower, logits, xp.stack([upper, lower]).astype(logits.dtype))


@partial(host_or_jit, static=1)
def transform(roles: Roles, vine: VineArrays, margins: Margins, *columns: Any) -> Array:
    """From logistic noise, and the upper and lower limits of what is known, to logits of draws."""
    xp, parts, spans = namespace(columns[0]), list(columns), {}
    for j, margin in enumerate(margins):
        if margin.has_atoms and margin.batch_shape:  # its parameters travel with the rows
            start = sum(part.shape[-1] for part in parts[3:])
            parts.append(xp.asarray(margin.parameters, columns[0].dtype))
            spans[j] = slice(start, start + parts[-1].shape[-1])

    def rounding(j: int, logits: Any, further: Any) -> Any:
        return _cell(
            with_flat(margins[j], further[spans[j]].T) if j in spans else margins[j], logits
        )

    batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    zero = xp.zeros_like(columns[0][..., :1])  # which lends the others the sharding of the noise
    joined = xp.concatenate([xp.broadcast_to(p + zero, (*batch, p.shape[-1])) for p in parts], -1)
    return cell_simulation.simulate(vine.layout, vine.program()[1], roles, rounding, joined)


def draw(vine: VineArrays, margins: Margins, noise: Array) -> Array:
    """The logits of unconditional draws, for margins of any kind."""
    if not cell_simulation.conditions_on_cells(vine.layout, _discrete(margins)):
        return vine.inverse_rosenblatt(noise)
    free = np.zeros(vine.dim, noise.dtype)
    return transform(Roles(_discrete(margins)), vine, margins, noise, free, free)


@partial(host_or_jit, static=1)
def _cells(free: tuple[int, ...], margins: Margins, logits: Any, high: Any, low: Any) -> Array:
    """Ends `(..., dim, 2)`: the steps in which the `free` variables lie, and the others' limits."""
    xp, ends = namespace(logits), []
    for j, margin in enumerate(margins):
        if j not in free:
            ends.append(xp.broadcast_arrays(high[..., j], low[..., j], logits[..., j])[:2])
        else:
            ends.append(_cell(margin, logits[..., j]) if margin.has_atoms else [logits[..., j]] * 2)
    return xp.stack([xp.stack(list(pair), -1) for pair in ends], -2)


def _head_program(vine: VineArrays, margins: Margins, head: Collection[int]) -> Any:
    """The density on cells of the first variables of the sampling order."""
    kinds, program = evaluation.cell_program(vine.layout, vine.program()[1], _discrete(margins))
    return kinds, conditional.restricted(vine, program, head)


@broadcasting
def sample_logits(
    vine: VineArrays, margins: Margins, key: Array, event: Event, shape: tuple[int, ...]
) -> Array:
    """`vine.conditional.sample_logits`, where the values of `event` may be whole cells."""
    vine, head = conditional.leading(vine, [event.values, event.ranges])
    exact_key, key = jax.random.split(key)
    noise = logistic_noise(exact_key, (*shape, *event.low.shape), event.low.dtype)
    roles = Roles(_discrete(margins), frozenset(event.values), frozenset(event.ranges))
    if conditional.is_exact(head, event):
        return transform(roles, vine, margins, noise, event.high, event.low)
    free, count = tuple(j for j in head if j not in event.values), math.prod(shape)
    draws = _particles(vine, margins, key, event, free, head, count)[:count].reshape(noise.shape)
    ends = _cells(free, margins, draws, event.high, event.low)
    roles = Roles(roles.discrete, frozenset(head))
    later = transform(roles, vine, margins, noise, ends[..., 0], ends[..., 1])
    return jnp.where(mask(vine.dim, free), draws, later)


def _particles(
    vine: VineArrays,
    margins: Margins,
    key: Array,
    event: Event,
    free: tuple[int, ...],
    head: Sequence[int],
    count: int,
) -> Array:
    """Draws `(particles, *batch, dim)` of the `free` variables."""
    vine, margins, high, low = conditional.without_derivatives(
        (vine, margins, event.high, event.low)
    )
    key, pilot_key = jax.random.split(key)
    shape = max(count, conditional.FEWEST_PARTICLES), *low.shape
    noise = logistic_noise(pilot_key, shape, low.dtype)
    kinds, program = _head_program(vine, margins, head)
    roles = Roles(_discrete(margins), wanted=frozenset(head))

    def log_density(logits: Array) -> Array:
        return evaluation.cell_log_density(kinds, program, _cells(free, margins, logits, high, low))

    pilot = transform(roles, vine, margins, noise, high, low)
    return moved(key, log_density, pilot, noise, high, low, mask(vine.dim, free))


@broadcasting
def marginal_logits(
    vine: VineArrays,
    margins: Margins,
    index: int,
    at: Array,
    event: Event,
    key: Array | None,
    draws: int,
    *,
    inverse: bool,
) -> Array:
    """`vine.conditional_margin.evaluate_logits`, where the values of `event` may be whole cells."""
    require_count(draws, "draws", 2)
    at, own = at.astype(event.low.dtype), mask(vine.dim, [index])
    arranged, head = conditional.leading(vine, [event.values, [index]])
    if event.ranges or len(head) > len(event.values) + 1:
        sample = partial(sample_logits, vine, margins)
        return conditional_margin.by_simulation(sample, index, at, event, key, draws, inverse)
    if head[-1] != index:
        table = _tabulate(arranged, margins, index, event, head)
        return conditional_margin.read_off(at, *table, inverse)
    points = jnp.where(own, finite(at)[..., None], 0)
    if inverse:
        roles = Roles(_discrete(margins), frozenset(event.values), wanted=frozenset([index]))
        found = transform(roles, arranged, margins, points, event.high, event.low)
    else:
        ends = jnp.stack([jnp.where(own, points, end) for end in (event.high, event.low)], -1)
        found = evaluation.cell_transform(*_head_program(arranged, margins, head), ends)[1]
    return jnp.where(jnp.isinf(at), at, found[..., index])


def _tabulate(
    vine: VineArrays, margins: Margins, index: int, event: Event, head: Sequence[int]
) -> tuple[Array, Array]:
    """The conditional cdf of one variable, from the density on a grid of normal scores."""
    (kinds, program), found = _head_program(vine, margins, head), []

    def log_density(logits: Array) -> Array:
        points = jnp.broadcast_to(logits[..., None], (*logits.shape, vine.dim))
        found.append(_cells((index,), margins, points, event.high, event.low))
        return evaluation.cell_log_density(kinds, program, found[-1])

    scores, logs = conditional_margin.on_a_grid(log_density, event.low, _NODES)
    if not margins[index].has_atoms:
        return conditional_margin.integrated(scores, logs)
    return _by_steps(scores, logs, found[-1][..., index, :])


@jax.jit
def _by_steps(scores: Array, log_density: Array, ends: Array) -> tuple[Array, Array]:
    """The midpoint rule, with its intervals cut where the margin's steps end; so it is exact."""
    upper, lower = ends[:-1, ..., 0], ends[1:, ..., 1]
    middle = logit_of_score((scores[:-1] + scores[1:]) / 2, None)
    cuts = jnp.where(upper <= lower, jnp.clip(middle, upper, lower), middle)
    cuts = jnp.clip(jnp.concatenate([ends[:1, ..., 1], cuts, ends[-1:, ..., 0]]), -1e4, 1e4)
    logs = log_density + log_mass(cuts[1:], cuts[:-1])
    mass = jnp.cumsum(jnp.exp(logs - lax.stop_gradient(logs).max(0)), 0)
    mass = jnp.concatenate([jnp.zeros_like(mass[:1]), mass / mass[-1]])
    return jnp.moveaxis(score_of_logit(cuts, None), 0, -1), jnp.moveaxis(mass, 0, -1)
