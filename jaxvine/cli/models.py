"""Opening a model file for `jaxvine show`, `jaxvine sample` and `jaxvine impute`."""

import os
from typing import Any, NamedTuple

from jaxvine.cli import limits
from jaxvine.data.labels import Label
from jaxvine.files import load
from jaxvine.margins import Uniform
from jaxvine.model import AbstractModel
from jaxvine.models.archimedean.model import ArchimedeanCopula
from jaxvine.models.belief_net.model import BeliefNet
from jaxvine.models.factor import FactorCopula
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.vine.copulas import as_vine
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula


class Opened(NamedTuple):
    """A model, and a label for each variable: its name, or else its index."""

    model: Any
    labels: tuple[str, ...]


def open_model(path: str) -> Opened:
    """Load a joint distribution, a copula or a mixture; a pair becomes a vine of two variables."""
    if os.path.getsize(path) > limits.MAX_MODEL_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {limits.MAX_MODEL_BYTES // 10**6} MB."
        )
    model = load(path)
    if isinstance(model, AbstractPairCopula):
        model = as_vine(model)
    _require_supported(model, path)
    if model.parameters.ndim > 1:
        raise ValueError(f"{path} holds a batch of models; open it with jaxvine.load.")
    return Opened(model, model.names or tuple(map(str, range(model.dim))))


def levels_of_model(model: AbstractModel) -> list[tuple[Label, ...]]:
    """For each variable the labels of its codes, or none for numbers. Booleans count as labels."""
    codings = (model.table_schema[j] for j in range(model.dim))
    return [own.levels or (False, True) * (own.storage == "boolean") for own in codings]


def with_uniform_margins(copula: AbstractModel) -> JointDistribution:
    """The same distribution, in the form that can condition and impute with any copula."""
    return JointDistribution(copula, [Uniform(0.0, 1.0)] * copula.dim)


def _require_supported(model: Any, path: str) -> None:
    if isinstance(copula := model.copula_part, Mixture):
        for component in copula.full_components:
            _require_supported(component, path)
    elif not isinstance(copula, VineCopula | FactorCopula | ArchimedeanCopula | BeliefNet):
        raise ValueError(
            f"{path} holds a {type(copula).__name__}, not a vine, a factor or Archimedean copula "
            "or a belief net, with or without margins, or a mixture of those; open it with "
            "jaxvine.load."
        )
