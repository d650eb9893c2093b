"""Distributions that NumPyro's `scan` has stacked over its steps.

`scan` returns one distribution for all steps, in which every array has a new first axis, and under
a plate it inserts further axes of length 1. NumPyro's own distributions broadcast such arrays.
Ours also hold grids, lags and parameters of unequal shapes, so they are mapped over the new axes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape


def over_stack(
    function: Callable[[Any, Array], Any], tree: Any, value: Any, axes: int, rank: int
) -> Any:
    """`function(tree, value)` for each entry of the first `axes` axes of all leaves of `tree`.

    In `value` those axes, which broadcast, stand before the last `rank`.
    """
    if not axes:
        return function(tree, value)
    value = jnp.expand_dims(value, range(max(0, axes + rank - jnp.ndim(value))))
    size, place = len(jax.tree.leaves(tree)[0]), value.ndim - axes - rank
    inner = partial(over_stack, function, axes=axes - 1, rank=rank)
    if size == 1:
        return inner(jax.tree.map(lambda leaf: leaf[0], tree), value)
    value = jnp.broadcast_to(value, (*value.shape[:place], size, *value.shape[place + 1 :]))
    return jax.vmap(inner, (0, place), place)(tree, value)


class Stackable(Distribution):
    """A distribution that can tell whether it has been stacked, even if it has no parameters."""

    pytree_data_fields = ("_marker",)
    pytree_aux_fields = ("_rank",)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._marker = None
        if not jax.tree.leaves([getattr(self, name) for name in type(self).pytree_data_fields]):
            self._marker = np.zeros((), np.float32)
        self._rank = 0
        super().__init__(*arguments, **options)
        self._rank = jnp.ndim(jax.tree.leaves(self)[0])


class Stacked(Distribution):
    """`base_dist`, whose first leaf had `rank` axes before all its leaves got further ones."""

    pytree_data_fields = ("base_dist",)
    pytree_aux_fields = ("rank",)

    def __init__(self, base_dist: Distribution, rank: int) -> None:
        self.base_dist, self.rank = base_dist, rank
        super().__init__(self._stack + base_dist.batch_shape, base_dist.event_shape)

    @property
    def _stack(self) -> tuple[int, ...]:
        shape = jnp.shape(jax.tree.leaves(self.base_dist)[0])
        return shape[: len(shape) - self.rank]

    @property
    def support(self) -> Any:
        support: Any = self.base_dist.support
        if hasattr(support, "stacked"):
            return support.stacked(len(self._stack), len(self.base_dist.batch_shape))
        return support

    @property
    def has_rsample(self) -> bool:
        return self.base_dist.has_rsample

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        sizes = len(self._stack), len(self.base_dist.shape())
        return over_stack(lambda one, x: one.log_prob(x), self.base_dist, value, *sizes)

    def sample(self, key: Any, sample_shape: Sequence[int] = ()) -> Array:
        def draw(one: Distribution, key: Array) -> Any:
            return one.sample(key, tuple(sample_shape))

        function: Any = draw
        for _ in self._stack:
            function = jax.vmap(function, out_axes=len(sample_shape))
        return function(self.base_dist, jax.random.split(key, self._stack) if self._stack else key)


@promote_batch_shape.register
def _promote_stackable(distribution: Stackable) -> Distribution:
    return Stacked(distribution, distribution._rank)


@promote_batch_shape.register
def _promote_stacked(distribution: Stacked) -> Distribution:
    return Stacked(distribution.base_dist, distribution.rank)
