"""The Student-t margin and its skewed form."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxvine.data.column import Column
from jaxvine.margins.base import Values, array_field
from jaxvine.margins.normal import AbstractLocationScale
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.logits import at_least, at_most, negligible, softplus
from jaxvine.numerics.student import (
    LOG_ROOT_TWO_PI,
    log_peak,
    logit_of_score,
    score_of_logit,
    score_of_value,
    split_score,
)

_DF = Domain(1.0, math.inf, search=(1.0, 1000.0), closed="both", scale="reciprocal")


def _score(z: Array, df: Array) -> Array:
    """See `numerics.student_table`. The part of `z` whose square would overflow goes as a log."""
    cap = math.exp(negligible(z))
    excess = jnp.log(at_least(jnp.where(z < 0, -z, z), cap) / cap)
    return score_of_value(at_most(at_least(z, -cap), cap), excess, 1 / df)


def _standard_log_density(z: Array, df: Array) -> Array:
    return log_peak(1 / df) - LOG_ROOT_TWO_PI - (1 + 1 / df) * _score(z, df) ** 2 / 2


def _standard_value(t: Array, df: Array) -> Array:
    bounded, growth = split_score(score_of_logit(t, 1 / df), 1 / df)
    return bounded * jnp.exp(growth)


class StudentT(AbstractLocationScale, listed_as="student_t"):
    """The distribution of `loc + scale T`, where `T` is Student's t with `df >= 1`.

    Args:
        loc: The median.
        scale: The scale, positive. For `df > 2` the variance is `scale^2 df / (df - 2)`.
        df: The degrees of freedom, at least 1.

    Examples:
        >>> round(float(StudentT(0.0, 1.0, df=1.0).cdf(1.0)), 6)
        0.75
    """

    df: Values = array_field(_DF)

    def _log_density(self, x: Array) -> Array:
        return _standard_log_density((x - self.loc) / self.scale, self.df) - jnp.log(self.scale)

    def _logit(self, x: Array) -> Array:
        return logit_of_score(_score((x - self.loc) / self.scale, self.df), 1 / self.df)

    def _value(self, t: Array) -> Array:
        return self.loc + self.scale * _standard_value(t, self.df)

    @classmethod
    def from_column(cls, column: Column) -> Self:
        return cls(column.quantile(0.5), 0.9 * column.spread(), 6.0)


class SkewedT(AbstractLocationScale, listed_as="skewed_t"):
    """Two halves of a t distribution, joined at the mode `loc`, after Hansen (1994).

    The density is `t_df(z / (1 + skew sign z)) / scale` with `z = (x - loc) / scale`, so a
    share `(1 + skew) / 2` of the mass lies above the mode.

    Args:
        loc: The mode.
        scale: The scale, positive.
        df: The degrees of freedom, at least 1.
        skew: In (-1, 1); a positive one lengthens the upper tail, and 0 gives `StudentT`.

    Examples:
        >>> round(float(SkewedT(0.0, 1.0, df=5.0, skew=0.4).cdf(0.0)), 6)
        0.3
    """

    df: Values = array_field(_DF)
    skew: Values = array_field(Domain(-1.0, 1.0, search=(-0.99, 0.99), scale="atanh"))

    def _folded(self, x: Array) -> tuple[Array, Array]:
        """The side of the mode, and the distance from it in units of that side's scale."""
        side = jnp.where(x < self.loc, -1, 1).astype(x.dtype)
        return side, side * (x - self.loc) / (self.scale * (1 + side * self.skew))

    def _log_density(self, x: Array) -> Array:
        return _standard_log_density(self._folded(x)[1], self.df) - jnp.log(self.scale)

    def _logit(self, x: Array) -> Array:
        side, distance = self._folded(x)
        t = logit_of_score(_score(distance, self.df), 1 / self.df)
        log_tail = jnp.log1p(side * self.skew) - softplus(t)
        return side * (jnp.log(-jnp.expm1(log_tail)) - log_tail)

    def _value(self, t: Array) -> Array:
        side = jnp.where(t < -2 * jnp.arctanh(self.skew), -1, 1).astype(t.dtype)
        log_tail = -softplus(side * t) - jnp.log1p(side * self.skew)
        distance = _standard_value(jnp.log1p(-jnp.exp(log_tail)) - log_tail, self.df)
        return self.loc + self.scale * (side + self.skew) * distance

    @classmethod
    def from_column(cls, column: Column) -> Self:
        return cls(column.quantile(0.5), 0.9 * column.spread(), 6.0, 0.0)
