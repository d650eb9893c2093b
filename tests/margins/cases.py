"""Each parametric margin beside its SciPy twin, and data for the nonparametric ones."""

import numpy as np
from scipy import stats

from jaxvine import margins

CONTINUOUS = {
    "normal": (margins.Normal(1.0, 2.0), stats.norm(1, 2)),
    "student_t": (margins.StudentT(-1.0, 0.5, 3.7), stats.t(3.7, -1, 0.5)),
    "unskewed_t": (margins.SkewedT(2.0, 3.0, 4.2, 0.0), stats.t(4.2, 2, 3)),
    "log_normal": (margins.LogNormal(0.3, 1.2), stats.lognorm(1.2, scale=np.exp(0.3))),
    "gamma": (margins.Gamma(2.5, 0.4), stats.gamma(2.5, scale=2.5)),
    "beta": (margins.Beta(0.7, 3.0), stats.beta(0.7, 3)),
    "logistic": (margins.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    "weibull": (margins.Weibull(3.0, 1.7), stats.weibull_min(1.7, scale=3)),
    "gev": (margins.GeneralizedExtremeValue(9.0, 2.0, 0.25), stats.genextreme(-0.25, 9, 2)),
    "gumbel": (margins.GeneralizedExtremeValue(9.0, 2.0, 0.0), stats.gumbel_r(9, 2)),
    "bounded_gev": (margins.GeneralizedExtremeValue(9.0, 2.0, -0.25), stats.genextreme(0.25, 9, 2)),
}
CLOSED = {
    "exponential": (margins.Exponential(0.4), stats.expon(scale=2.5)),
    "generalized_pareto": (margins.GeneralizedPareto(2.0, 0.5), stats.lomax(2, scale=4)),
    "bounded_pareto": (margins.GeneralizedPareto(2.0, -0.25), stats.genpareto(-0.25, 0, 2)),
    "threshold": (margins.GeneralizedPareto(2.0, 0.0, loc=-3.0), stats.expon(-3, 2)),
    "uniform": (margins.Uniform(0.0, 5.0), stats.uniform(0, 5)),
}
"""Their support includes its lower end."""
DISCRETE = {
    "poisson": (margins.Poisson(3.3), stats.poisson(3.3)),
    "negative_binomial": (margins.NegativeBinomial(6.0, 1.5), stats.nbinom(1.5, 0.2)),
    "ordinal": (
        margins.Ordinal([0, 1, 4], [0.2, 0.5, 0.3]),
        stats.rv_discrete(values=([0, 1, 4], [0.2, 0.5, 0.3])),
    ),
}


def draws(distribution, size=1000, seed=0):
    return distribution.rvs(size=size, random_state=np.random.default_rng(seed)).astype(float)
