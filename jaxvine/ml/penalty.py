"""A penalty that shrinks edges towards independence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxvine.model import AbstractModel
from jaxvine.models.vine.copulas import as_vine, families_of, is_vine_or_pair


def dependence_penalty(model: PyTree) -> Float[Array, ""]:
    """The sum of `|tau|` over the parametric edges of all copulas in a pytree.

    A Student t edge adds `1 / df`, since it is dependent at `tau = 0` too. Like the lasso's,
    the pull does not weaken near independence, so weak edges end very close to it.

    Args:
        model: Any pytree. The vines and pair copulas in it count, and all else is ignored.

    Returns:
        A scalar, which is differentiable in the parameters.

    Examples:
        >>> from jaxvine import Clayton
        >>> float(dependence_penalty({"copula": Clayton(2.0, rotation=90)}))
        0.5
    """
    nodes = jax.tree.leaves(model, is_leaf=is_vine_or_pair)
    return _penalty(list(filter(is_vine_or_pair, nodes)))


@jax.jit
def _penalty(copulas: list[AbstractModel]) -> Array:
    total = jnp.asarray(0.0)
    for copula in copulas:
        for _, pairs in families_of(as_vine(copula)):
            tail_weights = 1 / getattr(pairs, "df", np.inf)
            total += jnp.abs(pairs.unrotated_tau()).sum() + jnp.sum(tail_weights)
    return total
