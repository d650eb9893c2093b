"""Derivatives by differences, for NumPy arrays and for traced ones."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from jaxvine.numerics.host import Numbers, Values, namespace
from jaxvine.numerics.loops import each_row
from jaxvine.numerics.masking import if_any

Tree = TypeVar("Tree")


def difference_quotients(
    function: Callable[[Values], Tree], x: Values, at_x: Tree, ends: Values, starts: Values | None
) -> Tree:
    """The slopes of a function's results in each coordinate of `x`, along a new first axis.

    Coordinate `k` moves from `starts[k]` to `ends[k]`; if those are equal, its slopes are 0.
    Without `starts` it moves from `x`, where the function is `at_x`, which halves the work.
    """
    xp, spans = namespace(x), ends - (x if starts is None else starts)
    places, zeros = xp.arange(len(x)), jax.tree.map(xp.zeros_like, at_x)

    def slopes(k: Array) -> Tree:
        high = function(xp.where(places == k, ends, x))
        low = at_x if starts is None else function(xp.where(places == k, starts, x))
        span = xp.where(spans[k] != 0, spans[k], 1)
        return jax.tree.map(lambda a, b: (a - b) / span, high, low)

    return each_row(lambda k: if_any(spans[k, None] != 0, lambda: slopes(k), zeros), places)


def as_hessian(quotients: Values, is_free: Numbers) -> Values:
    """The symmetric part of a gradient's difference quotients, among the free coordinates."""
    mean = (quotients + quotients.T) / 2
    return namespace(mean).where(is_free[None] & is_free[:, None], mean, 0)
