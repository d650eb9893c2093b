"""The joint cdf, by Genz's (1992) separation of variables.

Simulate each variable below its bound, given the earlier ones. The product of the conditional
probabilities of the bounds has mean `C(u)`; it is smooth, and relatively precise in the tail.
"""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvine.data.options import require_count
from jaxvine.data.probabilities import to_probability
from jaxvine.engine import evaluation
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.layout import Layout, Steps, inverse_branches
from jaxvine.engine.tapes import Program
from jaxvine.numerics.host import broadcasting
from jaxvine.numerics.logits import log_add_exp, softplus
from jaxvine.numerics.sobol import shifted_logits, sobol_bits
from jaxvine.pairs.independence import Independence
from jaxvine.pairs.kinds import Kind

_REPLICATES = 16
_ROWS_AT_ONCE = 2**15


class _Product(Independence):
    """Not a copula: the step that multiplies two probabilities, posing as an inverse."""

    def _solve_b(self, a: Array, p: Array) -> Array:
        return -log_add_exp(log_add_exp(-a, -p), -a - p)


@lru_cache(maxsize=16)
def _steps(layout: Layout) -> tuple[Steps, np.ndarray]:
    """The inverse sweep, with each column preceded by its bound's way up through the trees.

    The bounds take the first `dim` slots and move all others along. Also gives each step's edge.
    """
    dim, branches = layout.plan.dim, inverse_branches(layout.kinds)
    inverse, edges = layout.inverse, layout.simulation_order
    spare, rows = dim + layout.plan.slot_count, []
    for column in range(dim - 1, -1, -1):
        variable = layout.structure.order[column]
        own = np.flatnonzero(layout.plan.columns[edges] == column)
        for k in own[::-1]:
            index, for_a = branches[inverse.branch[k, 0]]
            mirror = branches.index((index, not (for_a or layout.kinds[index].family.exchangeable)))
            reads, writes = (variable, dim + inverse.reads[k, 0]), (spare, variable)
            signs = inverse.signs[k, ::-1]
            rows.append(((0, mirror), inverse.table[k], reads, writes, signs, edges[k]))
        noise = dim + layout.plan.final[variable]
        rows.append(((len(branches), 0), 0, (variable, noise), (noise, spare), (1, 1), 0))
        for k in own:
            slots = dim + inverse.reads[k], dim + inverse.writes[k]
            rows.append((inverse.branch[k], inverse.table[k], *slots, inverse.signs[k], edges[k]))
    *steps, edge = (np.array(column, np.int32) for column in zip(*rows, strict=True))
    return Steps(*steps), edge


def cdf(vine: VineArrays, bounds: Array, key: Array, draws: int) -> tuple[Array, Array]:
    """The cdf at the logits `bounds`, and its standard error."""
    require_count(draws, "draws", _REPLICATES)
    layout, dim = vine.layout, vine.dim
    shape = jnp.broadcast_shapes(bounds.shape[:-1], vine.parameters.shape[:-1])
    bounds = jnp.broadcast_to(bounds, (*shape, dim))
    if len(layout.kinds) == 1:
        value = jnp.exp(-softplus(-bounds).sum(-1))
        return value, jnp.zeros_like(value)
    steps, edges = _steps(layout)
    final = np.concatenate([np.arange(dim), dim + layout.plan.final])
    theta = vine.parameters[..., layout.cells[edges]]
    program = Program(steps, theta, (*vine.tables, ()), final)
    bits = sobol_bits(-(-draws // _REPLICATES), dim)[:, np.argsort(layout.structure.order[::-1])]
    return _integrate((*layout.kinds, Kind(_Product)), program, bounds, key, bits)


@jax.jit(static_argnums=0)
@broadcasting
def _integrate(
    kinds: tuple[Kind, ...], program: Program, bounds: Array, key: Array, bits: Array
) -> tuple[Array, Array]:
    dim, copies = bounds.shape[-1], (_REPLICATES, *(1,) * (bounds.ndim - 1))
    noise = shifted_logits(key, bits, copies, bounds.dtype)
    size = max(1, _ROWS_AT_ONCE * dim // max(1, _REPLICATES * bounds.size))
    size = max(k for k in range(1, min(size, len(noise)) + 1) if len(noise) % k == 0)

    def add(total: Array, noise: Array) -> tuple[Array, None]:
        both = jnp.concatenate(jnp.broadcast_arrays(bounds, noise), -1)
        conditional = evaluation.inverse_rosenblatt_logits(kinds, program, both)[..., :dim]
        return total + to_probability(conditional).prod(-1).sum(0), None

    start = jnp.zeros((_REPLICATES, *bounds.shape[:-1]), bounds.dtype)
    blocks = noise.reshape(-1, size, *noise.shape[1:])
    means = lax.scan(jax.checkpoint(add), start, blocks)[0] / len(noise)
    return means.mean(0), lax.stop_gradient(means).std(0, ddof=1) / _REPLICATES**0.5
