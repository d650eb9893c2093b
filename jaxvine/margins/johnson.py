"""Johnson's unbounded margin: a normal variable behind a hyperbolic sine."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.column import Column
from jaxvine.margins.base import Values, array_field
from jaxvine.margins.normal import AbstractLocationScale
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.logits import at_least, negligible
from jaxvine.numerics.student import LOG_ROOT_TWO_PI, logit_of_score, score_of_logit


class JohnsonSU(AbstractLocationScale, listed_as="johnson_su"):
    """The distribution for which `a + b asinh((x - loc) / scale)` is standard normal.

    Far from `loc` the transform is a logarithm. So it suits amounts that are log-normal but for
    a shift, or for a few negative values. It is `johnsonsu` in the SciPy manual.

    Args:
        loc: The location.
        scale: The scale, positive.
        a: The skewness parameter; a negative one gives a long upper tail.
        b: The tail parameter, positive; the smaller it is, the heavier both tails.

    Examples:
        >>> float(JohnsonSU(loc=3.0, scale=2.0, a=0.0, b=0.5).quantile(0.5))
        3.0
    """

    a: Values = array_field(Domain(-math.inf, math.inf, search=(-12.0, 12.0)))
    b: Values = array_field(Domain(0.0, math.inf, search=(0.02, 20.0), scale="log"))

    def _asinh(self, x: Array) -> tuple[Array, Array]:
        """`asinh z` and `log sqrt(1 + z^2)`. The part of `z` too large to square goes as a log."""
        z = (x - self.loc) / self.scale
        side = jnp.where(z < 0, -1, 1).astype(z.dtype)
        excess = at_least(side * z / math.exp(negligible(z)), 1.0)
        size = side * z / excess
        root = jnp.sqrt(1 + size**2)
        angle = jnp.log1p(size + size**2 / (1 + root))
        return side * (angle + jnp.log(excess)), jnp.log(root * excess)

    def _log_density(self, x: Array) -> Array:
        angle, log_root = self._asinh(x)
        score = self.a + self.b * angle
        return jnp.log(self.b / self.scale) - log_root - score**2 / 2 - LOG_ROOT_TWO_PI

    def _logit(self, x: Array) -> Array:
        return logit_of_score(self.a + self.b * self._asinh(x)[0], None)

    def _value(self, t: Array) -> Array:
        angle = (score_of_logit(t, None) - self.a) / self.b
        return self.loc + self.scale * (jnp.expm1(angle) - jnp.expm1(-angle)) / 2

    def idle_parameters(self, column: Column) -> tuple[str, ...]:
        """With all values far on one side of `loc`, this is a shifted log-normal of any `scale`."""
        z = (column.x - self.loc) / self.scale
        return ("scale",) if z.min() > 100 or z.max() < -100 else ()

    @classmethod
    def _around(cls, column: Column, loc: float, scale: float) -> Self:
        """Given these two, the estimates of `a` and `b` are those of a normal sample."""
        angles = column._replace(x=np.arcsinh((column.x - loc) / scale))
        return cls(loc, scale, -angles.mean() / angles.deviation(), 1 / angles.deviation())

    @classmethod
    def from_column(cls, column: Column) -> Self:
        return cls._around(column, float(column.quantile(0.5)), column.spread())

    def starts(self, column: Column) -> list[Self]:
        """From the middle, and from the end at which the values crowd."""
        outer, inner = column.quantile([0.01, 0.99]), column.quantile([0.1, 0.9])
        side = np.abs(outer - column.quantile(0.5)).argmin()
        scale = abs(inner[side] - outer[side]) or column.spread()
        return [self.from_column(column), self._around(column, outer[side], scale)]
