"""A nonparametric pair copula."""

import numbers
from collections.abc import Sequence
from typing import Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.core.module import internal
from jaxvine.data.arrays import as_parameter, is_traced
from jaxvine.data.cells import points_within
from jaxvine.data.frames import UserData
from jaxvine.data.options import require_count
from jaxvine.data.validation import Missing, observe
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.splines import Basis, spline_basis
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.family import Terms
from jaxvine.pairs.kinds import Kind
from jaxvine.pairs.smoothing import Smoothed, Smoother, with_uniform_margins
from jaxvine.pairs.surface import Surface, surface_table

_SIZE = 49


class KernelCopula(AbstractPairCopula):
    """A density on a grid, `c = sum_ij grid[i, j] B_i(u1) B_j(u2)`, with uniform margins.

    The `B` are B-splines whose breakpoints are evenly spaced on the normal scale, so the cdf and
    the h-functions are exact integrals. `from_data`, `fit` and `select` estimate the grid by
    kernel smoothing of normal scores, after Geenens et al. (2017), but with shrinkage in the place
    of their local likelihood. The grid is a leaf, so gradients reach it, but not one of the
    `parameters`. The density is bounded, so it has no tail dependence.

    Args:
        grid: A square matrix that is nowhere negative; by default, independence.
        effective_parameters: The degrees of freedom that information criteria charge for the grid.
        degree: Of the splines. 2 and 3 give a smooth density; 1 is pyvinecopulib's TLL.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise.

    Examples:
        >>> import jax
        >>> from jaxvine import Clayton
        >>> u = Clayton(2.0).sample(jax.random.key(0), (2000,))
        >>> round(float(KernelCopula.from_data(u).tau()), 1)
        0.5
    """

    grid: Array = eqx.field(converter=as_parameter, default_factory=lambda: np.ones((_SIZE,) * 2))
    effective_parameters: Array = eqx.field(converter=as_parameter, default=0.0)
    degree: int = eqx.field(static=True, default=2, kw_only=True)

    exchangeable = False
    rotations = (0,)

    def __check_init__(self) -> None:
        shape = self.grid.shape
        if not isinstance(self.degree, numbers.Integral) or self.degree not in (1, 2, 3):
            raise ValueError(f"KernelCopula: degree must be 1, 2 or 3; got {self.degree!r}.")
        if len(shape) != 2 or not self.degree < shape[0] == shape[1]:
            raise ValueError(
                f"KernelCopula: grid must be square, with at least {self.degree + 1} rows; "
                f"got shape {shape}."
            )
        df = self.effective_parameters
        if df.ndim or not (is_traced(df) or 0 <= np.asarray(df) < np.inf):
            raise ValueError(f"KernelCopula: effective_parameters must be 0 or more; got {df}.")
        if is_traced(self.grid):
            return
        grid, masses = np.asarray(self.grid), self._basis.masses
        if not np.all(np.isfinite(grid) & (grid >= 0)):
            raise ValueError("KernelCopula: grid must be finite and nowhere negative.")
        error = np.abs(np.concatenate([grid @ masses, masses @ grid]) - 1).max()
        if error > 1e-5:
            raise ValueError(
                f"KernelCopula: grid must have uniform margins, but one is off by {error:.3g}. "
                "KernelCopula.from_data estimates a valid grid."
            )

    def __repr__(self) -> str:
        if not isinstance(self.grid, Array | np.ndarray):
            return f"KernelCopula(grid={self.grid!r})"
        parts = [f"grid=<array of shape {self.grid.shape}>", *self._shown("effective_parameters")]
        return f"KernelCopula({', '.join(parts)})"

    @classmethod
    def from_data(
        cls,
        u: UserData,
        *,
        bandwidth: float | None = None,
        size: int = _SIZE,
        degree: int = 2,
        weights: UserData = None,
        missing: Missing = "raise",
    ) -> "KernelCopula":
        """Estimate the grid from two columns of copula data.

        Args:
            u: Copula data in (0, 1), of shape `(rows, 2)`.
            bandwidth: The kernel's spread as a share of the normal scores' own, from 0.05 to 1,
                which gives the Gaussian copula. By default, cross-validation chooses it.
            size: The number of rows, and of columns, of the grid.
            degree: The degree of the splines.
            weights: A weight for each row. Only their ratios matter; 0 drops a row.
            missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

        Returns:
            The estimate, with the `effective_parameters` that the smoothing spent.
        """
        if bandwidth is not None and not 0.05 <= bandwidth <= 1:
            raise ValueError(f"bandwidth must lie in [0.05, 1]; got {bandwidth!r}.")
        require_count(size, "size", 4)
        data = observe(u, "u", dim=2, weights=weights, missing=missing)
        blank = cls(as_parameter(np.ones((size, size))), degree=degree)
        smoother = smoother_of(data.logits, data.weights)
        return on_splines(blank, smoother, smoother.at(bandwidth) if bandwidth else smoother.best())

    @property
    def _basis(self) -> Basis:
        return spline_basis(self.grid.shape[-1], self.degree)

    @staticmethod
    @internal
    def lookup_table(kind: Kind, tables: Sequence[Numbers]) -> Numbers:
        """The one table that the formulas read, for each grid."""
        return surface_table(tables[0], cast(int, dict(kind.static)["degree"]))

    @staticmethod
    @internal
    def reading(kind: Kind, table: Numbers) -> Surface:
        """The formulas of the pair that has this `lookup_table`."""
        size = kind.tables[0][1][-1]
        return Surface._unchecked(table=table, size=size, **dict(kind.static))

    @property
    def _surface(self) -> Surface:
        table = surface_table(jnp.asarray(self.grid), self.degree)
        return Surface._unchecked(table=table, size=self.grid.shape[-1], degree=self.degree)

    def _integral(self, grid: Array, weights: np.ndarray) -> Array:
        """`grid @ weights`: coefficients after integration over the second argument."""
        return jnp.matmul(grid, weights.astype(grid.dtype), precision="highest")

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        return self._surface.unrotated_terms(a, b)

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        return self._surface.unrotated_cdf(a, b)

    def unrotated_tau(self) -> Array:
        """`4 int C c - 1`, which is a quadratic form in the grid."""
        grid, overlaps = jnp.asarray(self.grid), self._basis.overlaps()
        terms = self._integral(grid, overlaps) * self._integral(grid.T, overlaps.T).T
        return 4 * jnp.sum(terms) - 1

    def _spearman_rho(self) -> Array:
        moments = self._basis.masses * self._basis.means
        return 12 * self._integral(self._integral(self.grid, moments), moments) - 3

    def nonparametric_df(self) -> float:
        return float(self.effective_parameters)

    def flipped(self) -> Self:
        return self.with_fields(grid=self.grid.T, rotation=-self.rotation % 360)


def smoother_of(logits: np.ndarray, weights: np.ndarray) -> Smoother:
    """The estimator for logits `(2, rows)`, or for cells `(2, 2, rows)`."""
    return Smoother(points_within(logits), weights)


def on_splines(pair: KernelCopula, smoother: Smoother, found: Smoothed) -> KernelCopula:
    """An estimate, on the splines of `pair`."""
    grid = with_uniform_margins(smoother.density(found, pair._basis.means), pair._basis.masses)
    return pair.with_fields(grid=grid, effective_parameters=np.array(found.size))


def estimated_again(
    pair: KernelCopula, logits: np.ndarray, weights: np.ndarray, has_twins: bool = False
) -> KernelCopula:
    """A new estimate on the splines of `pair`, for which cross-validation finds the bandwidth.

    Rows that were filled several times have near twins, which would mislead that. For those the
    estimate keeps the degrees of freedom of `pair`, if it has any.
    """
    smoother, size = smoother_of(logits, weights), pair.nonparametric_df()
    return on_splines(
        pair, smoother, smoother.of_size(size) if has_twins and size else smoother.best()
    )
