"""Partial correlations on a vine's edges, to and from a correlation matrix.

A column of the R-vine array lists one variable's partners. Its partial correlations with them
are, up to a running scale, its row in the Cholesky factor that has the partners first:

    row[k] = partial[k] sqrt(prod_{j < k} (1 - partial[j]^2)),
    partial[k] = row[k] / sqrt(sum_{j >= k} row[j]^2).
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.data.arrays import as_parameter, is_traced
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers, with_usual_algebra
from jaxvine.structure.plan import Plan


def _linalg(x: Numbers) -> ModuleType:
    return jnp.linalg if isinstance(x, Array) else np.linalg


def _partners(plan: Plan, column: int) -> np.ndarray:
    return plan.array[: plan.dim - 1 - column, column]


def _checked(plan: Plan, correlation: ArrayLike) -> Numbers:
    """The matrix, which is validated and in NumPy unless it is traced. Only edges need entries."""
    matrix, dim = as_parameter(correlation), plan.dim
    if matrix.shape != (dim, dim):
        raise ValueError(f"correlation must have shape {(dim, dim)}; got {matrix.shape}.")
    if is_traced(matrix):
        return matrix
    matrix = np.asarray(matrix, np.float64)
    if len(faults := np.argwhere(np.isnan(matrix) & _on_edges(plan))):
        raise ValueError(f"correlation lacks the entry {faults[0].tolist()}, which the vine needs.")
    is_symmetric = np.allclose(matrix, matrix.T, 0, 1e-6, equal_nan=True)
    if not is_symmetric or not np.allclose(np.diag(matrix), 1, 0, 1e-6):
        raise ValueError("correlation must be symmetric, with ones on its diagonal.")
    if not np.isnan(matrix).any() and (smallest := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise ValueError(f"correlation must be positive definite; an eigenvalue is {smallest:g}.")
    return matrix


def _on_edges(plan: Plan) -> np.ndarray:
    """Which entries of a matrix are on its diagonal, or those of an edge's two variables."""
    mask = np.eye(plan.dim, dtype=bool)
    for column, variable in enumerate(plan.order):
        mask[variable, _partners(plan, column)] = True
    return mask | mask.T


def completed(plan: Plan, correlation: ArrayLike) -> Numbers:
    """The matrix with the given entries on the edges, and partial correlations of 0 elsewhere."""
    partials = to_partials(plan, correlation)
    if not is_traced(partials):
        known = ~np.isnan(np.asarray(correlation, float))
        if len(faults := np.argwhere(known & ~_on_edges(plan))):
            raise ValueError(
                f"correlation has a value at {faults[0].tolist()}, but no edge joins those "
                "variables, so it would be replaced. Make it NaN, or take a vine with that edge."
            )
    return from_partials(plan, partials)


def to_partials(plan: Plan, correlation: ArrayLike) -> Numbers:
    """The partial correlation of each edge under a correlation matrix."""
    matrix = _checked(plan, correlation)
    columns = [xp.zeros(0, matrix.dtype, like=matrix)]
    for column, variable in enumerate(plan.order[:-1]):
        members = np.append(_partners(plan, column), variable)
        try:
            row = _linalg(matrix).cholesky(matrix[np.ix_(members, members)])[-1]
        except np.linalg.LinAlgError:
            raise ValueError(
                f"correlation must be positive definite, but its entries for the variables "
                f"{sorted(members.tolist())} are not."
            ) from None
        columns.append((row / xp.sqrt(xp.cumsum(row[::-1] ** 2)[::-1]))[:-1])
    # From the order of columns to that of the edges.
    return xp.concatenate(columns)[np.argsort(np.argsort(plan.columns, kind="stable"))]


@with_usual_algebra
def from_partials(plan: Plan, partials: ArrayLike) -> Numbers:
    """The correlation matrices with these partial correlations `(..., edges)`."""
    order, array = plan.order, plan.array
    values, position = as_parameter(partials), np.argsort(order)
    if values.shape[-1:] != plan.columns.shape:
        raise ValueError(
            f"partials must have shape {plan.columns.shape}, one per edge, after any leading axes; "
            f"got {values.shape}."
        )
    if not is_traced(values):
        values = np.asarray(values, np.float64)
        if len(faults := np.argwhere(~(np.abs(values) < 1))):
            edge, value = faults[0, -1], values[tuple(faults[0])]
            raise ValueError(f"partials must lie in (-1, 1); entry {edge} is {value}.")
    if ((array == order[::-1][: len(array), None]) | (array < 0)).all():
        rank = len(order) - 1 - position
        return _of_cvine(plan, values)[..., rank[:, None], rank]
    # Variables join in the order of simulation, each by its regression on its partners.
    matrix = one = xp.ones((*values.shape[:-1], 1, 1), values.dtype, like=values)
    for column in range(len(order) - 2, -1, -1):
        partners = position[_partners(plan, column)] - column - 1
        rho, among = values[..., np.flatnonzero(plan.columns == column)], matrix[..., partners]
        factor = _linalg(among).cholesky(among[..., partners, :])
        new = xp.matmul(among, regression(factor, rho)[..., None])
        matrix = xp.block([[one, new.mT], [new, matrix]])
    return matrix[..., position[:, None], position]


def _of_cvine(plan: Plan, partials: Numbers) -> Numbers:
    """The matrix of a C-vine, with the variables numbered in the order of its roots.

    All variables meet their partners in that order, so one Cholesky factor serves for all:

        L[i, j] = rho[i, j] sqrt(prod_{k < j} (1 - rho[i, k]^2)),

    where `rho[i, j]` is the partial correlation of `i` with the root `j`, and `rho[i, i] = 1`.
    """
    is_diagonal = np.eye(plan.dim, dtype=bool)
    places = np.zeros((plan.dim, plan.dim), np.int32)  # edges count from 1, and 0 finds a zero
    for root, edges in enumerate(plan.trees):
        places[plan.dim - 1 - plan.columns[edges], root] = edges + 1
    rho = xp.pad(partials, [*[(0, 0)] * (partials.ndim - 1), (1, 0)])[..., places]
    unexplained = xp.cumprod(xp.roll((1 - rho) * (1 + rho), 1, -1), -1)
    factor = xp.where(is_diagonal, 1, rho) * xp.sqrt(unexplained)
    matrix = factor @ factor.mT
    return xp.where(is_diagonal, 1, (matrix + matrix.mT) / 2)


def regression(factor: Numbers, partials: Numbers) -> Numbers:
    """The slopes of a standard normal variable on others, whose correlations have this `factor`.

    That is their Cholesky factor. `partials` are its correlations with each, given those before.
    """
    unexplained = (1 - partials) * (1 + partials)
    one = xp.ones_like(partials, shape=(*partials.shape[:-1], 1))
    left = xp.cumprod(xp.concatenate([one, unexplained], -1), -1)
    row = partials * xp.sqrt(left[..., :-1])
    return _linalg(row).solve(factor.mT, row[..., None])[..., 0]
