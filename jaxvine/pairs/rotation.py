"""Rotation, the one place where it happens.

Counter-clockwise: `c90 = c(u2, 1-u1)`, `c180 = c(1-u1, 1-u2)`, `c270 = c(1-u2, u1)`. On
the logit scale that is a swap of arguments and a change of signs.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxvine.kernels.calls import elementwise
from jaxvine.kernels.kernel import Kernel
from jaxvine.numerics.host import namespace
from jaxvine.numerics.logits import finite, probabilities, probability
from jaxvine.pairs.formulas import solve_kernel, terms_kernel
from jaxvine.pairs.kinds import Kind

if TYPE_CHECKING:
    from jaxvine.pairs.base import AbstractPairCopula

ROTATIONS = (0, 90, 180, 270)
ARGUMENTS = {0: (0, 1), 90: (1, 0), 180: (0, 1), 270: (1, 0)}
"""Which of the rotated pair's arguments become `a` and `b` of the family's formulas."""
SIGNS = {0: (1, 1), 90: (1, -1), 180: (-1, -1), 270: (-1, 1)}
"""The signs with which they do."""


def _unrotate(pair: "AbstractPairCopula", logits: Array) -> tuple[Array, Array]:
    (first, second), (sign_a, sign_b) = ARGUMENTS[pair.rotation], SIGNS[pair.rotation]
    return sign_a * logits[..., first], sign_b * logits[..., second]


def terms(pair: "AbstractPairCopula", logits: Array) -> tuple[Array, ...]:
    """The log density, and the logits of `F(u1 | u2)` and `F(u2 | u1)`."""
    (first, second), (sign_a, sign_b) = ARGUMENTS[pair.rotation], SIGNS[pair.rotation]
    base = pair._cast(logits.dtype)._terms(*_unrotate(pair, logits))
    conditionals = sign_a * base.a_given_b, sign_b * base.b_given_a
    return tuple(jnp.broadcast_arrays(base.log_density, conditionals[first], conditionals[second]))


class Oriented(eqx.Module):
    """A pair seen from one of its arguments, the free one; the other is given.

    The rotation is data here, so all four, and both arguments, share one compiled program.

    Attributes:
        base: The unrotated pair.
        wiring: The place of the free argument, then the signs of the given and the free one.
        free_is_a: Whether the free argument must take the place of `a` in the formulas.
    """

    base: "AbstractPairCopula"
    wiring: Any
    free_is_a: bool = eqx.field(static=True)

    def arguments(self, logits: Any) -> tuple[Any, Any]:
        """The given and the free argument of a point."""
        xp, first, second = namespace(logits), logits[..., 0], logits[..., 1]
        second_is_free = self.wiring[0] == 1
        return xp.where(second_is_free, first, second), xp.where(second_is_free, second, first)

    def _apply(self, kernel: Callable[..., Kernel], logits: Any, order: int) -> list[Any]:
        kind, points = Kind.of(self.base), self.arguments(logits)[::order]
        signs, theta = (self.wiring[1], self.wiring[2])[::order], self.base._values
        tables = kind.tables_of(self.base)
        if self.base._batch_shape:
            return elementwise(kernel(kind, per_row=True), tables, *points, *theta, *signs)
        return elementwise(kernel(kind), tables, *points, *signs, *theta)

    def terms(self, logits: Any) -> tuple[Any, Any]:
        """The log density, and the logit of the free argument given the other."""
        found = self._apply(terms_kernel, logits, -1 if self.free_is_a else 1)
        return found[0], found[1 if self.free_is_a else 2]

    def solve(self, logits: Any) -> Any:
        """The logit of the free argument, whose place holds its conditional probability."""
        return self._apply(partial(solve_kernel, for_a=self.free_is_a), logits, 1)[0]


def oriented(pair: "AbstractPairCopula", free: int) -> Oriented:
    """`pair`, seen from its argument `free`."""
    side, signs = ARGUMENTS[pair.rotation].index(free), SIGNS[pair.rotation]
    wiring = np.array([free, signs[1 - side], signs[side]], np.int8)
    return Oriented(pair._replace(rotation=0), wiring, side == 0 and not pair.exchangeable)


def _cdf_formula(pair: "AbstractPairCopula", logits: Array) -> Array:
    a, b = _unrotate(pair, finite(logits))
    value = pair._cast(logits.dtype)._cdf(a, b)
    u, complement = probabilities(logits)
    u1, u2 = u[..., 0], u[..., 1]
    excess = u1 - complement[..., 1]
    value = {0: value, 90: u2 - value, 180: excess + value, 270: u1 - value}[pair.rotation]
    # Rounding alone can cross the Frechet bounds; they meet on the border of the square.
    bounded = jnp.clip(value, jnp.maximum(excess, 0), jnp.minimum(u1, u2))
    bounded = jnp.where(jnp.isinf(logits).any(-1), jnp.minimum(u1, u2), bounded)
    return jax.lax.stop_gradient(bounded) + (value - jax.lax.stop_gradient(value))


@jax.custom_jvp
def _cdf(pair: "AbstractPairCopula", logits: Array) -> Array:
    return _cdf_formula(pair, logits)


def _cdf_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """In the point, the derivatives are the h-functions, whatever a quadrature would say."""
    (pair, logits), (pair_tangent, logit_tangent) = primals, tangents
    value = _cdf(pair, logits)
    tangent = jnp.zeros_like(value)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(pair_tangent)):
        dense = jax.tree.map(
            lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t,
            pair_tangent,
        )
        tangent += jax.jvp(lambda moved: _cdf_formula(moved, logits), (pair,), (dense,))[1]
    if not isinstance(logit_tangent, SymbolicZero):
        u, complement = probabilities(logits)
        du = u * complement * logit_tangent
        _, h2, h1 = terms(pair, finite(logits))
        tangent += probability(h1) * du[..., 0] + probability(h2) * du[..., 1]
    return value, tangent


_cdf.defjvp(_cdf_jvp, symbolic_zeros=True)
cdf = jax.jit(_cdf)
