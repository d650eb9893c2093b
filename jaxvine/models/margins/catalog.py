"""The margins by name."""

from jaxvine.models.margins.arma_garch import ArmaGarch
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.margins.counts import NegativeBinomial, Poisson
from jaxvine.models.margins.empirical import Empirical
from jaxvine.models.margins.extreme_value import GeneralizedExtremeValue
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
