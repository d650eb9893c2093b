"""The formulas of a copula whose density is a spline surface, which they read from one table."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers, with_usual_algebra
from jaxvine.numerics.logarithm import log
from jaxvine.numerics.logits import at_least, at_most, negligible, tiny
from jaxvine.numerics.splines import Basis, Window, spline_basis, tensor_product
from jaxvine.pairs.family import AbstractFamily, Terms

_DENSITY, _A_GIVEN_B, _B_GIVEN_A, _CDF = 0, 1, 3, 5
"""The order of the surfaces in a table. An h-function has two: the mass below, and that above."""


@with_usual_algebra
def surface_table(grid: Numbers, degree: int) -> Numbers:
    """The knots, and the coefficients of the density and of its integrals, for each grid."""
    basis, batch = spline_basis(grid.shape[-1], degree), grid.shape[:-2]
    below, above, knots = (x.astype(grid.dtype) for x in (basis.below, basis.above, basis.knots))
    first = grid.mT @ below
    surfaces = [
        xp.concatenate([grid, grid[..., :1]], -1),  # every surface has one width
        *(first, grid.mT @ above, grid @ below, grid @ above),
        first.mT @ below,
    ]
    coefficients = xp.concatenate(surfaces, -2).reshape(*batch, -1)
    return xp.concatenate(
        [xp.broadcast_to(knots, (*batch, len(knots)), like=grid), coefficients], -1
    )


class Surface(AbstractFamily):
    """The copula of a `surface_table`, on `size` splines of a `degree` along each axis."""

    table: Numbers
    size: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    exchangeable = False

    @property
    def _basis(self) -> Basis:
        return spline_basis(self.size, self.degree)

    def _height(self, surface: int, first: Window, second: Window) -> Array:
        start = len(self._basis.knots) + surface * self.size * (self.size + 1)
        return tensor_product(self.table, start, self.size + 1, first, second)

    def _splines(self, t: Array) -> tuple[Window, Window, Array]:
        """The splines at the logit `t`, their integrals, and how far `t` lies beyond the border.

        A logit that is as good as 0 or 1 is cut off. Past it the density is constant, so the logit
        of `h` moves one for one with `t`.
        """
        near = at_most(at_least(t, -2 * negligible(t)), 2 * negligible(t))
        return *self._basis.at(self.table, near), t - near

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """`c` is the spline surface, and `h` its share of the integral that lies below `u2`."""
        first, second = map(self._splines, jnp.broadcast_arrays(a, b))

        def conditional(surface: int, given: Window, integrals: Window, beyond: Array) -> Array:
            below, above = (
                log(self._height(surface + side, given, integrals) + tiny(a)) for side in range(2)
            )
            return below - above + beyond

        return Terms(
            log(self._height(_DENSITY, first[0], second[0]) + tiny(a)),
            conditional(_A_GIVEN_B, second[0], *first[1:]),
            conditional(_B_GIVEN_A, first[0], *second[1:]),
        )

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        integrals = (self._basis.at(self.table, t)[1] for t in jnp.broadcast_arrays(a, b))
        return self._height(_CDF, *integrals)
