"""Which numbers of a model training leaves alone, and where it starts the others."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxvine.core.parameters import parameter_mask
from jaxvine.model import AbstractModel
from jaxvine.models.vine.copulas import pair_as_vine

_INSET = 0.01


def frozen_leaves(model: PyTree, frozen: object) -> list[np.ndarray | None]:
    """For each leaf of `model` a mask of its frozen entries, or None if it has none."""
    leaves, definition = jax.tree.flatten(model)
    if frozen is None:
        return [None] * len(leaves)
    # A copy of the model holds serial numbers, so any view of it tells which entries it shows.
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    numbers = [
        np.arange(end - leaf.size, end, dtype=float).reshape(leaf.shape)
        if eqx.is_inexact_array(leaf)
        else leaf
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    numbered = jax.tree.unflatten(definition, numbers)
    with jax.enable_x64():
        shown = jax.tree.leaves(frozen(numbered)) if callable(frozen) else _named(numbered, frozen)
    held = np.concatenate([[], *(np.ravel(x) for x in shown if eqx.is_inexact_array(x))])
    if callable(frozen) and not held.size:
        raise ValueError("frozen returns no array of the model; write `lambda model: model.field`.")
    masks = [np.isin(x, held) if eqx.is_inexact_array(x) else np.False_ for x in numbers]
    return [np.asarray(mask) if mask.any() else None for mask in masks]


def _named(tree: PyTree, frozen: object) -> list[np.ndarray]:
    """The parameters that names or a mask pick from all the models in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(type(node), "parameter_names"))
    nodes = [node for node in nodes if hasattr(type(node), "parameter_names")]
    if np.asarray(frozen).dtype == bool:  # margins that stand beside other models do not count
        nodes = [node for node in nodes if getattr(node, "event_shape", None) != ()] or nodes
    nodes = [pair_as_vine(node) for node in nodes]
    parameters = np.concatenate([[], *(np.asarray(node.parameters) for node in nodes)])
    names = [name for node in nodes for name in node.parameter_names]
    return [parameters[parameter_mask(names, frozen, "frozen")]]


def inside_domains(tree: PyTree) -> PyTree:
    """Move parameters of copulas by 0.01 off a closed end, where `constrain` has no slope."""

    def is_copula(node: object) -> bool:
        return isinstance(node, AbstractModel) and node.is_copula and not node.submodels

    def move(node: PyTree) -> PyTree:
        if not is_copula(node):
            return node
        flat = np.array(node.parameters)
        for k, domain in enumerate(node.flat_domains):
            low = domain.lower + _INSET * (domain.closed in ("lower", "both"))
            high = domain.upper - _INSET * (domain.closed in ("upper", "both"))
            flat[..., k] = np.clip(flat[..., k], low, high if high < np.inf else domain.search[1])
        return node.with_parameters(flat)

    return jax.tree.map(move, tree, is_leaf=is_copula)
