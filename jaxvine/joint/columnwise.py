"""Applying each margin to its own column."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import is_traced
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.evaluation import compiled, evaluate
from jaxvine.numerics.host import host_or_jit, namespace, on_host


def columns_of(x: Any) -> list[Any]:
    """The slices of `x` along its last axis."""
    return list(
        np.moveaxis(np.asarray(x), -1, 0)
        if isinstance(x, np.ndarray) or on_host(x)
        else jnp.unstack(x, axis=-1)
    )


@host_or_jit
def stack(columns: Sequence[Array]) -> Array:
    """The inverse of `columns_of`, with broadcasting."""
    xp = namespace(columns[0])
    return xp.stack(xp.broadcast_arrays(*columns), -1)


def each(margins: Sequence[AbstractMargin], formula: str, columns: Sequence[Any]) -> list[Array]:
    """Each margin's formula at its column. However many there are, a family compiles once."""
    if not is_traced(*columns, *jax.tree.leaves(margins)):
        return [evaluate(m, formula, x) for m, x in zip(margins, columns, strict=True)]
    # Inside a caller's `jit`, separate calls would each be inlined and compiled.
    groups, results = defaultdict(list), dict[int, Array]()
    for j, pair in enumerate(zip(margins, columns, strict=True)):
        leaves, definition = jax.tree.flatten(pair)
        groups[definition, *map(np.shape, leaves)].append(j)
    for members in groups.values():
        pairs = [(margins[j], columns[j]) for j in members]
        margin, x = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pairs)
        values = jax.vmap(compiled, (0, None, 0))(margin, formula, x)
        results.update(zip(members, jnp.unstack(values), strict=True))
    return [results[j] for j in range(len(margins))]


def apply(margins: Sequence[AbstractMargin], formula: str, x: Any) -> Array:
    """`each`, for points of shape `(..., dim)`."""
    return stack(each(margins, formula, columns_of(x)))
