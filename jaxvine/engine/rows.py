"""Spreading rows over devices, and over blocks that bound the memory."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxvine.data.arrays import is_traced
from jaxvine.numerics import blocks
from jaxvine.numerics.host import Numbers, namespace

Tree = TypeVar("Tree")
Rows = Sequence[Numbers]


def over_rows(function: Callable[..., Tree], rows: Rows, shared: object, edges: int) -> Tree:
    """Apply `function(block_of_rows, shared)` to all rows, wherever they live.

    Arrays in `rows` and in the result have rows on the first axis; the function takes and
    gives them on the last. Rows sharded over a mesh stay on their devices. Each row takes as
    much memory as `edges` edges of a vine; with 0, the function bounds its own memory.
    """
    first = jax.tree.leaves(rows)[0]
    if isinstance(first, np.ndarray):
        return in_blocks(function, rows, shared, edges)
    sharding = jax.typeof(first).sharding
    mesh = sharding.mesh
    if mesh.empty or mesh.manual_axes:
        rows, shared = _varying_alike((rows, shared))
        return in_blocks(function, rows, shared, edges)
    # Automatic axes do not show in the type, so all of them share the rows, if they can.
    axes = sharding.spec[0] if mesh.explicit_axes else mesh.axis_names
    if not mesh.explicit_axes and len(first) % mesh.size:
        axes = None
    split, whole = PartitionSpec(axes), PartitionSpec()
    if mesh.explicit_axes:
        rows = jax.reshard(rows, jax.NamedSharding(mesh, split))
    local = partial(in_blocks, function, edges=edges)
    run = jax.shard_map(local, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    return run(rows, shared)


def _varying_alike(tree: Tree) -> Tree:
    """Inside a caller's `shard_map`, let every array differ by device where any of them does."""

    def axes(x: Array) -> frozenset[object]:
        return jax.typeof(x).mat.varying

    every = frozenset().union(*map(axes, jax.tree.leaves(tree)))
    return jax.tree.map(
        lambda x: lax.pcast(x, tuple(every - axes(x)), to="varying") if every - axes(x) else x, tree
    )


def in_blocks(function: Callable[..., Tree], rows: Rows, shared: object, edges: int) -> Tree:
    """Apply the function of `over_rows` to the rows of one device, block by block."""
    first = jax.tree.leaves(rows)[0]
    xp, count, most = namespace(first), first.shape[0], blocks.block_rows(edges)

    def apply(block: Rows) -> Tree:
        result = function(jax.tree.map(lambda x: xp.moveaxis(x, 0, -1), block), shared)
        return jax.tree.map(lambda x: _unfused(xp.moveaxis(x, -1, 0)), result)

    if not (edges and blocks.needs_blocks(count, edges)):
        return apply(rows)
    if xp is np:
        parts = [apply([x[k : k + most] for x in rows]) for k in range(0, count, most)]
        return jax.tree.map(lambda *own: np.concatenate(own), *parts)
    stacks = jax.tree.map(lambda x: blocks.stacked(x, edges), rows)
    results = blocks.mapped(apply, stacks, count, edges)
    return jax.tree.map(lambda x: blocks.joined(x, count), results)


def _unfused(rows: Numbers) -> Numbers:
    """Keep XLA from fusing the transposition of a result with the caller's formulas.

    On a GPU, its search for the best tiling of such a fusion can take over a minute.
    """
    return lax.optimization_barrier(rows) if rows.ndim > 1 and is_traced(rows) else rows
