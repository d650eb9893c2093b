"""What all models of a series of copula data share."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.data.arrays import float_dtype, shape_tuple, to_logits
from jaxvine.data.observations import Missing, Observations, checked_weights, observe
from jaxvine.data.options import require_key
from jaxvine.data.tables import Table, read_table
from jaxvine.ml.base import AbstractVineModel, continuous
from jaxvine.numerics.logits import finite, interior_probability


class AbstractDynamicVine(AbstractVineModel):
    """A model of rows in the order of time, oldest first, with uniform margins."""

    _serial = True

    @abstractmethod
    def _path(self, key: Array, steps: int, history: Array | None) -> tuple[Array, Any]:
        """The logits of one simulated path, and what else the model drew along it."""

    @abstractmethod
    def forecast(self, u: ArrayLike) -> Any:
        """The distribution of the row that follows the series `u`."""

    def log_prob(self, u: ArrayLike) -> Float[Array, "*batch steps"]:
        """The log density of each row of `u`, `(..., steps, dim)`, given the rows before it.

        The sum is the log-likelihood. Entries from some row on score one-step forecasts, so
        they are a held-out log-likelihood if the model was fitted to the rows before.
        """
        return _log_prob(self, self._logits(u, "u"))

    def sample(
        self, key: Array, sample_shape: int | Sequence[int], *, history: ArrayLike | None = None
    ) -> Float[Array, "... steps dim"]:
        """Simulated paths, of shape `(*sample_shape, dim)`.

        Args:
            key: A JAX random key.
            sample_shape: The number of steps, or `(*paths, steps)`.
            history: An observed series that every path continues.
        """
        return self._paths(key, sample_shape, history)[0]

    def _paths(self, key: Array, sample_shape: Any, history: Any) -> tuple[Array, Any]:
        require_key(key)
        shape = shape_tuple(sample_shape)
        if not shape:
            raise ValueError("sample_shape must end with the number of steps; got ().")
        past = None if history is None else self._history(history, "history")
        return _sample(self, key, shape, past)

    def _logits(self, u: Any, argument: str) -> Array:
        logits = to_logits(as_columns(continuous(u, self)), self.dim, self.names, argument)
        if logits.ndim < 2 or not logits.shape[-2]:
            raise ValueError(f"{argument} must have shape (steps, {self.dim}); got {logits.shape}.")
        return logits

    def _history(self, u: Any, argument: str = "u") -> Array:
        """The finite logits of a single series."""
        logits = self._logits(u, argument)
        if logits.ndim != 2:
            raise ValueError(f"{argument} must be one series; got shape {logits.shape}.")
        return _finite(logits)

    @property
    def _dtype(self) -> np.dtype:
        return float_dtype(*(leaf for leaf in self._leaves() if leaf.size))

    def _cast(self, dtype: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)

    def _simulate(self, key: Array, rows: int, *covariates: Any) -> Array:
        return self.sample(key, rows)

    def _observe(
        self, data: Any, weights: Any, missing: Missing
    ) -> tuple[Observations, tuple[np.ndarray, ...]]:
        """A row of weight 0 adds no term, but stays as the past of later rows."""
        data = as_columns(continuous(data, self))
        observed = observe(data, "data", dim=self.dim, names=self.names, missing=missing)
        complete = ~np.isnan(read_table(data, "data", self.names)[0]).any(1)
        weight = checked_weights(weights, len(complete))[np.asarray(complete)]
        if (used := np.count_nonzero(weight)) < 2:
            raise ValueError(f"weights must be positive for at least 2 rows; got {used}.")
        return dataclasses.replace(observed, weights=weight * (used / weight.sum())), ()


def as_columns(u: Any) -> Any:
    """A single series given as a vector becomes a column; anything else stays as it is."""
    if isinstance(u, Table) or len(np.shape(u)) != 1:
        return u
    return read_table(u, "u")[0][:, None]


_finite = jax.jit(finite)


@jax.jit
def _log_prob(model: AbstractDynamicVine, logits: Array) -> Array:
    def one(series: Array) -> Array:
        outside = jnp.isnan(series)
        value = model._cast(series.dtype)._log_prob(finite(jnp.where(outside, 0, series)))
        return jnp.where(outside.any(-1), -jnp.inf, value)

    return jnp.vectorize(one, signature="(t,d)->(t)")(logits)


@jax.jit(static_argnums=2)
def _sample(
    model: AbstractDynamicVine, key: Array, shape: tuple[int, ...], history: Array | None
) -> tuple[Array, Any]:
    model = model._cast(model._dtype if history is None else history.dtype)
    if len(shape) == 1:
        logits, others = model._path(key, shape[0], history)
        return interior_probability(logits), others
    keys = jax.random.split(key, math.prod(shape[:-1]))
    paths = jax.vmap(lambda key: _sample(model, key, shape[-1:], history))(keys)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[2:]), paths)
