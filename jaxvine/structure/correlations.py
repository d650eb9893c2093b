"""Partial correlations on a vine's edges, to and from a correlation matrix.

A column of the R-vine array lists one variable's partners. Its partial correlations with them
are, up to a running scale, its row in the Cholesky factor that has the partners first.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvine.data.arrays import as_parameter, is_traced
from jaxvine.structure.plan import Plan


def _partners(array: np.ndarray, column: int) -> np.ndarray:
    return array[: array.shape[1] - 1 - column, column]


def checked_correlation(correlation: Any, dim: int) -> Any:
    """A matrix as an array, validated if it is concrete."""
    matrix = as_parameter(correlation)
    if matrix.shape != (dim, dim):
        raise ValueError(f"correlation must have shape {(dim, dim)}; got {matrix.shape}.")
    if is_traced(matrix):
        return matrix
    matrix = np.asarray(matrix, np.float64)
    if not np.allclose(matrix, matrix.T, 0, 1e-6) or not np.allclose(np.diag(matrix), 1, 0, 1e-6):
        raise ValueError("correlation must be symmetric, with ones on its diagonal.")
    if (smallest := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise ValueError(f"correlation must be positive definite; an eigenvalue is {smallest:g}.")
    return matrix


def to_partials(order: np.ndarray, array: np.ndarray, plan: Plan, correlation: Any) -> Any:
    """See `VineStructure.partial_correlations`."""
    matrix = checked_correlation(correlation, len(order))
    xp: Any = jnp if is_traced(matrix) else np
    columns = [xp.zeros(0, matrix.dtype)]
    for column, variable in enumerate(order[:-1]):
        members = np.append(_partners(array, column), variable)
        row = xp.linalg.cholesky(matrix[np.ix_(members, members)])[-1]
        columns.append((row / xp.sqrt(xp.cumsum(row[::-1] ** 2)[::-1]))[:-1])
    return xp.concatenate(columns)[np.argsort(np.argsort(plan.columns, kind="stable"))]


def from_partials(order: np.ndarray, array: np.ndarray, plan: Plan, partials: Any) -> Any:
    """See `VineStructure.correlation_matrix`."""
    values, position = as_parameter(partials), np.argsort(order)
    if values.shape != plan.columns.shape:
        raise ValueError(
            f"partials must have shape {plan.columns.shape}, one per edge; got {values.shape}."
        )
    xp: Any = jnp if is_traced(values) else np
    if xp is np:
        values = np.asarray(values, np.float64)
        if len(faults := np.flatnonzero(~(np.abs(values) < 1))):
            edge = faults[0]
            raise ValueError(f"partials must lie in (-1, 1); entry {edge} is {values[edge]}.")
    matrix = one = xp.ones((1, 1), values.dtype)
    for column in range(len(order) - 2, -1, -1):
        rho = values[np.flatnonzero(plan.columns == column)]
        partners = position[_partners(array, column)] - column - 1
        row = rho * xp.sqrt(xp.cumprod(xp.concatenate([one[0], (1 - rho) * (1 + rho)])))[:-1]
        factor = xp.linalg.cholesky(matrix[np.ix_(partners, partners)])
        new = matrix[:, partners] @ xp.linalg.solve(factor.T, row)
        matrix = xp.block([[one, new[None]], [new[:, None], matrix]])
    return matrix[np.ix_(position, position)]
