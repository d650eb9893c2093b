"""The probability between two logits, for NumPy arrays, jets and traced arrays alike.

`FAR` stands for an infinite logit, so that no formula here meets an infinity.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from scipy.special import log_expit, log_ndtr, ndtri_exp

from jaxvine.numerics.host import Numbers, Values, namespace
from jaxvine.numerics.jets import Jet

FAR = 1e30
Logits = TypeVar("Logits", bound=Numbers | Jet)


def bounded(t: Logits) -> Logits:
    """The logits with `FAR` in the place of infinity."""
    xp = namespace(t)
    return xp.where(t > FAR, FAR, xp.where(t < -FAR, -FAR, t))


def unbounded(t: Logits) -> Logits:
    """The inverse of `bounded`."""
    xp = namespace(t)
    return xp.where(t > FAR / 4, np.inf, xp.where(t < -FAR / 4, -np.inf, t))


def is_border(t: Numbers | Jet) -> Any:
    """Whether a bounded logit stands for 0 or 1."""
    return (t > FAR / 4) | (t < -FAR / 4)


def rounding_error(t: Values) -> Values:
    """How far a finite logit may have moved, if it was a rounded probability on the way."""
    xp = namespace(t)
    return 4 * float(jnp.finfo(t.dtype).eps) * (2 + xp.exp(xp.clip(t, 0, 10)) + abs(t))


def log_add(s: Any, t: Any) -> Any:
    """`log(e^s + e^t)`."""
    gap = s - t
    xp, first = namespace(gap), gap > 0
    return xp.where(first, s, t) + xp.log1p(xp.exp(xp.where(first, -gap, gap)))


def log_sum(logs: Values, axis: int = 0) -> Values:
    """`log(sum(exp(logs)))` of finite terms; several times as fast as SciPy's."""
    xp, top = namespace(logs), logs.max(axis, keepdims=True)
    return xp.log(xp.exp(logs - top).sum(axis)) + top.squeeze(axis)


def log_tails(t: Numbers | Jet) -> tuple[Any, Any]:
    """`log u` and `log(1 - u)` for the logit `t`."""
    xp, upper = namespace(t), t > 0
    shared = xp.log1p(xp.exp(xp.where(upper, -t, t)))
    return xp.where(upper, 0, t) - shared, xp.where(upper, -t, 0) - shared


def normal_scores(logits: np.ndarray) -> np.ndarray:
    """`Phi^-1(u)` on the host, from the nearer tail, which a logit keeps however far out."""
    return -np.sign(logits) * ndtri_exp(log_expit(-np.abs(logits)))


def logits_of_scores(scores: np.ndarray) -> np.ndarray:
    """The inverse of `normal_scores`: `log Phi(z) - log Phi(-z)`."""
    return log_ndtr(scores) - log_ndtr(-scores)


def log_mass(high: Any, low: Any) -> Any:
    """`log(u - v)` for logits `high > low`, as `log(u (1 - v) (1 - e^(low - high)))`.

    Nothing cancels in that form. Ends that rounding has made equal get a gap of `tiny^(1/4)`, for
    which the powers of `1 / gap` in the derivatives stay finite.
    """
    gap = high - low
    xp, least = namespace(gap), float(jnp.finfo(gap.dtype).tiny) ** 0.25
    rise = -xp.expm1(-xp.where(gap < least, least, gap))
    return xp.log(rise) + log_tails(high)[0] + log_tails(low)[1]


def between(low: Numbers | Jet, high: Numbers | Jet, fraction: Numbers | Jet) -> Any:
    """The point that lies a `fraction` of the way between two probabilities; all are logits."""
    (of_low, not_low), (of_high, not_high), (part, rest) = map(log_tails, (low, high, fraction))
    return log_add(rest + of_low, part + of_high) - log_add(rest + not_low, part + not_high)
