"""Rotation, the one place where it happens.

Counter-clockwise: `c90 = c(u2, 1-u1)`, `c180 = c(1-u1, 1-u2)`, `c270 = c(1-u2, u1)`. On
the logit scale that is a swap of arguments and a change of signs.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxvine.kernels.calls import elementwise
from jaxvine.kernels.kernel import Kernel
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers, broadcasting
from jaxvine.numerics.logits import excess, finite, probabilities, probability
from jaxvine.pairs.family import AbstractFamily
from jaxvine.pairs.formulas import Arrays, one_result, solve_kernel, terms_kernel
from jaxvine.pairs.kinds import Kind

ARGUMENTS = {0: (0, 1), 90: (1, 0), 180: (0, 1), 270: (1, 0)}
"""Which of the rotated pair's arguments become `a` and `b` of the family's formulas."""
SIGNS = {0: (1, 1), 90: (1, -1), 180: (-1, -1), 270: (-1, 1)}
"""The signs of those two logits."""

_Operands = tuple[AbstractFamily, Array]


def _unrotate(pair: AbstractFamily, logits: Array) -> tuple[Array, Array]:
    """The `a` and `b` at which the family's formulas give the rotated pair."""
    (first, second), (sign_a, sign_b) = ARGUMENTS[pair.rotation], SIGNS[pair.rotation]
    return sign_a * logits[..., first], sign_b * logits[..., second]


def fused_terms(pair: AbstractFamily, first: Numbers, second: Numbers) -> tuple[Any, Any, Any]:
    """The log density and the logits of `F(u1 | u2)` and `F(u2 | u1)`, for unbatched parameters."""
    kind, order, signs = Kind.of(pair), ARGUMENTS[pair.rotation], SIGNS[pair.rotation]
    arguments = *((first, second)[k] for k in order), *map(float, signs), *pair._values
    log_density, *given = elementwise(terms_kernel(kind), kind.tables_of(pair), *arguments)
    return log_density, given[order[0]], given[order[1]]


class Oriented(eqx.Module):
    """A pair seen from one of its arguments, the free one; the other is given.

    The rotation is data here, so all four, and both arguments, share one compiled program.

    Attributes:
        base: The unrotated pair.
        wiring: The place of the free argument, then the signs of the given and the free one.
        free_is_a: Whether the free argument must take the place of `a` in the formulas.
    """

    base: AbstractFamily
    wiring: np.ndarray
    free_is_a: bool = eqx.field(static=True)

    def arguments(self, logits: Numbers) -> tuple[Numbers, Numbers]:
        """The given and the free argument of a point."""
        first, second, second_is_free = logits[..., 0], logits[..., 1], self.wiring[0] == 1
        given = xp.where(second_is_free, first, second, like=logits)
        return given, xp.where(second_is_free, second, first, like=logits)

    def _apply(self, kernel: Kernel, logits: Numbers, order: int) -> Numbers:
        """Run a kernel on the given and the free argument; `order=-1` exchanges them."""
        points, signs = self.arguments(logits)[::order], (self.wiring[1], self.wiring[2])[::order]
        theta, tables = self.base._values, Kind.of(self.base).tables_of(self.base)
        rest = (*theta, *signs) if self.base.batch_shape else (*signs, *theta)
        return elementwise(kernel, tables, *points, *rest)[0]

    def _term(self, logits: Numbers, place: int, *, as_probability: bool = False) -> Numbers:
        """The one of the `Terms` that stands at `place`."""
        terms = terms_kernel(Kind.of(self.base), bool(self.base.batch_shape))
        kernel = one_result(terms, place, as_probability=as_probability)
        return self._apply(kernel, logits, -1 if self.free_is_a else 1)

    def log_density(self, logits: Numbers) -> Numbers:
        return self._term(logits, 0)

    def conditional(self, logits: Numbers, *, as_probability: bool = True) -> Numbers:
        """The probability of the free argument given the other, or else its logit."""
        return self._term(logits, 1 if self.free_is_a else 2, as_probability=as_probability)

    def solve(self, logits: Numbers, *, as_probability: bool = False) -> Numbers:
        """The free argument, by default its logit; its place holds its conditional probability."""
        kernel = solve_kernel(Kind.of(self.base), self.free_is_a, bool(self.base.batch_shape))
        kernel = one_result(kernel, 0, as_probability=True) if as_probability else kernel
        return self._apply(kernel, logits, 1)


def oriented(pair: AbstractFamily, free: int) -> Oriented:
    """`pair`, seen from its argument `free`."""
    side, signs = ARGUMENTS[pair.rotation].index(free), SIGNS[pair.rotation]
    wiring = np.array([free, signs[1 - side], signs[side]], np.int8)
    return Oriented(pair.with_fields(rotation=0), wiring, side == 0 and not pair.exchangeable)


@broadcasting
def _cdf_formula(formula: str, pair: AbstractFamily, logits: Array) -> Array:
    """The rotated cdf from the family's method `formula`: `unrotated_cdf` or `_quick_cdf`.

        C90 = u2 - C(u2, 1 - u1),
        C180 = u1 + u2 - 1 + C(1 - u1, 1 - u2),
        C270 = u1 - C(1 - u2, u1).

    The value is clipped to the Frechet bounds, but its derivatives are not.
    """
    a, b = _unrotate(pair, finite(logits))
    value = getattr(pair.in_precision(logits.dtype), formula)(a, b)
    u, overlap = probability(logits), excess(logits[..., 0], logits[..., 1])
    u1, u2 = u[..., 0], u[..., 1]
    value = {0: value, 90: u2 - value, 180: overlap + value, 270: u1 - value}[pair.rotation]
    # Rounding alone can cross the Frechet bounds; they meet on the border of the square.
    bounded = jnp.clip(value, jnp.maximum(overlap, 0), jnp.minimum(u1, u2))
    bounded = jnp.where(jnp.isinf(logits).any(-1), jnp.minimum(u1, u2), bounded)
    return jax.lax.stop_gradient(bounded) + (value - jax.lax.stop_gradient(value))


@broadcasting
def _cdf_jvp(formula: str, primals: _Operands, tangents: _Operands) -> tuple[Array, Array]:
    """In the point, the derivatives are the h-functions, whatever a quadrature would say."""
    (pair, logits), (pair_tangent, logit_tangent) = primals, tangents
    value = _cdf(formula, pair, logits)
    tangent = jnp.zeros_like(value)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(pair_tangent)):
        dense = jax.tree.map(
            lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t,
            pair_tangent,
        )
        tangent += jax.jvp(lambda moved: _cdf_formula(formula, moved, logits), (pair,), (dense,))[1]
    if not isinstance(logit_tangent, SymbolicZero):
        u, complement = probabilities(logits)
        du = u * complement * logit_tangent
        terms = pair.in_precision(logits.dtype).unrotated_terms(*_unrotate(pair, finite(logits)))
        (a, b), (sign_a, sign_b) = ARGUMENTS[pair.rotation], SIGNS[pair.rotation]
        by_a, by_b = probability(sign_b * terms.b_given_a), probability(sign_a * terms.a_given_b)
        tangent += by_a * du[..., a] + by_b * du[..., b]
    return value, tangent


_cdf = jax.custom_jvp(_cdf_formula, nondiff_argnums=(0,))
_cdf.defjvp(_cdf_jvp, symbolic_zeros=True)
cdf = jax.jit(partial(_cdf, "unrotated_cdf"))


def _corner(kind: Kind, tables: Arrays, a: Array, b: Array, *theta: Array) -> tuple[Array]:
    logits = jnp.stack(jnp.broadcast_arrays(a, b), -1)
    return (_cdf("_quick_cdf", kind.in_kernel(theta, tables), logits),)


def corner_kernel(kind: Kind, per_row: bool = False) -> Kernel:
    """`(a, b, *theta)` to the unrotated cdf, as the corners of cells need it."""
    own = kind.size * per_row
    return Kernel(_corner, (kind,), 2 + own, kind.size - own, 1, kind.is_fusible, kind.lookup)
