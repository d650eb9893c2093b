"""Blocks of rows, which bound the memory of work that NumPy or XLA does."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

_BLOCK_ROWS = 2**14
_BLOCK_ENTRIES = 2**21
"""The most rows x edges in one block."""
_KEPT_ENTRIES = 2**22
"""The most rows x edges for which a gradient keeps its residuals."""

Rows = TypeVar("Rows")
Result = TypeVar("Result")


def block_rows(edges: int) -> int:
    """The most rows of a block, if each row costs as much as this many edges of a vine."""
    return max(64, min(_BLOCK_ROWS, _BLOCK_ENTRIES // max(1, edges)))


def recomputes(rows: object, edges: int) -> bool:
    """Whether a gradient evaluates the rows again, instead of keeping its residuals."""
    return isinstance(rows, int) and rows * edges > _KEPT_ENTRIES


def needs_blocks(rows: object, edges: int) -> bool:
    """Whether the rows exceed one block. `jax.export` may leave their number open."""
    return isinstance(rows, int) and rows > block_rows(edges)


def stacked(x: Array, edges: int, padding: str = "edge") -> Array:
    """From `(rows, ...)` to `(blocks, rows of a block, ...)`; the last block is filled up."""
    blocks = -(-len(x) // block_rows(edges))
    size = -(-len(x) // blocks)
    widths = [(0, blocks * size - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, widths, mode=padding).reshape(blocks, size, *x.shape[1:])


def joined(x: Array, rows: int) -> Array:
    """The inverse of `stacked`."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:rows]


def mapped(function: Callable[[Rows], Result], blocks: Rows, rows: int, edges: int) -> Result:
    """Apply a function to each of the `stacked` blocks of these many rows."""
    return lax.map(jax.checkpoint(function) if recomputes(rows, edges) else function, blocks)
