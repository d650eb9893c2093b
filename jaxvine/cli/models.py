"""Opening a model file for `jaxvine show` and `jaxvine sample`."""

import os
from typing import NamedTuple

from jaxvine.cli import limits
from jaxvine.files import load
from jaxvine.models.joint.model import JointDistribution, without_margins
from jaxvine.models.vine.copulas import as_vine
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula


class Opened(NamedTuple):
    """A model, its copula, and a label for each variable: its name, or else its index."""

    model: JointDistribution | VineCopula
    vine: VineCopula
    labels: tuple[str, ...]


def open_model(path: str) -> Opened:
    """Load a joint distribution or a copula; a pair becomes a vine of two variables."""
    if os.path.getsize(path) > limits.MAX_MODEL_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {limits.MAX_MODEL_BYTES // 10**6} MB."
        )
    model = load(path)
    if isinstance(model, AbstractPairCopula):
        model = as_vine(model)
    vine = without_margins(model)
    if not isinstance(vine, VineCopula):
        raise ValueError(
            f"{path} holds a {type(vine).__name__}, not a joint distribution or a copula of one "
            "vine; open it with jaxvine.load."
        )
    if model.parameters.ndim > 1:
        raise ValueError(f"{path} holds a batch of models; open it with jaxvine.load.")
    return Opened(model, vine, vine.names or tuple(map(str, range(vine.dim))))
