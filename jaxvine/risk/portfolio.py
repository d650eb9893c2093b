"""The portfolio of least expected shortfall."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog

from jaxvine.data.frames import Native, UserData
from jaxvine.data.matching import Names, in_order
from jaxvine.data.validation import local_rows
from jaxvine.kernels.placement import placed
from jaxvine.risk.tail import RiskEstimate, finite_values, tail_measures, tail_size


class Portfolio(NamedTuple):
    """Weights, and their performance on the scenarios that chose them, which flatters them.

    Attributes:
        weights: One for each asset, in the order of the columns; they sum to 1.
        mean_return: The portfolio's mean over the scenarios.
        value_at_risk: Its value at risk, as a loss.
        expected_shortfall: Its expected shortfall, which is the minimum.
    """

    weights: np.ndarray
    mean_return: float
    value_at_risk: RiskEstimate
    expected_shortfall: RiskEstimate


def _limits(bounds: Sequence[object], assets: int, names: Names) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, tuple | list):
        bounds = [in_order(limit, names, assets, "bounds") for limit in bounds]
    try:
        lower, upper = (
            np.broadcast_to(np.asarray(free if limit is None else limit, float), assets)
            for limit, free in zip(bounds, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (lower, upper), each None, a number or {assets}; got {bounds!r}."
        ) from None
    if not (np.all(lower <= upper) and lower.sum() - 1e-9 <= 1 <= upper.sum() + 1e-9):
        raise ValueError(f"No weights within bounds={bounds!r} sum to 1.")
    return lower, upper


@placed
def minimum_shortfall(
    returns: UserData,
    *,
    level: float = 0.95,
    bounds: tuple[Native, Native] = (0.0, 1.0),
    target_return: float | None = None,
) -> Portfolio:
    """The weights that sum to 1 and minimise the expected shortfall over the scenarios.

    It solves the linear program of Rockafellar and Uryasev (2000) exactly, through its dual,
    which has one constraint per asset instead of one per scenario. For `n` scenarios `x_i`:

        minimise over w and t:  t + sum_i max(-x_i'w - t, 0) / (n (1 - level)).

    Args:
        returns: Scenarios, `(draws, assets)`.
        level: The confidence level.
        bounds: The lowest and the highest weight, each for all assets or one per asset, or
            `None`. The default forbids short sales.
        target_return: The least mean return to accept.

    Returns:
        A `Portfolio`, with the `weights` and their performance on these scenarios.

    Raises:
        ValueError: If no weights meet the bounds and the target, or the shortfall has no minimum.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(5000, 2)) * [1, 2]
        >>> minimum_shortfall(x).weights.round(1).tolist()
        [0.8, 0.2]
    """
    values, names = finite_values(returns, "returns")
    x = local_rows(values, "returns")
    if x.ndim != 2 or not x.shape[1]:
        raise ValueError(f"returns must have shape (draws, assets); got {x.shape}.")
    (draws, assets), unit = x.shape, np.abs(x).mean() or 1.0
    size, (lower, upper) = tail_size(draws, level), _limits(bounds, assets, names)
    if target_return is not None and not np.isfinite(target_return):
        raise ValueError(f"target_return must be a finite number; got {target_return!r}.")
    # The dual has a share q_i in [0, 1] of each scenario in the tail, a multiplier a >= 0 for each
    # inequality `sides @ weights >= floors`, and b for the budget. It maximises floors @ a + b with
    # x' q + sides' a + b = 0 and sum q = size. The weights are the multipliers of the first.
    sides = np.vstack([np.eye(assets), -np.eye(assets), x.mean(0) / unit])
    floors = np.r_[lower, -upper, -np.inf if target_return is None else target_return / unit]
    sides, floors = sides[np.isfinite(floors)], floors[np.isfinite(floors)]
    matrix = np.vstack([x / unit, sides, np.ones(assets)]).T
    found = linprog(
        -np.r_[np.zeros(draws), floors, 1.0],
        A_eq=np.vstack([matrix, np.arange(matrix.shape[1]) < draws]),
        b_eq=np.r_[np.zeros(assets), size],
        bounds=[(0, 1)] * draws + [(0, None)] * len(floors) + [(None, None)],
        options={"presolve": False},
    )
    if found.status == 3:  # an unbounded dual, so an infeasible program; 2 is the reverse
        raise ValueError(f"No weights within the bounds reach target_return={target_return}.")
    if found.status == 2:
        raise ValueError("The shortfall has no minimum on these scenarios; pass finite bounds.")
    if not found.success:
        raise RuntimeError(f"The linear program was not solved: {found.message}")
    # The solver's tolerance may leave a weight a hair outside its bounds.
    weights = np.clip(-found.eqlin.marginals[:assets], lower, upper) + 0.0
    with jax.enable_x64():
        measures = jax.device_get(tail_measures(-x @ weights, size))
    return Portfolio(weights, float(x.mean(0) @ weights), *measures)
