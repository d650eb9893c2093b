"""The vine of consecutive rows of a stationary series.

Variable `t dim + i` of a window is series `i` at its step `t`, the oldest step first. The
columns of the R-vine array start with the newest step, so a step's columns hold exactly the
edges of its density given the steps before.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.data.arrays import shape_tuple, to_logits
from jaxvine.data.module import HashableModule
from jaxvine.data.probabilities import logistic_noise, to_interior_probability, to_probability
from jaxvine.data.tables import Names, read_table
from jaxvine.dynamics.sweep import Evaluate, sweep, unchanged
from jaxvine.numerics.logits import finite
from jaxvine.structure.structure import VineStructure
from jaxvine.vine import engine
from jaxvine.vine.model import VineCopula


def window_structure(section: VineStructure, order: int) -> VineStructure:
    """Join `order + 1` copies of a complete `section`, each to the next at its first-drawn series.

    A series meets its own step's partners first, then all series of each earlier step.
    """
    dim, columns = section.dim, np.array(section.order)
    size = dim * (order + 1)
    diagonal, array = np.empty(size, int), np.zeros((size - 1, size), int)
    for column in range(size):
        step, place = order - column // dim, column % dim
        own = step * dim + section._array[: dim - 1 - place, place]
        earlier = [before * dim + columns[::-1] for before in reversed(range(step))]
        diagonal[column] = step * dim + columns[place]
        array[: size - 1 - column, column] = np.concatenate([own, *earlier])
    return VineStructure(diagonal, array)


def windows(series: Any, order: int) -> Any:
    """All runs of `order + 1` rows, each flattened to one row."""
    count = len(series) - order
    return series[np.add.outer(np.arange(count), np.arange(order + 1))].reshape(count, -1)


def by_step(window: VineCopula, dim: int, logits: Array) -> tuple[Array, Array]:
    """Each step's log density and Rosenblatt logits, given the steps before it in its window.

    `logits` has a window in each row; results are `(rows, steps)` and `(rows, steps, dim)`.
    """

    def visit(evaluate: Evaluate, _a: Array, _b: Array, _: None) -> Any:
        terms = evaluate(unchanged)
        return terms, terms.log_density

    steps = window.dim // dim
    residuals, terms = sweep(window, logits.T, visit)
    totals = jax.ops.segment_sum(terms, steps - 1 - window._layout.plan.columns // dim, steps)
    return totals.T, residuals.T.reshape(len(logits), steps, dim)


@jax.jit
def next_row(window: VineCopula, past: Array, noise: Array) -> Array:
    """The logits that follow `past`, `(order, dim)`, for noise logits of shape `(..., dim)`."""
    dim = past.shape[1]
    known = jnp.concatenate([past.ravel(), jnp.zeros_like(past[0])])
    residuals = engine.rosenblatt_logits(*window._program(), known)[:-dim]
    filled = _after(residuals, noise)
    return engine.inverse_rosenblatt_logits(*window._program(inverse=True), filled)[..., -dim:]


def _after(past: Array, rows: Array) -> Array:
    before = jnp.broadcast_to(past.ravel().astype(rows.dtype), (*rows.shape[:-1], past.size))
    return jnp.concatenate([before, rows], -1)


class SerialForecast(HashableModule):
    """The distribution of the next row of a `SerialVine`. Its margins are not uniform."""

    _window: VineCopula
    _past: Float[Array, "order dim"]
    names: Names = eqx.field(static=True)

    def log_prob(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """The log density of each row of `u`, `(..., dim)`, as the next one."""
        return _log_prob(self, to_logits(u, self._past.shape[1], self.names))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Float[Array, "... dim"]:
        """Independent draws of shape `(*sample_shape, dim)`."""
        shape = (*shape_tuple(sample_shape), self._past.shape[1])
        noise = logistic_noise(key, shape, self._past.dtype)
        return to_interior_probability(next_row(self._window, self._past, noise))

    def quantile(self, level: ArrayLike) -> Float[Array, "*batch"]:
        """The quantiles of the next value of a single series, in the shape of `level`."""
        if self._past.shape[1] != 1:
            raise ValueError("quantile needs a single series; for several, use sample.")
        noise = to_logits(read_table(level, "level")[0][..., None], 1, argument="level")
        return to_probability(next_row(self._window, self._past, noise))[..., 0]


@jax.jit
def _log_prob(forecast: SerialForecast, logits: Array) -> Array:
    window = jax.tree.map(lambda leaf: leaf.astype(logits.dtype), forecast._window)
    outside = jnp.isnan(logits)
    rows = _after(forecast._past, finite(jnp.where(outside, 0, logits))).reshape(-1, window.dim)
    values = by_step(window, logits.shape[-1], rows)[0][:, -1]
    return jnp.where(outside.any(-1), -jnp.inf, values.reshape(logits.shape[:-1]))
