"""The log-likelihood and its gradient, for optimisers that need many of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.numerics.logits import finite
from jaxvine.vine import engine
from jaxvine.vine.curvature import derivatives
from jaxvine.vine.model import VineCopula

Gradient = Callable[[VineCopula], tuple[float, np.ndarray]]


@jax.jit(static_argnums=0)
def _weighted_gradient(kinds: Any, program: engine.Program, logits: Any, weights: Any) -> Any:
    def loglik(theta: jax.Array) -> jax.Array:
        return jnp.sum(weights * engine.log_density(kinds, program._replace(theta=theta), logits))

    return jax.value_and_grad(loglik)(program.theta)


def local_gradient(data: Observations) -> Gradient:
    """On rows that the host holds."""
    if data.cells is not None or data.distributed:
        return lambda vine: derivatives(vine, data, with_hessian=False)[:2]
    logits = finite(data.logits)

    def gradient(vine: VineCopula) -> tuple[float, np.ndarray]:
        kinds, program = vine._program()
        value, table = engine.weighted_gradient(
            kinds, jax.device_get(program), logits, data.weights
        )
        return value, table[vine._layout.used]

    return gradient


def sharded_gradient(values: jax.Array, weights: Any) -> Gradient:
    """On rows that stay on their devices."""
    rows = _sharded_logits(values, 1.0 if weights is None else weights)

    def gradient(vine: VineCopula) -> tuple[float, np.ndarray]:
        value, table = jax.device_get(_weighted_gradient(*vine._program(), *rows))
        return float(value), table[vine._layout.used]

    return gradient


@jax.jit
def _sharded_logits(values: jax.Array, weights: Any) -> tuple[jax.Array, jax.Array]:
    """What `observe` does on the host: dropped rows get weight 0, the others a mean of 1."""
    weights = jnp.where(jnp.isnan(values).any(1), 0.0, jnp.asarray(weights, jnp.float64))
    u = jnp.where(weights[:, None] > 0, values.astype(jnp.float64), 0.5)
    return jnp.log(u) - jnp.log1p(-u), weights * (jnp.sum(weights > 0) / jnp.sum(weights))
