"""Maximising a log-likelihood with an exact Hessian in all its parameters at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvine.numerics.newton import Derivatives, maximize
from jaxvine.numerics.quasi_newton import climb
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.reporting import progress_bar, show_step

FirstOrder = Callable[[np.ndarray], tuple[float, np.ndarray]]
SecondOrder = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


class Maximum(NamedTuple):
    """An estimate, its log-likelihood, a sentence for each reason to doubt it, and its Hessian."""

    parameters: np.ndarray
    loglik: float
    failures: tuple[str, ...]
    hessian: np.ndarray | None = None


def ascend(
    second_order: SecondOrder,
    start: np.ndarray,
    fixed: np.ndarray,
    scale: WorkingScale,
    *,
    first_order: FirstOrder | None = None,
    max_steps: int,
    tolerance: float,
    progress: bool | None,
) -> Maximum:
    """Newton's method on the working `scale`. Only an exact Hessian can end it.

    Args:
        second_order: The log-likelihood, its gradient and its Hessian, in natural units.
        start: The first parameters to try.
        fixed: Which of them stay as they are, even outside their search intervals.
        scale: The coordinates of the search.
        first_order: The same without the Hessian. If given, quasi-Newton steps come first.
        max_steps: The limit on Hessians.
        tolerance: See `numerics.newton.maximize`.
        progress: Whether to show a progress bar.
    """

    latest: list[np.ndarray] = []

    def parameters(x: np.ndarray) -> np.ndarray:
        return np.where(fixed, start, scale.natural(x))

    def on_scale(derivatives: FirstOrder | SecondOrder, x: np.ndarray) -> Any:
        (value, gradient, *hessian), natural = derivatives(parameters(x)), scale.natural(x)
        show_step(bar, value)
        latest[:] = x.copy(), *hessian
        hessian = [scale.hessian(natural, gradient, matrix) for matrix in hessian]
        return value, gradient * scale.slope(natural), *hessian

    def newton(_rows: np.ndarray, points: np.ndarray) -> Derivatives:
        value, gradient, hessian = on_scale(second_order, points[0])
        return np.array([value]), gradient[None], hessian[None]

    with (
        progress_bar("Maximum likelihood", None, "step", progress) as bar,
        np.errstate(all="ignore"),
    ):
        x, used = scale.working(start), 0
        bounds = np.where(fixed, x, scale.lower), np.where(fixed, x, scale.upper)
        if first_order is not None:
            x, used = climb(
                lambda point: on_scale(first_order, point),
                lambda point: on_scale(second_order, point)[2],
                x,
                *bounds,
                max_hessians=max_steps,
                tolerance=tolerance / 100,
            )
        found = maximize(newton, x[None], *bounds, max_steps=max_steps - used, tolerance=tolerance)
        if np.isnan(found.value[0]):
            raise FloatingPointError(
                "The joint likelihood or its derivatives are not finite at the start."
            )
        failure = f"Joint maximum likelihood did not converge (max_steps={max_steps})."
        failures = () if found.converged[0] else (failure,)
        # After a last step that failed, the latest Hessian belongs to another point.
        hessian = latest[1] if np.array_equal(latest[0], found.x[0]) else None
        return Maximum(parameters(found.x[0]), float(found.value[0]), failures, hessian)
