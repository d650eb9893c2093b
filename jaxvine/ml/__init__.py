"""Vines as layers: training with optax, flows, and parameters that depend on other values."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxvine.ml.bijection import VineBijection
from jaxvine.ml.maximum import Maximum, maximize
from jaxvine.ml.penalty import dependence_penalty
from jaxvine.ml.training import TrainResult, train
from jaxvine.models.shifted.conditional import ConditionalVine
from jaxvine.models.shifted.nonsimplified import NonSimplifiedVine

if TYPE_CHECKING:
    from jaxvine.ml.estimator import VineDensity
    from jaxvine.ml.imputer import VineImputer
    from jaxvine.ml.transform import VineTransform

__all__ = [
    "ConditionalVine",
    "Maximum",
    "NonSimplifiedVine",
    "TrainResult",
    "VineBijection",
    "VineDensity",
    "VineImputer",
    "VineTransform",
    "dependence_penalty",
    "maximize",
    "train",
]

_HOMES = {"VineDensity": "estimator", "VineImputer": "imputer", "VineTransform": "transform"}


def __getattr__(name: str) -> Any:
    """Import NumPyro and scikit-learn only for the names that need them."""
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxvine.ml.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxvine.ml' has no attribute {name!r}")
