"""The log-likelihood and its gradient, for optimisers that need many of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.numerics.runs import runs
from jaxvine.numerics.threads import in_parallel
from jaxvine.vine import engine
from jaxvine.vine.curvature import derivatives
from jaxvine.vine.model import VineCopula

Gradient = Callable[[VineCopula], tuple[float, np.ndarray]]

_RUN = 504


@jax.jit(static_argnums=0)
def _weighted_gradient(kinds: Any, program: engine.Program, logits: Any, weights: Any) -> Any:
    def loglik(theta: jax.Array) -> jax.Array:
        return jnp.sum(weights * engine.log_density(kinds, program._replace(theta=theta), logits))

    return jax.value_and_grad(loglik)(program.theta)


def _summed(blocks: list[tuple[Any, Any]]) -> Gradient:
    def gradient(vine: VineCopula) -> tuple[float, np.ndarray]:
        program = vine._program()
        parts = in_parallel(lambda run: jax.device_get(_weighted_gradient(*program, *run)), blocks)
        value, table = (np.sum(part, 0) for part in zip(*parts, strict=True))
        return float(value), table[vine._layout.used]

    return gradient


def local_gradient(data: Observations) -> Gradient:
    """On runs of one length, padded with zero weights, so that other rows compile nothing."""
    if data.cells is not None or data.distributed:
        return lambda vine: derivatives(vine, data, with_hessian=False)[:2]
    logits, weights = runs(data.logits.T, _RUN), runs(data.weights, _RUN, "constant")
    return _summed(list(zip(logits, weights, strict=True)))


def sharded_gradient(values: jax.Array, weights: Any) -> Gradient:
    """On rows that stay on their devices."""
    return _summed([_sharded_logits(values, 1.0 if weights is None else weights)])


@jax.jit
def _sharded_logits(values: jax.Array, weights: Any) -> tuple[jax.Array, jax.Array]:
    """What `observe` does on the host: dropped rows get weight 0, the others a mean of 1."""
    weights = jnp.where(jnp.isnan(values).any(1), 0.0, jnp.asarray(weights, jnp.float64))
    u = jnp.where(weights[:, None] > 0, values.astype(jnp.float64), 0.5)
    return jnp.log(u) - jnp.log1p(-u), weights * (jnp.sum(weights > 0) / jnp.sum(weights))
