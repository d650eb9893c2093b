"""The entry points of the compiled engine: shapes and precision in, sweeps over rows out."""

import math
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import float_dtype, is_readable, is_traced
from jaxvine.numerics.logits import finite, interior_probability, probability
from jaxvine.numerics.runs import runs
from jaxvine.numerics.threads import in_parallel
from jaxvine.vine import sweeps
from jaxvine.vine.layout import Layout, Steps
from jaxvine.vine.mixed import MixedKind
from jaxvine.vine.rows import over_rows
from jaxvine.vine.sweeps import Kinds, Tables

_RUN = 1680


class Program(NamedTuple):
    """A vine as arrays whose shapes depend only on its size and its set of families."""

    steps: Steps
    theta: Any
    tables: Tables
    final: Any


def program(layout: Layout, parameters: Any, tables: Tables, *, inverse: bool = False) -> Program:
    """Lay out the flat parameters by edge, for the forward or for the inverse sweep."""
    if not len(layout.kind_index):
        return Program(Steps(*[None] * 5), np.zeros((*parameters.shape[:-1], 0, 0)), (), None)
    # Gathering on the host spares a compilation for each count of parameters.
    flat = np.asarray(parameters) if is_readable(parameters) else parameters
    if inverse:
        cells = layout.cells[layout.simulation_order]
        return Program(layout.inverse, flat[..., cells], tables, layout.plan.final)
    return Program(layout.forward, flat[..., layout.cells], tables, None)


_probe = jax.jit(lambda: 0)
"""Its result is traced inside a `jax.jit`, even one that closes over all its data."""


def _on_all_cores(compiled: Callable[..., Array]) -> Callable[..., Array]:
    """Give many concrete rows on a CPU to threads, which XLA's own sharing cannot rival."""

    @wraps(compiled)
    def call(kinds: Kinds, vine: Program, *arguments: Any) -> Array:
        *shared, logits = arguments
        count, dim = math.prod(logits.shape[:-1]), logits.shape[-1]
        if (
            count <= _RUN
            or vine.theta.ndim > 2
            or is_traced(logits, *jax.tree.leaves(vine), _probe())
            or getattr(logits, "committed", False)
            or jax.default_backend() != "cpu"
        ):
            return compiled(kinds, vine, *arguments)
        rows = np.asarray(logits, float_dtype(logits)).reshape(count, dim)

        def run(part: np.ndarray) -> np.ndarray:
            return np.asarray(compiled(kinds, vine, *shared, part))

        result = np.concatenate(in_parallel(run, runs(rows, _RUN)))[:count]
        return jax.device_put(result.reshape(logits.shape[:-1] + result.shape[1:]))

    return call


def _run(sweep: Callable[..., Any], vine: Program, logits: Array) -> Any:
    """Broadcast parameters against rows, and apply `sweep(logits, program)` block by block."""
    theta, tables = jax.tree.map(lambda x: x.astype(logits.dtype), (vine.theta, vine.tables))
    vine = vine._replace(theta=theta, tables=tables)
    try:
        batch = jnp.broadcast_shapes(logits.shape[:-1], theta.shape[:-2])
    except ValueError:
        raise ValueError(
            f"Parameters with leading shape {theta.shape[:-2]} do not broadcast against "
            f"points of shape {logits.shape}."
        ) from None

    def as_rows(x: Array, own_axes: int) -> Array:
        own = x.shape[x.ndim - own_axes :]
        return jnp.broadcast_to(x, batch + own).reshape(math.prod(batch), *own)

    rows: list[Array] = [as_rows(logits, 1)]
    if theta.ndim > 2:
        rows.append(as_rows(theta, 2))
        vine = vine._replace(theta=None)

    def block(rows: list[Array], vine: Program) -> Any:
        return sweep(rows[0], vine._replace(theta=rows[1]) if len(rows) > 1 else vine)

    result = over_rows(block, rows, vine, max(1, theta.shape[-2]))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), result)


@_on_all_cores
@jax.jit(static_argnums=0)
def log_density(kinds: Kinds, vine: Program, logits: Array) -> Array:
    """The log density; `-inf` where a logit is NaN, which marks a point outside the cube."""

    def sweep(x: Array, vine: Program) -> Array:
        outside = jnp.isnan(x)
        x = finite(jnp.where(outside, 0, x))
        if len(kinds) == 1:
            return jnp.where(outside.any(0), -jnp.inf, jnp.zeros_like(x[0]))
        value = sweeps.log_density(kinds, vine.steps, x, vine.theta, vine.tables)
        return jnp.where(outside.any(0), -jnp.inf, value)

    return _run(sweep, vine, logits)


def cell_program(layout: Layout, vine: Program, discrete: Sequence[bool]) -> tuple[Kinds, Program]:
    """The forward program in which edges with a discrete argument work on cells."""
    if len(layout.kinds) == 1:
        return layout.kinds, vine
    mixed = [any(discrete[v] for v in edge.conditioned) for edge in layout.structure.edges]
    codes = layout.kind_index + len(layout.kinds) * (np.array(mixed) & (layout.kind_index > 0))
    used, branch = np.unique(np.append(0, codes), return_inverse=True)
    every = (*layout.kinds, *map(MixedKind.around, layout.kinds))
    steps = vine.steps._replace(branch=branch[1:].astype(np.int32))
    tables = tuple(vine.tables[code % len(layout.kinds)] for code in used)
    return tuple(every[code] for code in used), vine._replace(steps=steps, tables=tables)


@jax.jit(static_argnums=0)
def cell_transform(kinds: Kinds, vine: Program, ends: Array) -> tuple[Array, Array]:
    """The log of the mean density over cells, and the Rosenblatt logits of their upper ends.

    `ends` holds logits, with shape `(..., dim, 2)`.
    """

    def sweep(x: Array, vine: Program) -> tuple[Array, Array]:
        outside = jnp.isnan(x)
        x = jnp.where(outside, 0, x).reshape(-1, 2, x.shape[-1])
        value, x = jnp.zeros_like(x[0]), jnp.where(x[:, :1] == x[:, 1:], finite(x), x)
        if len(kinds) > 1:
            value, x = sweeps.transform(kinds, vine.steps, x, vine.theta, vine.tables)
        return jnp.where(outside.any(0), -jnp.inf, value[0]), x[:, 0]

    return _run(sweep, vine, ends.reshape(*ends.shape[:-2], 2 * ends.shape[-2]))


@jax.jit(static_argnums=0)
def cell_log_density(kinds: Kinds, vine: Program, ends: Array) -> Array:
    """The first result of `cell_transform`, without the work that only the second needs."""
    return cell_transform(kinds, vine, ends)[0]


@_on_all_cores
@jax.jit(static_argnums=0)
def scores(kinds: Kinds, vine: Program, cells: Array, logits: Array) -> Array:
    """Each row's derivatives in the parameters that stand in `cells` of the flattened table."""

    def sweep(x: Array, shared: Program) -> Array:
        if not cells.size:
            return jnp.zeros_like(x[:0])
        table = sweeps.scores(kinds, shared.steps, finite(x), shared.theta, shared.tables)[2]
        return table.reshape(-1, x.shape[1])[shared.final]

    return _run(sweep, vine._replace(final=cells), logits)


@_on_all_cores
@jax.jit(static_argnums=0)
def rosenblatt_logits(kinds: Kinds, vine: Program, logits: Array) -> Array:
    """The Rosenblatt transform, from logits to logits."""

    def sweep(x: Array, vine: Program) -> Array:
        if len(kinds) == 1:
            return x
        result = sweeps.transform(kinds, vine.steps, finite(x), vine.theta, vine.tables)[1]
        return jnp.where(jnp.isinf(x), x, result)

    return _run(sweep, vine, logits)


@_on_all_cores
@jax.jit(static_argnums=0)
def inverse_rosenblatt_logits(kinds: Kinds, vine: Program, logits: Array) -> Array:
    """The inverse Rosenblatt transform, from logits to logits."""

    def sweep(x: Array, vine: Program) -> Array:
        if len(kinds) == 1:
            return x
        steps, theta, tables, final = vine
        result = sweeps.inverse_transform(kinds, steps, final, finite(x), theta, tables)
        return jnp.where(jnp.isinf(x), x, result)

    return _run(sweep, vine, logits)


to_probability = jax.jit(probability)
to_interior_probability = jax.jit(interior_probability)


@cache
def _logistic(sharding: Any) -> Any:
    return jax.jit(jax.random.logistic, static_argnums=(1, 2), out_shardings=sharding)


def noise(key: Array, shape: tuple[int, ...], dtype: Any, sharding: Any = None) -> Array:
    """The logits of independent uniform draws; they do not depend on the sharding."""
    return _logistic(sharding)(key, shape, dtype)
