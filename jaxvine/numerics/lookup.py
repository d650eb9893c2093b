"""Reading a table, in the only ways that a fused kernel can follow."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvine.numerics.host import Numbers
from jaxvine.numerics.masking import anywhere


def read(table: Numbers, place: Array | int) -> Array:
    """The entries of a vector at whole-numbered places, which count from its start."""
    return jnp.take(table, jnp.asarray(place, np.int32), mode="clip")


def count_at_most(table: Numbers, start: Array | int, count: Array | int, x: Array) -> Array:
    """How many of the `count` ascending entries from `start` on are at most `x`, by bisection."""
    table, x = lax.stop_gradient((table, x))

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, left = state
        half = jnp.ceil(left / 2)
        is_below = read(table, start + (found + half).astype(np.int32) - 1) <= x
        return jnp.where(is_below, found + half, found), left - half

    state = jnp.zeros_like(x), jnp.asarray(count, x.dtype)
    return lax.while_loop(lambda state: anywhere(state[1] > 0), halve, state)[0].astype(np.int32)
