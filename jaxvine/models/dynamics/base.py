"""What all models of a series of copula data share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.core.density import over_paths, path_shape
from jaxvine.core.module import internal
from jaxvine.data.options import require_key
from jaxvine.model import AbstractModel
from jaxvine.numerics.logits import finite, interior_probability, probability
from jaxvine.pairs.family import Terms

Visited = tuple[Terms, object]
"""What a sweep gets back from an edge: its terms, and an output."""
Simulated = tuple[Array, Array | None]
"""The logits of a simulated path, and any regimes that the model drew along it."""


class AbstractDynamicVine(AbstractModel):
    """A model of rows in the order of time, oldest first, with uniform margins."""

    serial = True

    @abstractmethod
    def _path(self, key: Array, steps: int, history: Array | None) -> Simulated:
        """Simulate one path, which continues the logits of any `history`."""

    @abstractmethod
    def forecast(self, u: ArrayLike) -> AbstractModel:
        """The distribution of the row that follows the series `u`.

        For later rows, draw paths with `sample(..., history=u)`.

        Args:
            u: A series of copula data, `(steps, dim)`, oldest row first.

        Returns:
            A model of one row, with `log_prob` and `sample`.
        """

    def sample(  # type: ignore[override]
        self, key: Array, sample_shape: int | Sequence[int], *, history: ArrayLike | None = None
    ) -> Float[Array, "... steps dim"]:
        """Simulated paths, of shape `(*sample_shape, dim)`.

        Args:
            key: A JAX random key.
            sample_shape: The number of steps, or `(*paths, steps)`.
            history: An observed series that every path continues.

        Returns:
            Copula data, with the steps of each path on the last axis but one. They do not include
            the `history`.
        """
        return self._paths(key, sample_shape, history)[0]

    @internal
    def after(self, u: ArrayLike) -> "AbstractDynamicVine":
        """The same series, started where `u` ends."""
        return Continued(self, u)

    def _paths(
        self, key: Array, sample_shape: int | Sequence[int], history: ArrayLike | None
    ) -> tuple[Array, Any]:
        require_key(key)
        shape = path_shape(sample_shape)
        past = None if history is None else self._history(history, "history")
        return _sample(self, key, shape, past)

    def _history(self, u: ArrayLike, argument: str = "u") -> Array:
        """The finite logits of a single series."""
        logits = self.read_points(u, argument)
        if logits.ndim != 2:
            raise ValueError(f"{argument} must be one series; got shape {logits.shape}.")
        return _finite(logits)


_finite = jax.jit(finite)


@jax.jit(static_argnums=2)
def _sample(
    model: AbstractDynamicVine, key: Array, shape: tuple[int, ...], history: Array | None
) -> Simulated:
    model = model.in_precision(model.float_type if history is None else history.dtype)
    logits, others = over_paths(lambda key: model._path(key, shape[-1], history), key, shape)
    return interior_probability(logits), others


class AbstractPredictiveVine(AbstractDynamicVine):
    """A series in which each row follows a vine given the past, and so has residuals."""

    @abstractmethod
    def _sweep(self, logits: Array) -> tuple[Array, Array, object]:
        """Each row's log density, the logits `(dim, steps)` of the residuals, and any state."""

    def log_prob_at(self, logits: Array, /, *covariates: Array) -> Array:
        return self._sweep(logits)[0]

    def rosenblatt(self, u: ArrayLike) -> Float[Array, "steps dim"]:
        """The residuals of a series: independent uniforms, if the model is right.

        Args:
            u: A series of copula data, `(steps, dim)`, oldest row first.

        Returns:
            The cdf of each value given all earlier rows and the variables simulated before it,
            `(steps, dim)`.
        """
        return _residuals(self, self._history(u))


@jax.jit
def _residuals(model: AbstractPredictiveVine, logits: Array) -> Array:
    return probability(model.in_precision(logits.dtype)._sweep(logits)[1].T)


class Continued(AbstractDynamicVine):
    """A series that starts where the copula data `past` end."""

    model: AbstractDynamicVine
    past: ArrayLike

    def forecast(self, u: ArrayLike) -> AbstractModel:
        return self.model.forecast(interior_probability(self._after_past(self._history(u))))

    def _after_past(self, logits: Array) -> Array:
        return jnp.concatenate([self._history(self.past).astype(logits.dtype), logits])

    def log_prob_at(self, logits: Array, /, *covariates: Array) -> Array:
        return self.model.log_prob_at(self._after_past(logits))[-len(logits) :]

    def _path(self, key: Array, steps: int, history: Array | None) -> Simulated:
        past = self._history(self.past) if history is None else self._after_past(history)
        return self.model._path(key, steps, past)
