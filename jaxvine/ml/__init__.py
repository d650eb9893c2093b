"""Vines as layers: training with optax, flows, and parameters that depend on other values."""

from typing import TYPE_CHECKING

import lazy_loader

from jaxvine.ml.bijection import VineBijection
from jaxvine.ml.maximum import Maximum, maximize
from jaxvine.ml.penalty import dependence_penalty
from jaxvine.ml.training import TrainResult, train
from jaxvine.models.shifted.conditional import ConditionalVine
from jaxvine.models.shifted.nonsimplified import NonSimplifiedVine

if TYPE_CHECKING:
    from jaxvine.ml.scikit_learn import VineDensity, VineImputer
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

# NumPyro and scikit-learn are imported only for the names that need them.
_LAZY = {"scikit_learn": ["VineDensity", "VineImputer"], "transform": ["VineTransform"]}
__getattr__, _, _ = lazy_loader.attach(__name__, submod_attrs=_LAZY)
