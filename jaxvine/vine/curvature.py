"""Exact derivatives of the log-likelihood on the host, from the expansion of each block of rows."""

from functools import reduce
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxvine.data.arrays import require_unit_interval
from jaxvine.data.observations import Observations, checked_weights, local_rows, read_points
from jaxvine.data.tables import aligned
from jaxvine.numerics.logits import finite
from jaxvine.vine.chain_rule import add_hessian
from jaxvine.vine.expansion import Expansion, expand, row_blocks
from jaxvine.vine.hessian_tape import fused_derivatives

if TYPE_CHECKING:
    from jaxvine.vine.model import VineCopula

MAX_DENSE_PARAMETERS = 15_000


def require_dense(count: int, work: str) -> None:
    """Refuse work whose square matrices cannot be held or factorised."""
    if count > MAX_DENSE_PARAMETERS:
        raise MemoryError(
            f"{work} needs a dense {count:,} x {count:,} matrix ({count**2 * 8 / 1e9:,.1f} GB, "
            f"several times over); the limit is {MAX_DENSE_PARAMETERS:,} parameters. Truncate "
            "the vine, fit with method='sequential', or train it with optax; for "
            "Hessian-vector products use jax.jvp of jax.grad."
        )


def score_rows(expansion: Expansion, count: int) -> np.ndarray:
    """Each row's derivatives in the `count` parameters, with shape `(count, rows)`."""
    scores = np.empty((count, len(expansion.log_density)))
    for edge in expansion.edges:
        scores[edge.span] = edge.gradient[len(edge.reads) :]
    return scores


def score_slopes(
    expansion: Expansion, variable: int, *, stepwise: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters whose scores depend on an input slot, and each row's slopes in its logit."""
    zero = np.zeros(len(expansion.log_density))
    tangent, adjoint, slopes = {variable: zero + 1}, dict[int, np.ndarray](), {}
    for k, edge in enumerate(expansion.edges):
        if moving := [(j, tangent[slot]) for j, slot in enumerate(edge.reads) if slot in tangent]:
            moved = reduce(np.add, (edge.jacobian[:, j] * x for j, x in moving))
            tangent.update(zip(edge.writes, moved, strict=True))
            slopes[k] = reduce(np.add, (edge.curvature[j] * x for j, x in moving))
    for k, edge in [] if stepwise else reversed(list(enumerate(expansion.edges))):
        for slot, jacobian in zip(edge.writes, edge.jacobian, strict=True):
            if slot in adjoint:
                slopes[k] = slopes.get(k, 0) + adjoint[slot] * jacobian
        for slot, slope in zip(edge.reads, slopes.get(k, ()), strict=False):
            adjoint[slot] = adjoint.get(slot, zero) + slope
    spans = [expansion.edges[k].span for k in slopes]
    indices = np.array([i for span in spans for i in range(span.start, span.stop)], int)
    own = (slope[len(expansion.edges[k].reads) :] for k, slope in slopes.items())
    return indices, np.concatenate([zero[None][:0], *own])


def derivatives(
    vine: "VineCopula", data: Observations, *, with_hessian: bool = True
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, its gradient and, unless declined, its Hessian."""
    count = vine.parameters.shape[-1]
    logits, parameters = data.logits, np.asarray(vine.parameters, np.float64)
    logits = finite(logits) if data.cells is None else logits
    if with_hessian and (
        found := fused_derivatives(vine._layout, parameters, logits, data.weights)
    ):
        return data.total(found[0]), data.total(found[1]), data.total(found[2])
    value, gradient, matrix = 0.0, np.zeros(count), np.zeros((count, count) if with_hessian else 0)
    with jax.enable_x64(), np.errstate(all="ignore"):
        for block in row_blocks(vine, len(data.u)):
            expansion, weights = expand(vine, logits[..., block]), data.weights[block]
            value += expansion.log_density @ weights
            gradient += score_rows(expansion, count) @ weights
            if with_hessian:
                add_hessian(matrix, expansion, weights)
    return data.total(value), data.total(gradient), data.total((matrix + matrix.T) / 2)


def hessian(vine: "VineCopula", u: Any, weights: Any) -> np.ndarray:
    """See `VineCopula.hessian`."""
    require_single(vine)
    require_dense(vine.parameters.shape[-1], "The Hessian")
    values, names, cells = read_points(u, "u", vine.names, vine.dim)
    if values.shape[-1:] != (vine.dim,):
        raise ValueError(f"u must have shape (..., {vine.dim}); got {values.shape}.")
    rows = local_rows(values, "u")
    require_unit_interval(rows, names, "u")
    distributed, rows = rows.size != values.size, rows.reshape(-1, vine.dim)
    data = Observations(
        rows, checked_weights(aligned(weights, u), len(rows)), names, distributed, cells
    )
    return derivatives(vine, data)[2]


def require_single(vine: "VineCopula") -> None:
    """Raise unless the vine has one concrete set of parameters."""
    local_rows(vine.parameters, "The model")
    if vine.parameters.ndim != 1:
        raise ValueError(
            f"The model must have one set of parameters; got shape {vine.parameters.shape}."
        )
