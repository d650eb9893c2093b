"""Applying each margin to its own column."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxvine.data.arrays import columns_of, float_dtype, is_traced, stack_columns
from jaxvine.data.matching import column_label
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.evaluation import compiled, is_rounded_by_jax, precise
from jaxvine.margins.formulas import FormulaName
from jaxvine.margins.precision import is_spoilt, is_unsettled, narrowed, require_held
from jaxvine.model import AbstractModel
from jaxvine.models.distribution import AbstractDistribution
from jaxvine.numerics.host import Numbers, on_host
from jaxvine.numerics.refusal import refused_if
from jaxvine.numerics.single import refusal


class AbstractJoint(AbstractDistribution):
    """The margins and the copula, from which the modules of this folder compute."""

    margins: tuple[AbstractMargin, ...]
    copula: AbstractModel

    @property
    def discrete(self) -> tuple[bool, ...]:
        """Which variables take some values with positive probability."""
        return tuple(margin.has_atoms for margin in self.margins)


def each(
    model: AbstractJoint, formula: FormulaName, x: Numbers, chosen: Sequence[int] | None = None
) -> list[Numbers]:
    """Evaluate each `chosen` margin's formula at its column; on the host, in NumPy's float64."""
    columns = columns_of(x)
    chosen = range(len(columns)) if chosen is None else chosen
    margins, label = model.margins, partial(column_label, model.names)
    if not is_traced(*columns, *jax.tree.leaves(margins)):
        return [precise(margins[j], formula, columns[j], label(j)) for j in chosen]
    # Inside a caller's `jit`, separate calls would each be inlined and compiled.
    groups, results, unsettled = defaultdict(list), dict[int, Array](), set()
    for j in chosen:
        leaves, definition = jax.tree.flatten((margins[j], columns[j]))
        groups[definition, *map(np.shape, leaves)].append(j)
        is_single = float_dtype(columns[j]) == np.float32
        if is_single and is_unsettled(margins[j], formula, columns[j], label(j)):
            unsettled.add(j)
    for members in groups.values():
        pairs = [(margins[j], columns[j]) for j in members]
        margin, x = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pairs)
        values = jax.vmap(compiled, (0, None, 0))(margin, formula, x)
        if unsettled.intersection(members):
            are_draws = formula == "_quantile"
            points = values if are_draws else x
            faults = jax.vmap(is_spoilt, (0, 0, None))(margin, points, are_draws)
            faults &= np.isin(members, list(unsettled))
            values = refused_if(values, faults, *(refusal(label(j)) for j in members))
        results.update(zip(members, jnp.unstack(values), strict=True))
    return [results[j] for j in chosen]


def apply(model: AbstractJoint, formula: FormulaName, x: Numbers) -> Array:
    """Evaluate each margin's formula at points `(..., dim)`, in their precision."""
    if formula != "_quantile" and is_rounded_by_jax(x) and on_host(model.margins, x):
        for j, margin in enumerate(model.margins):
            require_held(margin, column_label(model.names, j))
    found, dtype = each(model, formula, x), float_dtype(x)
    return as_points(model, found, dtype) if formula == "_quantile" else joined(found, dtype)


def joined(columns: Sequence[Numbers], dtype: DTypeLike) -> Array:
    """The columns along a last axis, in this precision."""
    with np.errstate(over="ignore"):
        return stack_columns([column.astype(dtype) for column in columns])


def as_points(model: AbstractJoint, columns: Sequence[Numbers], dtype: DTypeLike) -> Array:
    """Join values on the scale of the data; in NumPy's float64 if float32 cannot hold them."""
    if dtype != np.float32 or not all(isinstance(x, np.ndarray | np.generic) for x in columns):
        return joined(columns, dtype)
    rounded = list(map(narrowed, model.margins, map(np.asarray, columns)))
    if all(x.dtype == dtype for x in rounded):
        return joined(rounded, dtype)
    return cast(Array, np.stack(np.broadcast_arrays(*columns), -1))
