"""The gradient of a log-likelihood on rows that the user has spread over devices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.engine import evaluation
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.tapes import Program
from jaxvine.kernels.programs import run_cached


class ShardedRows(NamedTuple):
    """Finite logits `(rows, dim)` and their weights. Use them under `jax.enable_x64()`."""

    logits: Array
    weights: Array

    @staticmethod
    @jax.jit
    def of(values: Array, weights: ArrayLike) -> "ShardedRows":
        """From copula data. Incomplete rows get the weight 0, and the others a mean weight of 1."""
        weights = jnp.where(jnp.isnan(values).any(1), 0.0, jnp.asarray(weights, jnp.float64))
        u = jnp.where(weights[:, None] > 0, values.astype(jnp.float64), 0.5)
        scale = jnp.sum(weights > 0) / jnp.sum(weights)
        return ShardedRows(jnp.log(u) - jnp.log1p(-u), weights * scale)

    def gradient(self, vine: VineArrays) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        kinds, program = vine.program()

        def gradient(program: Program, rows: ShardedRows) -> tuple[Array, Array]:
            def loglik(theta: Array) -> Array:
                values = evaluation.log_density(kinds, program._replace(theta=theta), rows.logits)
                return jnp.sum(rows.weights * values)

            return jax.value_and_grad(loglik)(program.theta)

        # An optimiser may try parameters that give NaN, and knows what to do about it.
        with jax.debug_nans(False), jax.debug_infs(False):
            value, table = run_cached((ShardedRows, kinds), len(kinds), gradient, program, self)
        return float(value), table[vine.layout.used]
