"""Projected Newton ascent in a box, for many small problems at once or for one large one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Values `(m,)`, gradients `(m, p)` and Hessians `(m, p, p)`."""

_LONGEST_STEP = 1.5
_SHORTEST_FRACTION = 1e-9
_NOISE_FLOOR = 1e-6
"""A promised gain below this, which no step realises, is put down to rounding."""

_GENEROSITY = 3.0
"""A ceiling allows six times what the quadratic model promises, which is half the `gain`."""


class Optimum(NamedTuple):
    """Where each problem ended. `value` is NaN if not even the start could be evaluated."""

    x: np.ndarray
    value: np.ndarray
    converged: np.ndarray


def maximize(
    evaluate: Callable[[np.ndarray, np.ndarray], Derivatives],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    max_steps: int = 100,
    tolerance: float = 1e-12,
    is_hopeless: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Optimum:
    """Maximise each row's problem; `evaluate(rows, x)` is asked only about unfinished ones.

    A problem has converged when a Newton step promises less than `tolerance`. For a
    log-likelihood, it is then within `sqrt(tolerance)` standard errors of its maximum.
    Equal bounds hold a coordinate fixed.

    If given, `is_hopeless(values, ceilings)` says after each step which problems to abandon. A
    ceiling is a generous estimate of the maximum, and infinite while Newton's model is no guide.
    """
    count = len(start)
    lower, upper = (np.broadcast_to(bound, start.shape) for bound in (lower, upper))
    x, step, gradient = np.clip(start, lower, upper), np.zeros(start.shape), np.zeros(start.shape)
    value, gain, fraction = np.full(count, np.nan), np.full(count, np.inf), np.ones(count)
    rows, ceiling = np.arange(count), np.full(count, np.inf)
    for _ in range(max_steps + 1):
        trial = np.clip(x[rows] + fraction[rows, None] * step[rows], lower[rows], upper[rows])
        f, g, h = evaluate(rows, trial)
        usable = np.isfinite(f) & np.isfinite(g).all(1) & np.isfinite(h).all((1, 2))
        needed = value[rows] + 1e-4 * np.sum(gradient[rows] * (trial - x[rows]), 1)
        better = usable & ~(f < needed - 1e-12 * (100 + np.abs(needed)))
        moved = rows[better]
        x[moved], value[moved], gradient[moved] = trial[better], f[better], g[better]
        step[moved], gain[moved], is_trusted = _direction(
            x[moved], g[better], h[better], lower[moved], upper[moved]
        )
        ceiling[moved] = np.where(is_trusted, value[moved] + _GENEROSITY * gain[moved], np.inf)
        fraction[rows] = np.where(better, 1.0, fraction[rows] / 4)
        alive = (gain > tolerance) & (fraction > _SHORTEST_FRACTION) & ~np.isnan(value)
        rows = np.flatnonzero(
            alive if is_hopeless is None else alive & ~is_hopeless(value, ceiling)
        )
        if not rows.size:
            break
    stalled = fraction <= _SHORTEST_FRACTION
    return Optimum(x, value, gain <= np.where(stalled, _NOISE_FLOOR, tolerance))


def _direction(
    x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An ascent step (after Bertsekas, 1982), its gain, and whether it is plain Newton's."""
    diagonal = np.arange(x.shape[1])
    curvature = np.maximum(np.abs(hessian[:, diagonal, diagonal]), 1e-10)
    alone = np.clip(x + gradient / curvature, lower, upper)
    held = (np.abs(alone - x) < 1e-3) & np.where(gradient < 0, alone <= lower, alone >= upper)
    weight = ~held / np.sqrt(curvature)
    matrix = -hessian * weight[:, :, None] * weight[:, None, :]
    matrix[:, diagonal, diagonal] += held + 1e-10
    solution, is_concave = _solve_definite(matrix, weight * gradient)
    newton = weight * solution
    gain = np.sum(gradient * np.where(held, alone - x, newton), 1)
    longest = np.abs(newton).max(1, keepdims=True, initial=_LONGEST_STEP)
    step = np.where(held, alone - x, newton * (_LONGEST_STEP / longest))
    return step, gain, is_concave & (longest[:, 0] == _LONGEST_STEP)


def _solve_definite(matrix: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        if matrix.shape[1] > 8:
            np.linalg.cholesky(matrix)
            return np.linalg.solve(matrix, vector[..., None])[..., 0], np.ones(len(matrix), bool)
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(matrix)
    along = np.einsum("mij,mi->mj", vectors, vector)
    # Along a direction of the wrong curvature, go uphill by a step of sensible length.
    sizes = np.where(values > 0, np.maximum(values, 1e-9), np.maximum(-values, 1e-2))
    return np.einsum("mij,mj->mi", vectors, along / sizes), values[:, 0] > 0
