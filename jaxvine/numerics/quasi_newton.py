"""Ascent in a box for one large problem, whose Hessian costs dozens of gradients.

BFGS updates carry each exact Hessian over many steps. Steps are damped (Levenberg and Marquardt)
rather than shortened: among a thousand parameters some direction is always nearly flat, and a
line search would shrink the whole step for its sake.
"""

from collections.abc import Callable

import numpy as np

from jaxvine.numerics.newton import bfgs_update

_REUSES = 40
_LEAST_RETRY_DAMPING = 1e-3
_ACTIVE_SET_ROUNDS = 8


def climb(
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    hessian: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    max_hessians: int,
    tolerance: float,
) -> tuple[np.ndarray, int]:
    """The best point found, and the number of Hessians used.

    It stops when a step promises less than `tolerance`. That promise rests on an approximation,
    so only `newton.maximize` can declare convergence.
    """
    x, damping = np.clip(start, lower, upper), 0.1
    value, gradient = value_and_gradient(x)
    for used in range(1, max_hessians + 1):
        exact = -hessian(x)
        if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(exact).all()):
            return x, used
        metric = np.maximum(np.abs(np.diag(exact)), 1.0)
        curvature = _definite(exact, metric, _is_held(gradient, lower - x, upper - x))
        for _ in range(_REUSES):
            step = _step(curvature + np.diag(damping * metric), gradient, lower - x, upper - x)
            promised = gradient @ step - step @ curvature @ step / 2
            if 0 <= promised < tolerance and damping < _LEAST_RETRY_DAMPING:
                return x, used
            ratio = -np.inf
            if promised >= 0:
                trial = np.clip(x + step, lower, upper)
                new_value, new_gradient = value_and_gradient(trial)
                rounding = 1e-12 * (100 + abs(value))
                if np.isfinite(new_value) and np.isfinite(new_gradient).all():
                    ratio = (new_value - value + rounding) / (promised + rounding)
            if ratio > -3:  # a step that fails mildly still teaches the curvature
                curvature = bfgs_update(curvature, step, gradient - new_gradient)
            if ratio > 1e-4:
                x, value, gradient = trial, new_value, new_gradient
                damping *= max(1 / 3, 1 - (2 * min(ratio, 1) - 1) ** 3)  # Nielsen's rule
            else:
                damping = max(4 * damping, _LEAST_RETRY_DAMPING)
    return x, max_hessians


def _is_held(gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which coordinates the gradient holds against a bound; those are relative to the point."""
    return ((low >= 0) & (gradient <= 0)) | ((high <= 0) & (gradient >= 0))


def _step(
    curvature: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The top of the quadratic model, where a coordinate that meets a bound stays; NaN if none."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    held, step = _is_held(gradient, low, high), np.zeros(len(gradient))
    for _ in range(_ACTIVE_SET_ROUNDS):
        step[~held] = 0
        try:
            factor = cho_factor(curvature[~held][:, ~held], check_finite=False)
        except LinAlgError:
            return step * np.nan
        step[~held] = cho_solve(factor, (gradient - curvature @ step)[~held], check_finite=False)
        outside, step = (step < low) | (step > high), np.clip(step, low, high)
        if not outside.any():
            break
        held |= outside
    return step


def _definite(curvature: np.ndarray, metric: np.ndarray, held: np.ndarray) -> np.ndarray:
    """A positive definite matrix like `curvature`: BFGS updates of any other go astray."""
    scale = np.sqrt(metric)
    unit = np.where(held | held[:, None], np.diag(held), curvature / np.outer(scale, scale))
    values, vectors = np.linalg.eigh(unit)
    vectors *= scale[:, None]
    return (vectors * np.where(values > 0, values + 1e-9, np.maximum(-values, 0.1))) @ vectors.T
