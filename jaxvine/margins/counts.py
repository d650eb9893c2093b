"""Margins for counts: Poisson and negative binomial."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvine.data.column import Column
from jaxvine.margins import incomplete
from jaxvine.margins.base import POSITIVE, SHAPE, AbstractMargin, Values, array_field
from jaxvine.numerics.logits import negligible

_MAX_STEPS = 400


def smallest_integer(
    logit: Callable[[Array], Array], t: Array, guess: Array, lowest: ArrayLike = 0.0
) -> Array:
    """The first integer from `lowest` whose `logit` reaches `t`: doubling steps, then bisection."""
    t, guess = jnp.broadcast_arrays(t, jnp.maximum(jnp.round(guess), lowest))
    # Without this allowance, rounding could send quantile(cdf(k)) to k + 1.
    target = t - 200 * np.exp(-negligible(t)) * (2 + jnp.abs(t)) * np.log2(negligible(t))

    def is_open(low: Array, high: Array) -> Array:
        return high - low > jnp.maximum(1, 4 * jnp.finfo(t.dtype).eps * jnp.abs(low))

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, k, low, high = state
        reached = logit(k) >= target
        low, high = jnp.where(reached, low, k), jnp.where(reached, k, high)
        stride, middle = jnp.exp2(count.astype(t.dtype)), jnp.ceil((low + high) / 2)
        k = jnp.where(reached, jnp.maximum(k - stride, middle), jnp.minimum(k + stride, middle))
        return count + 1, jnp.where(is_open(low, high), jnp.round(k), high), low, high

    state = jnp.int32(0), guess, jnp.zeros_like(t) + (lowest - 1), jnp.full_like(t, jnp.inf)
    return lax.while_loop(
        lambda s: (s[0] < _MAX_STEPS) & is_open(s[2], s[3]).any(), advance, lax.stop_gradient(state)
    )[3]


class AbstractCount(AbstractMargin):
    """A margin on 0, 1, 2, ..."""

    discrete = True
    _support = (0.0, np.inf)

    @abstractmethod
    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance."""

    def _contains(self, x: Array) -> Array:
        return (x >= 0) & (x < jnp.inf) & (x == jnp.floor(x))

    def _upper_logit(self, x: Array) -> Array:
        return super()._upper_logit(jnp.floor(x))

    def _lower_logit(self, x: Array) -> Array:
        return self._upper_logit(jnp.ceil(x) - 1)

    def _value(self, t: Array) -> Array:
        frozen = lax.stop_gradient(self)
        mean, variance = frozen._moments()
        # Like the normal score at the logit t, this asinh grows more slowly than t.
        guess = mean + jnp.sqrt(2 * variance) * jnp.arcsinh(t / 2)
        return smallest_integer(frozen._logit, t, guess)

    @classmethod
    def _counted(cls, column: Column) -> tuple[float, float]:
        column.require((column.x >= 0) & (column.x % 1 == 0), cls, "counts (0, 1, 2, ...)")
        return column.mean(), column.deviation() ** 2


class Poisson(AbstractCount, listed_as="poisson"):
    """The Poisson distribution, `P(X = k) = rate^k e^-rate / k!`.

    Args:
        rate: The mean, positive.

    Examples:
        >>> Poisson(3.0).quantile([0.01, 0.5, 0.99]).tolist()
        [0.0, 3.0, 8.0]
    """

    rate: Values = array_field(POSITIVE)

    def _moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _log_density(self, x: Array) -> Array:
        return incomplete.log_density(jnp.log(self.rate / (x + 1)), x + 1) - jnp.log(self.rate)

    def _logit(self, x: Array) -> Array:
        # P(X <= x) = P(G > rate) for G ~ Gamma(x + 1, 1).
        return -incomplete.cdf_logit(jnp.log(self.rate / (x + 1)), x + 1)

    @classmethod
    def from_column(cls, column: Column) -> Self:
        return cls(cls._counted(column)[0])


class NegativeBinomial(AbstractCount, listed_as="negative_binomial"):
    """The negative binomial distribution, whose variance is `mean + mean^2 / concentration`.

    With `r = concentration` and `p = r / (r + mean)`,
    `P(X = k) = Gamma(k + r) / (Gamma(r) k!) p^r (1 - p)^k`.

    Args:
        mean: The mean, positive.
        concentration: The size `r`, positive. As it grows, the distribution tends to Poisson's.

    Examples:
        >>> round(float(NegativeBinomial(mean=3.0, concentration=1.0).cdf(0)), 6)
        0.25
    """

    mean: Values = array_field(POSITIVE)
    concentration: Values = array_field(SHAPE)

    def _moments(self) -> tuple[Array, Array]:
        return self.mean, self.mean * (1 + self.mean / self.concentration)

    def _log_density(self, x: Array) -> Array:
        size = self.concentration
        beta = incomplete.log_density(jnp.log((x + 1) / self.mean), size, x + 1)
        return beta + jnp.log((self.mean + size) / (x + size) / self.mean)

    def _logit(self, x: Array) -> Array:
        # P(X <= x) = P(B <= p) for B ~ Beta(r, x + 1).
        return incomplete.cdf_logit(jnp.log((x + 1) / self.mean), self.concentration, x + 1)

    @classmethod
    def from_column(cls, column: Column) -> Self:
        mean, variance = cls._counted(column)
        return cls(mean, mean**2 / max(variance - mean, 0.01 * mean))
