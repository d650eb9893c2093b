"""Distributions that NumPyro's `scan` has stacked over its steps.

`scan` returns one distribution for all steps, in which every array has a new first axis. NumPyro's
own distributions broadcast such arrays. Ours also hold grids, lags and parameters of unequal
shapes, so any distribution with one of ours inside is mapped over the new axes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpyro.distributions import Distribution, ExpandedDistribution
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.constraints import Constraint

from jaxvine.data.frames import Native

Tree = TypeVar("Tree")


def over_stack(
    function: Callable[[Tree, Array], Array], tree: Tree, value: Array, ranks: Sequence[int]
) -> Array:
    """`function(tree, value)` for each entry of the first `len(ranks)` axes of `tree`'s leaves.

    In `value` each of those axes, which broadcast, stands before as many others as `ranks` says.
    """
    if not ranks:
        return function(tree, value)
    value = jnp.expand_dims(value, range(max(0, ranks[0] + 1 - jnp.ndim(value))))
    size, place = len(jax.tree.leaves(tree)[0]), value.ndim - ranks[0] - 1
    inner = partial(over_stack, function, ranks=ranks[1:])
    if size == 1:
        return inner(jax.tree.map(lambda leaf: leaf[0], tree), value)
    value = jnp.broadcast_to(value, (*value.shape[:place], size, *value.shape[place + 1 :]))
    return jax.vmap(inner, (0, place), place)(tree, value)


class Stackable(Distribution):
    """A distribution that can tell whether it has been stacked, even if it has no parameters."""

    pytree_data_fields = ("_marker",)
    pytree_aux_fields = ("_rank",)

    def __init__(self, batch_shape: tuple[int, ...], event_shape: tuple[int, ...]) -> None:
        self._marker = None
        if not jax.tree.leaves([getattr(self, name) for name in type(self).pytree_data_fields]):
            self._marker = np.zeros((), np.float32)
        self._rank = 0
        super().__init__(batch_shape, event_shape)
        self._rank = jnp.ndim(jax.tree.leaves(self)[0])

    @property
    def _gained_axes(self) -> int:
        """How many leading axes its arrays have gained since it was made."""
        return jnp.ndim(jax.tree.leaves(self)[0]) - self._rank


class StackableTree(eqx.Module):
    """A pytree that can tell whether it has been stacked, for use inside a transform."""

    tree: PyTree
    rank: int = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        self.tree, self.rank = tree, jnp.ndim(jax.tree.leaves(tree)[0])

    @property
    def _gained_axes(self) -> int:
        return jnp.ndim(jax.tree.leaves(self.tree)[0]) - self.rank


class Stacked(Stackable):
    """`base_dist`, all of whose arrays have gained `axes` leading axes."""

    pytree_data_fields = ("base_dist",)
    pytree_aux_fields = ("axes",)

    def __init__(self, base_dist: Distribution, axes: int) -> None:
        self.base_dist, self.axes = base_dist, axes
        stack = jnp.shape(jax.tree.leaves(base_dist)[0])[:axes]
        super().__init__(stack + base_dist.batch_shape, base_dist.event_shape)

    def _ranks(self, rank: int) -> range:
        return range(rank + self.axes - 1, rank - 1, -1)

    @property
    def support(self) -> Constraint:
        support: Native = self.base_dist.support
        if hasattr(support, "stacked"):
            return support.stacked(self._ranks(len(self.base_dist.shape()) - support.event_dim))
        return support

    @property
    def has_rsample(self) -> bool:
        return self.base_dist.has_rsample

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        ranks = self._ranks(len(self.base_dist.shape()))
        return over_stack(lambda one, x: one.log_prob(x), self.base_dist, value, ranks)

    def sample(self, key: Array, sample_shape: Sequence[int] = ()) -> Array:
        def draw(one: Distribution, key: Array) -> Native:
            return one.sample(key, tuple(sample_shape))

        for _ in range(self.axes):
            draw = jax.vmap(draw, out_axes=len(sample_shape))
        return draw(self.base_dist, jax.random.split(key, self.batch_shape[: self.axes]))


def _promote(otherwise: Callable[..., Distribution], distribution: Distribution) -> Distribution:
    def is_ours(node: object) -> bool:
        return isinstance(node, Stackable | StackableTree)

    ours = next(filter(is_ours, jax.tree.leaves(distribution, is_leaf=is_ours)), None)
    if ours is None or not ours._gained_axes:
        return otherwise(distribution)
    return Stacked(distribution, ours._gained_axes)


# NumPyro's rules for the other wrappers, a mask and `to_event`, pass the question on.
for _kind in (ExpandedDistribution, Distribution):
    promote_batch_shape.register(_kind, partial(_promote, promote_batch_shape.dispatch(_kind)))
