"""Opening a model file for `jaxvine show` and `jaxvine sample`."""

import os
from typing import Any, NamedTuple

from jaxvine.cli import limits
from jaxvine.files import load
from jaxvine.models.joint.model import without_margins
from jaxvine.models.mixture.model import Mixture, full_components
from jaxvine.models.vine.copulas import as_vine
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula


class Opened(NamedTuple):
    """A model of vines, and a label for each variable: its name, or else its index."""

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
    _require_vines(model, path)
    if model.parameters.ndim > 1:
        raise ValueError(f"{path} holds a batch of models; open it with jaxvine.load.")
    return Opened(model, model.names or tuple(map(str, range(model.dim))))


def _require_vines(model: Any, path: str) -> None:
    if isinstance(copula := without_margins(model), Mixture):
        for component in full_components(copula):
            _require_vines(component, path)
    elif not isinstance(copula, VineCopula):
        raise ValueError(
            f"{path} holds a {type(copula).__name__}, not a joint distribution or a copula of one "
            "vine, or a mixture of those; open it with jaxvine.load."
        )
