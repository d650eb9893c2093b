"""Distributions of single variables, which join a copula in a `JointDistribution`."""

from jaxvine.fitting.margins.fitting import fit, select
from jaxvine.models.margins.arma_garch import ArmaGarch
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.margins.counts import NegativeBinomial, Poisson
from jaxvine.models.margins.empirical import Empirical
from jaxvine.models.margins.extreme_value import GeneralizedExtremeValue
from jaxvine.models.margins.from_numpyro import NumPyroMargin
from jaxvine.models.margins.gamma import Beta, Gamma
from jaxvine.models.margins.inflated import Inflated
from jaxvine.models.margins.johnson import JohnsonSU
from jaxvine.models.margins.kernel import KernelDensity, ParetoTails
from jaxvine.models.margins.logistic import Logistic
from jaxvine.models.margins.normal import LogNormal, Normal
from jaxvine.models.margins.ordinal import Ordinal
from jaxvine.models.margins.pareto import GeneralizedPareto
from jaxvine.models.margins.regression import Regression
from jaxvine.models.margins.rounded import Rounded
from jaxvine.models.margins.student_t import SkewedT, StudentT
from jaxvine.models.margins.uniform import Uniform
from jaxvine.models.margins.weibull import Exponential, Weibull

__all__ = [
    "AbstractMargin",
    "ArmaGarch",
    "Beta",
    "Empirical",
    "Exponential",
    "Gamma",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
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
