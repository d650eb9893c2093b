"""Distributions of single variables, which join a copula in a `JointDistribution`."""

from jaxvine.margins.arma_garch import ArmaGarch
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.counts import NegativeBinomial, Poisson
from jaxvine.margins.empirical import Empirical
from jaxvine.margins.fitting import fit, select
from jaxvine.margins.from_numpyro import NumPyroMargin
from jaxvine.margins.gamma import Beta, Gamma
from jaxvine.margins.inflated import Inflated
from jaxvine.margins.johnson import JohnsonSU
from jaxvine.margins.kernel import KernelDensity, ParetoTails
from jaxvine.margins.normal import LogNormal, Normal
from jaxvine.margins.ordinal import Ordinal
from jaxvine.margins.rounded import Rounded
from jaxvine.margins.student_t import SkewedT, StudentT

__all__ = [
    "AbstractMargin",
    "ArmaGarch",
    "Beta",
    "Empirical",
    "Gamma",
    "Inflated",
    "JohnsonSU",
    "KernelDensity",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "NumPyroMargin",
    "Ordinal",
    "ParetoTails",
    "Poisson",
    "Rounded",
    "SkewedT",
    "StudentT",
    "fit",
    "select",
]
