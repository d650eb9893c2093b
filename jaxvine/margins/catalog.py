"""The margins by name."""

from jaxvine.margins.arma_garch import ArmaGarch
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.counts import NegativeBinomial, Poisson
from jaxvine.margins.empirical import Empirical
from jaxvine.margins.extreme_value import GeneralizedExtremeValue
from jaxvine.margins.gamma import Beta, Gamma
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

MARGINS: dict[str, type[AbstractMargin]] = {
    "normal": Normal,
    "student_t": StudentT,
    "skewed_t": SkewedT,
    "johnson_su": JohnsonSU,
    "log_normal": LogNormal,
    "gamma": Gamma,
    "beta": Beta,
    "logistic": Logistic,
    "exponential": Exponential,
    "weibull": Weibull,
    "gev": GeneralizedExtremeValue,
    "generalized_pareto": GeneralizedPareto,
    "uniform": Uniform,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "ordinal": Ordinal,
    "empirical": Empirical,
    "kernel": KernelDensity,
    "pareto_tails": ParetoTails,
    "arma_garch": ArmaGarch,
}

DERIVED: dict[str, type[AbstractMargin]] = {
    "inflated": Inflated,
    "rounded": Rounded,
    "regression": Regression,
}
"""These are made from another margin, so only files know them by name."""
