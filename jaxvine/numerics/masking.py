"""Doing work only for the entries that need it, on the host and in traced code.

The host picks those entries out. Traced code has fixed shapes, so it can only skip whole blocks.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxvine.numerics.host import Numbers, Values
from jaxvine.numerics.jets import Jet, value_of

Tree = TypeVar("Tree")

_TRACED_BLOCK, _HOST_BLOCK = 32, 256


def frozen(x: Values | Jet) -> Values:
    """The values, without derivatives."""
    return lax.stop_gradient(x) if isinstance(x, jax.Array) else value_of(x)


def frozen_arrays(tree: Tree) -> Tree:
    """A model, or any other tree, without the derivatives of its JAX arrays."""
    return jax.tree.map(lambda leaf: frozen(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


@custom_vmap
def anywhere(mask: Array) -> Array:
    """Whether any entry is true, also across `vmap` axes.

    A batched predicate would turn `lax.cond` into a `select` that runs both branches.
    """
    return jnp.any(mask)


@anywhere.def_vmap
def _anywhere_batched(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False


def if_any(mask: Numbers, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if any entry of `mask` is true."""
    if isinstance(mask, np.ndarray):
        return compute() if mask.any() else otherwise
    return lax.cond(anywhere(mask), compute, lambda: otherwise)


def where_needed(
    mask: Numbers, function: Callable, outputs: int, *arguments: Any, is_costly: bool = False
) -> Sequence[Any]:
    """The `outputs` of `function` of flat arrays; where `mask` is false they mean nothing.

    The function must be finite at 0, which stands in for arguments that are not needed. If it
    `is_costly`, the entries that need it are gathered into small blocks.
    """
    if isinstance(mask, np.ndarray):
        places, size = np.flatnonzero(mask), _HOST_BLOCK if is_costly else mask.size
        if not places.size:
            return [np.zeros(mask.shape)] * outputs
        chosen = [_picked(np.broadcast_to(x, mask.shape), places) for x in arguments]
        parts = [function(*(x[k : k + size] for x in chosen)) for k in range(0, len(places), size)]
        return [_spread(np.concatenate(x), places, mask.shape) for x in zip(*parts, strict=True)]

    def block(needed: Array, *values: Array) -> list:
        zeros = [jnp.zeros_like(values[0])] * outputs
        return if_any(needed, lambda: list(function(*values)), zeros)

    flat = [jnp.where(mask, x, jnp.zeros((), x.dtype)).ravel() for x in arguments]
    found = _in_blocks(block, mask.ravel(), flat) if is_costly else block(mask, *flat)
    return [x.reshape(mask.shape) for x in found]


def _picked(x: np.ndarray | Jet, places: np.ndarray) -> np.ndarray | Jet:
    if isinstance(x, Jet):
        return Jet(x.parts.reshape(len(x.parts), -1).take(places, 1), x.size)
    return x.take(places)


def _spread(x: np.ndarray | Jet, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | Jet:
    parts = x.parts if isinstance(x, Jet) else x[None]
    result = np.zeros((len(parts), *shape))
    for row, values in zip(result, parts, strict=True):
        row.reshape(-1)[places] = values
    return Jet(result, x.size) if isinstance(x, Jet) else result[0]


def _in_blocks(block: Callable[..., list[Array]], mask: Array, flat: list[Array]) -> list[Array]:
    """Move the needed entries to the front, so that the blocks behind them have nothing to do."""
    size = len(mask) + -len(mask) % _TRACED_BLOCK
    place = jnp.where(mask, jnp.cumsum(mask) - 1, size)

    def gathered(x: Array) -> Array:
        front = jnp.zeros_like(x, shape=size).at[place].set(x, mode="drop")
        return front.reshape(-1, _TRACED_BLOCK)

    found = lax.map(jax.checkpoint(lambda own: block(*own)), [gathered(x) for x in (mask, *flat)])
    return [x.ravel().at[place].get(mode="fill", fill_value=0) for x in found]
