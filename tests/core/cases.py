"""A small model of each kind, with data drawn from it. The first of a user's is the manual's."""

import re
from functools import cache, cached_property
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxvine as jv
from jaxvine.fitting.grouped.links import link_of
from jaxvine.models.grouped.effects import Effects
from jaxvine.models.grouped.labels import Label
from jaxvine.models.grouped.shifts import Shifts

ROWS = 400
_page = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
_manual = {"__name__": __name__}
exec(re.search(r"```python\n(.*?)```", _page, re.S)[1], _manual)
Equicorrelated = _manual["Equicorrelated"]


class Blend(jv.AbstractModel):
    """It holds other models."""

    parts: tuple[jv.AbstractPairCopula, ...]
    weight: jax.Array

    domains = {"weight": jv.Domain(0, 1, search=(0.01, 0.99))}

    def log_density(self, u):
        first, second = (part.log_prob(u) for part in self.parts)
        return jnp.logaddexp(first + jnp.log(self.weight), second + jnp.log1p(-self.weight))

    def simulate(self, key, rows):
        keys = jax.random.split(key, 3)
        draws = (part.sample(k, rows) for part, k in zip(self.parts, keys, strict=False))
        return jnp.where(jax.random.uniform(keys[2], (rows, 1)) < self.weight, *draws)


class Autoregression(jv.AbstractModel):
    """A series on the scale of the data, with a vector of parameters and a constant."""

    slopes: jax.Array
    start: jax.Array = eqx.field(default_factory=lambda: np.array([0.5, -0.5]))

    domains = {"slopes": jv.Domain(-1, 1, search=(-0.99, 0.99))}
    dim, serial, is_copula = 2, True, False

    def log_density(self, x):
        return norm.logpdf(x - self.slopes[None] * jnp.vstack([self.start, x[:-1]])).sum(1)

    def simulate(self, key, rows):
        noise = jax.random.normal(key, (rows, 2), self.slopes.dtype)
        return jax.lax.scan(lambda x, e: (self.slopes * x + e,) * 2, self.start, noise)[1]


PAIR = jv.Frank(4.0)
VINE = jv.VineCopula(jv.VineStructure.dvine([1, 0, 2]), [[PAIR, jv.Frank(-3.0)], [jv.Frank(2.0)]])
GARCH = jv.margins.ArmaGarch(0.1, 0.3, alpha=[0.3], beta=[0.4], state=[1.0, 1.0])
NORMALS = [jv.margins.Normal(3e4, 2e3), jv.margins.LogNormal(-5.0, 0.5)]
GEV = jv.margins.GeneralizedExtremeValue(10.0, 2.0, 0.1)
PARETO = jv.margins.GeneralizedPareto(2.0, 0.3, loc=5.0)
TREND = jv.margins.Regression(
    jv.margins.Logistic(1.0, 2.0), 1, scale_on=[0], loc_slopes=[0.5], scale_slopes=[0.2]
)
CONDITIONAL = jv.ml.ConditionalVine(PAIR, 1, slopes=[[2.0]])
MOVING = jv.dynamics.TimeVaryingVine(jv.Gaussian(0.3), share=0.7, decay=0.8)
REGIMES = jv.dynamics.RegimeSwitchingVine([jv.Frank(-6.0), jv.Frank(9.0)], [[0.9, 0.1], [0.2, 0.8]])
CLUSTERS = [
    jv.JointDistribution(PAIR, [NORMALS[0], jv.margins.Exponential(1.0)]),
    jv.JointDistribution(
        jv.Independence(), [jv.margins.Normal(4e4, 2e3), jv.margins.Exponential(3.0)]
    ),
]


def grouped():
    """The middle variable is a label, whose second level raises the first and lowers the last."""
    shares, table = np.array([0.4, 0.6]), np.array([[-0.6, 0, 0.3], [0.4, 0, -0.2]])
    log_scale = np.log([0.87, 1, 0.97])
    links = [link_of(loc, np.full(2, s), shares) for loc, s in zip(table.T, log_scale, strict=True)]
    shifts = Shifts(
        (0, 2), np.array(links), Effects(np.zeros(3), ((1,),), (table,)), Effects(log_scale)
    )
    vine = jv.VineCopula(VINE.structure, [[jv.Independence(), PAIR]])
    return jv.GroupedVine((vine,), (Label(1, shares, Effects(np.log(shares))),), shifts)


MODELS = {
    "pair": PAIR,
    "vine": VINE,
    "margin": NORMALS[0],
    "gev": GEV,
    "conditional_margin": TREND,
    "garch": GARCH,
    "joint": jv.JointDistribution(PAIR, NORMALS),
    "conditional": CONDITIONAL,
    "non_simplified": jv.ml.NonSimplifiedVine(VINE, slopes=[2.0]),
    "time_varying": MOVING,
    "regimes": REGIMES,
    "serial": jv.dynamics.SerialVine([[[PAIR, jv.Frank(1.0)]] * 2], PAIR),
    "joint_conditional": jv.JointDistribution(CONDITIONAL, NORMALS),
    "joint_conditional_margin": jv.JointDistribution(PAIR, [TREND, PARETO]),
    "garch_time_varying": jv.JointDistribution(MOVING, [GARCH, NORMALS[1]]),
    "garch_regimes": jv.JointDistribution(REGIMES, [GARCH, NORMALS[1]]),
    "mixture": jv.Mixture([jv.Frank(12.0), jv.Frank(-8.0)], [0.6, 0.4]),
    "mixture_of_joints": jv.Mixture(CLUSTERS),
    "mixture_of_own": jv.Mixture([Equicorrelated(0.8, dim=2), jv.Frank(-8.0)]),
    "stochastic": jv.dynamics.StochasticVine(PAIR, spread=0.7, persistence=0.8, nodes=40),
    "factor": jv.FactorCopula([jv.Frank(7.0), jv.Frank(-6.0), jv.Frank(5.0), PAIR]),
    "archimedean": jv.ArchimedeanCopula(PAIR, 3),
    "belief_net": jv.BeliefNet({(0, 1): 0.5, (2, 1): jv.Frank(-3.0), (1, 3): PAIR}),
    "grouped": grouped(),
    "own": Equicorrelated(0.4, dim=3),
    "own_blend": Blend((jv.Frank(12.0), jv.Frank(-8.0)), 0.6),
    "own_series": Autoregression([0.6, -0.3]),
}


class Case:
    """A model and rows from it. `arguments` are those of `log_prob`; drivers take `data`."""

    def __init__(self, model):
        self.model = model

    @cached_property
    def arguments(self):
        count = self.model.required_covariates
        covariates = [np.random.default_rng(0).normal(size=(ROWS, count))] if count else []
        return np.asarray(self.model.simulate(jax.random.key(0), ROWS, *covariates)), *covariates

    @property
    def data(self):
        return self.arguments if self.arguments[1:] else self.arguments[0]

    @cached_property
    def result(self):
        return jv.fit(self.model, self.data)

    @cached_property
    def draws(self):
        return np.asarray(self.model.sample(jax.random.key(2), 60_000))

    @cached_property
    def forecast(self):
        return Case(self.model.forecast(self.data))


@cache
def case(name):
    return Case(MODELS[name])
