"""The weights of a mixture: as parameters in a box, and in Bayes's rule.

This is stick-breaking: component `k` has the *share* `s_k` of what those before it leave, so its
weight is `s_k (1 - s_0) ... (1 - s_{k-1})`. Unlike weights, shares can each take any value in
[0, 1].
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvine.data.arrays import as_parameter, is_traced
from jaxvine.data.probabilities import logistic_noise
from jaxvine.numerics import xp
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import Numbers, host_or_jit
from jaxvine.numerics.masking import frozen

SHARE = Domain(0.0, 1.0, search=(1e-6, 1 - 1e-6), closed="both", scale="logit")


def to_shares(weights: ArrayLike | Sequence[float] | None, count: int) -> Array:
    """The shares of all components but the last; concrete weights are validated."""
    values = np.full(count, 1 / count) if weights is None else as_parameter(weights)
    if values.shape != (count,):
        raise ValueError(
            f"weights must have shape ({count},), one for each component; got {values.shape}."
        )
    if not is_traced(values):
        values = np.asarray(values)
        if not ((values >= 0).all() and abs(values.sum() - 1) < 1e-6):
            raise ValueError(
                f"weights must be probabilities that sum to 1; got {values.tolist()}. Divide "
                "positive numbers by their sum."
            )
    return stick_shares(values)


def stick_shares(weights: Numbers) -> Array:
    """`s_k = w_k / (w_k + w_{k+1} + ...)` along the last axis; 1/2 where no weight is left."""
    left = xp.cumsum(weights[..., ::-1], -1)[..., :0:-1]
    return xp.where(left > 0, weights[..., :-1] / xp.where(left > 0, left, 1), 0.5)


def to_weights(shares: Numbers) -> Array:
    """The inverse of `stick_shares`, along the last axis."""
    ones = xp.ones((*shares.shape[:-1], 1), shares.dtype, like=shares)
    left = xp.cumprod(xp.concatenate([ones, 1 - shares], -1), -1)
    return left * xp.concatenate([shares, ones], -1)


def share_names(count: int) -> tuple[str, ...]:
    """Each share as a conditional weight: `weight[0]`, `weight[1 | not 0]`, ..."""
    conditions = ["", " | not 0", *(f" | not 0-{k}" for k in range(1, count))]
    return tuple(f"weight[{k}{conditions[k]}]" for k in range(count - 1))


def _stacked(shares: Numbers, values: Sequence[Numbers]) -> list[Array]:
    """The weights and the components' values, both of shape `(..., components)`."""
    stack = xp.stack(xp.broadcast_arrays(*values, like=values[0]), -1)
    return xp.broadcast_arrays(to_weights(shares.astype(stack.dtype)), stack, like=stack)


def bayes_rule(shares: Numbers, log_densities: Sequence[Numbers]) -> tuple[Any, Any]:
    """`log sum_k w_k f_k`, and the terms of that sum divided by it, for NumPy or JAX arrays."""
    weights, logs = _stacked(shares, log_densities)
    # A component without weight must not set the scale, or all the others could underflow.
    top = frozen(xp.where(weights > 0, logs, -np.inf).max(-1, keepdims=True))
    is_impossible = top == -np.inf
    log_ratios = xp.where(is_impossible, 0, logs - xp.where(is_impossible, 0, top))
    # Only a component without weight can exceed `top`; the cap keeps its term from being 0 * inf.
    terms = weights * xp.exp(xp.where(log_ratios > 30, 30, log_ratios))
    total = terms.sum(-1, keepdims=True)
    return (top + xp.log(total))[..., 0], xp.where(is_impossible, np.nan, terms / total)


posterior = host_or_jit(bayes_rule)


@host_or_jit
def weighted_mean(shares: Numbers, values: Sequence[Numbers]) -> Array:
    """`sum_k w_k v_k`."""
    weights, stack = _stacked(shares, values)
    return (weights * stack).sum(-1)


@host_or_jit
def _labels(weights: Numbers, noise: Numbers) -> Array:
    """Count the cumulative weights that lie below a uniform number, whose logit is `noise`."""
    ends = xp.cumsum(weights.astype(noise.dtype), -1)
    # Dividing by the last end keeps rounding from reaching a final component without weight.
    ends = ends[..., :-1] / ends[..., -1:]
    return (xp.log(ends) - xp.log1p(-ends) <= noise[..., None]).sum(-1)


def draw_labels(key: Array, weights: Numbers, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Components drawn with these `weights`, whose leading axes broadcast against `shape`."""
    return _labels(weights, logistic_noise(key, shape, dtype))


def picked(labels: Numbers, draws: Sequence[Numbers]) -> Numbers:
    """For each label, the row of that component's `draws`."""
    result = draws[0]
    for k, own in enumerate(draws[1:], 1):
        result = xp.where(labels[..., None] == k, own, result, like=labels)
    return result
