"""A continuous margin, rounded to a grid."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.column import Column
from jaxvine.data.grids import Grid
from jaxvine.margins.derived import AbstractDerived
from jaxvine.margins.formulas import Ends
from jaxvine.numerics import xp
from jaxvine.numerics.masking import frozen
from jaxvine.numerics.masses import bounded, log_mass


class Rounded(AbstractDerived, listed_as="rounded"):
    """The distribution of `base`, rounded to the nearest of `origin + k step`.

    `P(X = x) = F(x + step / 2) - F(x - step / 2)`, so every value on the grid is possible that
    is possible for `base`. `log_prob` of a value beside the grid is that of the nearest on it.

    Args:
        base: A continuous margin, whose parameters this one shares.
        step: The distance between the points of the grid.
        origin: One of those points.

    Examples:
        >>> from jaxvine.margins import Normal
        >>> Rounded(Normal(20.0, 2.0), step=0.5).quantile([0.1, 0.9]).tolist()
        [17.5, 22.5]
    """

    step: float = eqx.field(static=True, converter=float, default=1.0)
    origin: float = eqx.field(static=True, converter=float, default=0.0)

    discrete = True

    def __check_init__(self) -> None:
        if not (0 < self.step < np.inf and np.isfinite(self.origin)):
            raise ValueError(
                f"Rounded: step must be positive and origin finite; got {self.step}, {self.origin}."
            )
        if self.base.has_atoms:
            raise TypeError(f"Rounded: base must be continuous; got {self.base!r}.")

    def __repr__(self) -> str:
        return f"Rounded({self.base!r}, step={self.step:g})"

    @property
    def _grid(self) -> Grid:
        return Grid(self.step, self.origin)

    def support_ends(self) -> Ends:
        lower, upper = map(self._grid.place, jax.device_get(self.base.support_ends()))
        # Beyond 0.5, so that an end halfway between two points does not let in the outer one.
        return self._grid.value(xp.floor(lower + 0.501)), self._grid.value(xp.ceil(upper - 0.501))

    def _up_to(self, k: Array) -> Array:
        """The logit of the mass on the points of the grid up to the `k`th."""
        return self.base.formula_at("_upper_logit", self.origin + (k + 0.5) * self.step)

    def _place(self, x: Array) -> tuple[Array, Array]:
        """Where `x` lies on the grid, and how far single precision may have moved it."""
        slack = 4 * float(np.finfo(np.float32).eps) * abs(x) / self.step + 1e-9
        return self._grid.place(x), xp.minimum(slack, 0.01)

    def _log_prob(self, x: Array) -> Array:
        k = xp.round(self._grid.place(x))
        high, low = bounded(self._up_to(k)), bounded(self._up_to(k - 1))
        return xp.where(high > low, log_mass(high, low), -np.inf)

    def _upper_logit(self, x: Array) -> Array:
        place, slack = self._place(x)
        return self._up_to(xp.floor(place + slack))

    def _lower_logit(self, x: Array) -> Array:
        place, slack = self._place(x)
        return self._up_to(xp.ceil(place - slack) - 1)

    def _value(self, t: Array) -> Array:
        # Without this allowance, rounding could send quantile(cdf(x)) to the next point.
        allowance = float(jnp.finfo(t.dtype).eps) ** 0.6 * (1 + abs(t))
        unrounded = frozen(self.base.formula_at("_quantile", t - allowance))
        value = self._grid.value(xp.ceil(self._grid.place(unrounded) - 0.5))
        return xp.clip(value, *self.support_ends())

    def starts(self, column: Column) -> list[Self]:
        starts = self.base.starts(column.unrounded(self.step, self.base.support_ends()))
        return [self.with_fields(base=base) for base in starts]

    def rebuilt(self, column: Column) -> Self:
        unrounded = column.unrounded(self.step, self.base.support_ends())
        return self.with_fields(base=self.base.rebuilt(unrounded))
