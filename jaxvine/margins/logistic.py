"""The logistic margin."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxvine.data.column import Column
from jaxvine.margins.normal import AbstractLocationScale
from jaxvine.numerics.logits import softplus_pair


class Logistic(AbstractLocationScale, listed_as="logistic"):
    """The distribution with `P(X <= x) = 1 / (1 + e^-z)`, where `z = (x - loc) / scale`.

    Its standard deviation is `scale pi / sqrt 3`.

    Args:
        loc: The mean and median.
        scale: The scale, positive.

    Examples:
        >>> round(float(Logistic(0.0, 1.0).quantile(0.75)), 4)  # log 3
        1.0986
    """

    def _log_density(self, x: Array) -> Array:
        # The density is F (1 - F) / scale.
        above, below = softplus_pair(self._logit(x))
        return -above - below - jnp.log(self.scale)

    def _logit(self, x: Array) -> Array:
        return (x - self.loc) / self.scale

    def _value(self, t: Array) -> Array:
        return self.loc + self.scale * t

    @classmethod
    def from_column(cls, column: Column) -> Self:
        return cls(column.quantile(0.5), 0.6 * column.spread())
