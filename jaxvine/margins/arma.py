"""The stationary law of an ARMA process, and what each value reveals of its past.

The *lags* are the last `p` deviations from the mean and the last `q` shocks, latest first.
Shocks have variance 1 here, so nothing depends on the data.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

Lags = Float[np.ndarray, " lags"]


def largest_root(ar: Lags) -> float:
    """The largest modulus among the roots of `z^p - sum ar[i] z^(p-1-i)`; stationary if below 1."""
    return float(np.abs(np.roots(np.r_[1.0, -ar])).max(initial=0))


def damped(ar: Lags, limit: float) -> Lags:
    """The coefficients with all those roots shrunk by one factor, until none exceeds `limit`."""
    return ar * (limit / max(largest_root(ar), limit)) ** np.arange(1, len(ar) + 1)


def inverted(ma: Lags) -> tuple[Lags, float]:
    """The invertible moving average with the same autocovariances, and its shocks' variance."""
    roots = np.roots(np.r_[1.0, ma])
    outside = np.abs(roots) > 1
    variance = float(np.prod(np.abs(roots[outside]) ** 2))
    roots[outside] = 1 / roots[outside]
    return np.poly(roots)[1:].real, variance


def _is_stationary(ar: Array) -> Bool[Array, ""]:
    """Whether all partial autocorrelations lie in (-1, 1), by Levinson's recursion backwards."""
    found = jnp.array(True)
    while len(ar):
        ar, last = ar[:-1], ar[-1]
        ar, found = (ar + last * ar[::-1]) / (1 - last**2), found & (abs(last) < 1)
    return found


def stationary_covariance(ar: Array, ma: Array) -> Float[Array, "lags lags"]:
    """The covariance of the lags in the stationary law; NaN if there is none.

    With `theta = (1, ma)` and the weights `psi` of the shocks in a deviation, the autocovariances
    solve `gamma[k] - sum_i ar[i] gamma[|k - 1 - i|] = sum_j theta[k + j] psi[j]` for `k <= p`.
    """
    p, q = len(ar), len(ma)
    if not p:
        return jnp.eye(q, dtype=ma.dtype)
    theta = jnp.concatenate([jnp.ones(1, ma.dtype), ma])
    psi = theta[:1]
    for j in range(1, q + 1):
        psi = jnp.append(psi, theta[j] + jnp.sum(ar[:j] * psi[::-1][:p]))
    k = np.arange(p + 1)[:, None]
    picks = (abs(k - 1 - np.arange(p))[:, None] == k[None]).astype(ar.dtype)
    system = jnp.eye(p + 1, dtype=ar.dtype) - jnp.sum(picks * ar[None, None], 2)
    forcing = jnp.sum(jnp.pad(theta, (0, p))[k + np.arange(q + 1)] * psi[None], 1)
    gamma = jnp.linalg.solve(system, forcing)
    own, leads = gamma[abs(k[:p] - np.arange(p))], np.arange(q) - k[:p]
    cross = jnp.where(leads >= 0, psi[leads.clip(0)], 0)
    matrix = jnp.block([[own, cross], [cross.T, jnp.eye(q, dtype=ar.dtype)]])
    return jnp.where(_is_stationary(lax.stop_gradient(ar)), matrix, jnp.nan)


def _revise(
    weights: Array, p: int, covariance: Array, _: None
) -> tuple[Array, tuple[Array, Array]]:
    """One step of Kalman's filter, on the lags and the new shock."""
    size = len(weights)
    joint = jnp.pad(covariance, (0, 1)).at[size, size].set(1)
    with_value = jnp.append(jnp.sum(covariance * weights[None], 1), jnp.ones(1, weights.dtype))
    variance = 1 + jnp.sum(weights * with_value[:size])
    joint -= with_value[:, None] * with_value[None] / variance
    # The new deviation is known, and takes a row of zeros. Each group drops its oldest lag.
    kept = np.array([*[size + 1, *range(p)][:-1], *[size, *range(p, size)][:-1]])
    return jnp.pad(joint, (0, 1))[np.ix_(kept, kept)], (variance, with_value / variance)


def revisions(
    ar: Array, ma: Array, covariance: Array, steps: int
) -> tuple[Float[Array, " steps"], Float[Array, "steps lags+1"], Float[Array, "lags lags"]]:
    """Kalman's filter, from lags that are unknown and have this covariance.

    Returns:
        The variance of each value's error of prediction; the share of that error by which the
        estimates of the lags and of the new shock move; and the covariance after the last step.
    """
    p, early = len(ar), min(len(ar), steps)
    variances, gains = jnp.ones(0, ar.dtype), jnp.zeros((0, len(covariance) + 1), ar.dtype)
    if early:
        step = partial(_revise, jnp.concatenate([ar, ma]), p)
        covariance, (variances, gains) = lax.scan(step, covariance, length=early)
    # After `p` values the deviations are known, and only past shocks remain uncertain.
    later, shares = jnp.ones(steps - early, ar.dtype), jnp.ones((steps - early, 1), ar.dtype)
    if len(ma) and steps > early:
        step = partial(_revise, ma, 0)
        block, (later, shares) = lax.scan(step, covariance[p:, p:], length=steps - early)
        covariance = jnp.pad(block, (p, 0))
    shares = jnp.pad(shares, ((0, 0), (gains.shape[1] - shares.shape[1], 0)))
    return jnp.concatenate([variances, later]), jnp.concatenate([gains, shares]), covariance


def regression_on_lags(x: np.ndarray, p: int, q: int) -> tuple[Lags, Lags, np.ndarray]:
    """Rough `ar` and `ma` for a centred series, and its residuals from step `p` on.

    The residuals of a long autoregression stand in for the shocks, as in Hannan and Rissanen's
    method.
    """

    def lagged(series: np.ndarray, count: int) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(series, (count, 0)), count + 1)
        return windows[:, :count][:, ::-1]

    def regress(lags: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        first = min(first, len(x) // 2)
        coefficients = np.linalg.lstsq(lags[first:], x[first:])[0]
        return coefficients, (x - lags @ coefficients)[first:]

    long = min(2 * (p + q) + 10, len(x) // 4) if q else 0
    shocks = np.pad(regress(lagged(x, long), long)[1], (long, 0))
    coefficients, residuals = regress(np.hstack([lagged(x, p), lagged(shocks, q)]), p)
    return damped(coefficients[:p], 0.995), -damped(-coefficients[p:], 0.95), residuals
