"""Distributions of single variables, which join a copula in a `JointDistribution`."""

import importlib
from typing import TYPE_CHECKING

from jaxvine.margins.arma_garch import ArmaGarch
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.counts import NegativeBinomial, Poisson
from jaxvine.margins.empirical import Empirical
from jaxvine.margins.extreme_value import GeneralizedExtremeValue
from jaxvine.margins.from_numpyro import NumPyroMargin
from jaxvine.margins.gamma import Beta, Gamma
from jaxvine.margins.heaped import HeapedDensity
from jaxvine.margins.inflated import Inflated
from jaxvine.margins.johnson import JohnsonSU
from jaxvine.margins.kernel import KernelDensity, ParetoTails
from jaxvine.margins.logistic import Logistic
from jaxvine.margins.normal import LogNormal, Normal
from jaxvine.margins.ordinal import Ordinal
from jaxvine.margins.pareto import GeneralizedPareto
from jaxvine.margins.regression import Regression
from jaxvine.margins.rounded import Rounded
from jaxvine.margins.student_t import SkewedT, StudentT
from jaxvine.margins.uniform import Uniform
from jaxvine.margins.weibull import Exponential, Weibull

if TYPE_CHECKING:
    from jaxvine.selection.margins.select import fit, select

__all__ = [
    "AbstractMargin",
    "ArmaGarch",
    "Beta",
    "Empirical",
    "Exponential",
    "Gamma",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
    "HeapedDensity",
    "Inflated",
    "JohnsonSU",
    "KernelDensity",
    "LogNormal",
    "Logistic",
    "NegativeBinomial",
    "Normal",
    "NumPyroMargin",
    "Ordinal",
    "ParetoTails",
    "Poisson",
    "Regression",
    "Rounded",
    "SkewedT",
    "StudentT",
    "Uniform",
    "Weibull",
    "fit",
    "select",
]


def __getattr__(name: str) -> object:
    """`fit` and `select` belong to a later layer, so they are imported on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("jaxvine.selection.margins.select"), name)


def __dir__() -> list[str]:
    return __all__
