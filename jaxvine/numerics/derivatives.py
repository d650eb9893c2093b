"""Derivatives of elementwise functions, in forms that leave little to trace and to compile."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxvine.numerics.host import broadcasting

Elementwise = Callable[..., Array]
"""A `function(x, parameter)` that acts entry by entry; the parameter may be `None`."""
Tree = TypeVar("Tree")


@broadcasting
def chain_rule(
    slopes: Sequence[Callable[[], Array]], tangents: Sequence[Array | None], like: Array
) -> Array:
    """A tangent for `like`. A slope is evaluated only if its own tangent is not zero."""
    parts = [
        slope() * tangent
        for slope, tangent in zip(slopes, tangents, strict=True)
        if tangent is not None and not isinstance(tangent, SymbolicZero)
    ]
    return sum(parts[1:], parts[0]) if parts else jnp.zeros_like(like)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def undifferentiable(x: Array, reason: str) -> Array:
    """The same array. A derivative through it would be wrong, and so raises with the `reason`."""
    return x


@undifferentiable.defjvp
def _refuse(reason: str, *_: object) -> NoReturn:
    raise NotImplementedError(reason)


def derivative(
    function: Elementwise, orders: tuple[int, int], x: Array, parameter: Array | None
) -> Array:
    """A partial derivative of an elementwise `function(x, parameter)`."""
    in_x, in_parameter = orders
    if in_x:
        lower = partial(derivative, function, (in_x - 1, in_parameter), parameter=parameter)
        return jax.jvp(lower, (x,), (jnp.ones_like(x),))[1]
    if in_parameter:
        assert parameter is not None
        lower = partial(derivative, function, (0, in_parameter - 1), x)
        return jax.jvp(lower, (parameter,), (jnp.ones_like(parameter),))[1]
    return function(x, parameter)


def partials(function: Callable[..., Tree], *arguments: Array) -> tuple[Tree, Tree]:
    """An elementwise function's value, and its partial derivatives on a new first axis."""

    def along(direction: Array) -> tuple[Tree, Tree]:
        tangents = tuple(jnp.broadcast_to(direction[k], x.shape) for k, x in enumerate(arguments))
        return jax.jvp(function, arguments, tangents)

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(arguments), dtype=arguments[0].dtype))


def on_both(
    function: Elementwise, a: Array, b: Array, parameter: Array | None
) -> tuple[Array, Array]:
    """`function(a, parameter), function(b, parameter)`, traced once for the two."""
    return _on_both(function, (0, 0), a, b, parameter)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@partial(jax.jit, static_argnums=(0, 1))
def _on_both(
    function: Elementwise, orders: tuple[int, int], a: Array, b: Array, parameter: Array | None
) -> tuple[Array, Array]:
    stacked = jnp.stack(jnp.broadcast_arrays(a, b, *jax.tree.leaves(parameter))[:2])
    result = derivative(function, orders, stacked, parameter)
    return result[0], result[1]


@partial(_on_both.defjvp, symbolic_zeros=True)
@broadcasting
def _on_both_jvp(
    function: Elementwise,
    orders: tuple[int, int],
    primals: Sequence[Array],
    tangents: Sequence[Array],
) -> tuple[Sequence[Array], Sequence[Array]]:
    def slope(side: int, in_x: int, in_parameter: int) -> Array:
        return _on_both(function, (orders[0] + in_x, orders[1] + in_parameter), *primals)[side]

    values = _on_both(function, orders, *primals)
    slopes = [(partial(slope, k, 1, 0), partial(slope, k, 0, 1)) for k in range(2)]
    changes = (chain_rule(slopes[k], (tangents[k], tangents[2]), values[k]) for k in range(2))
    return values, tuple(changes)
