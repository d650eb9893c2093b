"""`newton.maximize` for one problem, as a pure function of a compiled gradient.

Each round takes a Hessian from differences of that gradient, and carries it over several steps by
BFGS updates. Under `vmap`, problems that have converged wait for the others.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvine.numerics.differences import as_hessian, difference_quotients
from jaxvine.numerics.newton import bfgs_update, is_saddle, newton_step

_REUSES = 15


class _State(NamedTuple):
    """A point, its derivatives, the step from it with its promised gain, and the share to try."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array
    step: Array
    gain: Array
    fraction: Array


def maximize_traced(
    objective: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    lower: Array,
    upper: Array,
    *,
    max_steps: int,
    tolerance: float,
) -> tuple[Array, Array]:
    """The maximum in a box, and whether a fresh Hessian confirms it.

    `objective` gives the value at a point, its gradient, and the rounding error of the value.
    `max_steps` limits the Hessians after the first. The rest is as for `newton.maximize`.
    """
    eps, is_free = float(jnp.finfo(start.dtype).eps), lower < upper

    def state_at(x: Array, value: Array, gradient: Array, hessian: Array) -> _State:
        step, gain, _ = newton_step(
            x[None], gradient[None], hessian[None], lower[None], upper[None]
        )
        return _State(x, value, gradient, hessian, step[0], gain[0], jnp.ones_like(value))

    def with_fresh_hessian(state: _State) -> _State:
        # Forward differences, but backward at an upper bound. Their error is of the order of the
        # width, which `is_saddle` is told below.
        x, value, gradient = state[:3]
        ends = x + eps**0.4 * jnp.where(x + eps**0.4 > upper, -1, 1) * is_free.astype(x.dtype)
        slopes = difference_quotients(lambda y: objective(y)[1], x, gradient, ends, None)
        return state_at(x, value, gradient, as_hessian(slopes, is_free))

    def attempt(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        count, old = carry
        x = jnp.clip(old.x + old.fraction * old.step, lower, upper)
        (value, gradient, rounding), moved = objective(x), x - old.x
        needed = old.value + 1e-4 * jnp.sum(old.gradient * moved) - rounding  # Armijo's condition
        is_better = (value >= needed) & jnp.isfinite(value + gradient.sum())
        with jax.default_matmul_precision("highest"):
            hessian = -bfgs_update(-old.hessian, moved, (old.gradient - gradient) * is_free)
        new = state_at(x, value, gradient, hessian)
        shorter = old._replace(fraction=old.fraction / 4)
        return count + 1, jax.tree.map(partial(jnp.where, is_better), new, shorter)

    def is_unfinished(carry: tuple[Array, _State]) -> Array:
        count, state = carry
        return (count <= max_steps) & (state.gain > tolerance)

    def run_round(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        count, state = carry
        most = jnp.where(count > 0, _REUSES, 1)  # the first round only evaluates the start

        def goes_on(carry: tuple[Array, _State]) -> Array:
            return (carry[0] < most) & (carry[1].gain > tolerance / 100)

        state = lax.while_loop(goes_on, attempt, (jnp.zeros((), int), state))[1]
        return count + 1, with_fresh_hessian(state)

    x, zeros, one = jnp.clip(start, lower, upper), jnp.zeros_like(start), jnp.ones((), start.dtype)
    blank = _State(x, -jnp.inf * one, zeros, jnp.diag(zeros), zeros, jnp.inf * one, one)
    last = lax.while_loop(is_unfinished, run_round, (jnp.zeros((), int), blank))[1]
    on_saddle = is_saddle(last.hessian, (last.x > lower) & (last.x < upper), 10 * eps**0.4)
    return last.x, (last.gain <= tolerance) & jnp.isfinite(last.value) & ~on_saddle
