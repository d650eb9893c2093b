"""Distributions of single variables, which join a copula in a `JointDistribution`."""

from jaxvine.fitting.margins.fitting import fit, select
from jaxvine.models.margins.arma_garch import ArmaGarch
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.margins.counts import NegativeBinomial, Poisson
from jaxvine.models.margins.empirical import Empirical
from jaxvine.models.margins.from_numpyro import NumPyroMargin
from jaxvine.models.margins.gamma import Beta, Gamma
from jaxvine.models.margins.inflated import Inflated
from jaxvine.models.margins.johnson import JohnsonSU
from jaxvine.models.margins.kernel import KernelDensity, ParetoTails
from jaxvine.models.margins.normal import LogNormal, Normal
from jaxvine.models.margins.ordinal import Ordinal
from jaxvine.models.margins.rounded import Rounded
from jaxvine.models.margins.student_t import SkewedT, StudentT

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
