"""Maps between valid models and pytrees of free real numbers, for gradient-based training."""

import hashlib
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxvine.core.density import Density
from jaxvine.data.arrays import float_dtype, is_traced
from jaxvine.numerics.domains import Domain, from_real, group_by_domain, to_real
from jaxvine.numerics.host import Numbers

_Map = Callable[[Domain, Array], Array]


class Unconstrained(eqx.Module):
    """A model's parameters on the real line. It has no density: `constrain` it first."""

    raw: PyTree


@jax.tree_util.register_static
class _Constant:
    """An array that is no parameter, such as a grid. Not being a leaf, it escapes weight decay."""

    def __init__(self, value: Numbers) -> None:
        self.value, host = value, np.asarray(value)
        self._key = host.shape, host.dtype.str, hashlib.sha256(host.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _released(node: object) -> PyTree:
    return node.value if isinstance(node, _Constant) else node


def _is_model(node: object) -> bool:
    """Whether `node` has parameters with a `Domain`; a user's module may list `domains` too."""
    if isinstance(node, Density):
        return not node._is_container
    domains = getattr(node, "domains", None) if isinstance(node, eqx.Module) else None
    return isinstance(node, Unconstrained) or (
        isinstance(domains, dict) and all(isinstance(d, Domain) for d in domains.values())
    )


@jax.jit(static_argnums=(0, 1))
def _map_one(function: _Map, domain: Domain, values: Array) -> Array:
    return function(domain, values.astype(float_dtype(values)))


@jax.jit(static_argnums=(0, 1))
def _map_flat(function: _Map, domains: tuple[Domain, ...], flat: Array) -> Array:
    flat = flat.astype(float_dtype(flat))
    for domain, members in group_by_domain(domains).items():
        flat = flat.at[..., members].set(_map_one(function, domain, flat[..., members]))
    return flat


def _map_fields(function: _Map, other: Callable[[PyTree], PyTree], model: PyTree) -> PyTree:
    """Apply `function` to a model's own parameters, and `other` to all else that it holds."""

    def is_child(node: object) -> bool:
        return node is not model and (_is_model(node) or isinstance(node, _Constant))

    # Which fields are parameters may depend on the others, as on a series' numbers of lags.
    domains = jax.tree.map(_released, model, is_leaf=is_child).domains

    def convert(path: jax.tree_util.KeyPath, child: PyTree) -> PyTree:
        field = path[0].name
        if (domain := domains.get(field)) is not None:
            return _map_one(function, domain, child)
        if field == "parameters" and isinstance(model, Density):  # a vine's one flat leaf
            return _map_flat(function, model.flat_domains, child)
        return other(child)

    return jax.tree.map_with_path(convert, model, is_leaf=is_child)


def unconstrain(model: PyTree) -> PyTree:
    """Replace each model in a pytree by its parameters mapped onto the real line.

    Any finite change to the result gives a valid model again under `constrain`. What such a
    model holds besides parameters, such as a kernel estimate's grid, is kept constant. Other
    leaves pass through, so `model` may be any module that holds copulas.

    Args:
        model: A model, or any pytree that holds some.

    Returns:
        A pytree for an optimiser to change. Its models have no density until `constrain`.

    Examples:
        >>> from jaxvine import Gumbel
        >>> constrain(jax.tree.map(lambda x: x - 100, unconstrain(Gumbel(2.0))))
        Gumbel(theta=1)
    """

    def hold(child: PyTree) -> PyTree:
        if _is_model(child):
            return convert(child)
        return _Constant(child) if eqx.is_array(child) and not is_traced(child) else child

    def convert(node: object) -> PyTree:
        if isinstance(node, Unconstrained):
            raise TypeError("model is already unconstrained.")
        return Unconstrained(_map_fields(to_real, hold, node)) if _is_model(node) else node

    return jax.tree.map(convert, model, is_leaf=_is_model)


def constrain(raw: PyTree) -> PyTree:
    """The inverse of `unconstrain`.

    Args:
        raw: What `unconstrain` gave, with any finite values in its leaves.

    Returns:
        The pytree with its models again, whose parameters lie in their domains.
    """

    def release(child: PyTree) -> PyTree:
        if isinstance(child, _Constant):
            return child.value
        return jax.lax.stop_gradient(child) if is_traced(child) else convert(child)

    def convert(node: object) -> PyTree:
        if isinstance(node, Unconstrained):
            return _map_fields(from_real, release, node.raw)
        return node

    return jax.tree.map(convert, raw, is_leaf=lambda node: isinstance(node, Unconstrained))
