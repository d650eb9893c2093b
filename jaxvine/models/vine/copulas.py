"""Treating pair copulas and vines alike."""

from collections.abc import Iterator
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np

from jaxvine.data.arrays import float_dtype
from jaxvine.model import AbstractModel
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.structure.structure import VineStructure

Subject = TypeVar("Subject")


def as_vine(model: object) -> VineCopula:
    """A vine as it is, and a pair copula as a vine of two variables."""
    if not is_vine_or_pair(model):
        raise TypeError(
            "model must be a VineCopula or a pair copula, such as Clayton(1.0) or a result's "
            f"`model`; got {model if isinstance(model, type) else type(model)}."
        )
    return cast(VineCopula, pair_as_vine(model))


def pair_as_vine(model: Subject) -> Subject | VineCopula:
    """A pair copula as a vine of two variables, and anything else as it is."""
    if isinstance(model, AbstractPairCopula):
        return VineCopula(VineStructure.dvine([0, 1]), [[model]])
    return model


def is_continuous_vine(model: AbstractModel) -> bool:
    """Whether it is a vine that keeps no steps of discrete variables."""
    return isinstance(model, VineCopula) and model.without_steps() is model


def families_of(vine: VineCopula) -> Iterator[tuple[np.ndarray, AbstractPairCopula]]:
    """For each parametric family its edges, and one unrotated pair with those on its last axis."""
    layout = vine.layout
    flat = jnp.asarray(vine.parameters, float_dtype(vine.parameters))
    for index, kind in enumerate(layout.kinds):
        if kind.size and not kind.tables:
            edges = np.flatnonzero(layout.kind_index == index)
            values = [flat[..., layout.parameter_index[edges, k]] for k in range(kind.size)]
            yield edges, kind.build(values)


def checked_vine(vine: object, argument: str = "vine") -> VineCopula:
    """A continuous vine with one set of parameters; a pair becomes a vine of two variables."""
    if not is_vine_or_pair(vine):
        raise TypeError(
            f"{argument} must be a VineCopula or a pair copula, such as a result's `model`; "
            f"got {type(vine).__name__}."
        )
    result = as_vine(vine).without_steps()
    if len(shape := result.parameters.shape) != 1:
        raise ValueError(f"{argument} must have one set of parameters; got shape {shape}.")
    return result


def is_vine_or_pair(node: object) -> bool:
    """Whether a node of a pytree is a vine or a pair copula."""
    return isinstance(node, VineCopula | AbstractPairCopula)
