"""Values, not only shapes, under NumPyro's `scan` and its handlers. The reference is a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density, potential_energy, unconstrain_fn

import jaxvine as jv
from jaxvine.bayes import as_distribution, parameter_prior
from tests.core.cases import Equicorrelated

KEY, THETA = jax.random.key(0), np.array([0.15, 0.5, 0.9])
LINE, UNITS = jv.VineStructure.dvine([0, 1, 2]), np.array([0.6, 0.8, 1.0])
GRID = jv.KernelCopula(np.ones((4, 4)))
STEPS = jv.margins.Ordinal([0, 1, 2], [0.2, 0.5, 0.3])


def joint(copula, *margins):
    return as_distribution(jv.JointDistribution(copula, margins))


def flow(t):
    noise = dist.Normal().expand([2]).to_event(1)
    return dist.TransformedDistribution(noise, jv.ml.VineTransform(jv.Gaussian(t), scale="normal"))


# Each takes one step's number. There are as many units as steps, so a mix-up changes no shape.
CASES = {
    "scalar": lambda t: as_distribution(jv.Frank(20 * t - 10)),
    "vector": lambda t: as_distribution(jv.Frank(9 * t * UNITS)),
    "mixed": lambda t: as_distribution(jv.StudentT(t * UNITS, 2 / t)),
    "constant": lambda t: as_distribution(jv.Independence()),
    "vine": lambda t: as_distribution(jv.VineCopula(LINE, [[jv.Frank(9 * t), jv.Frank(UNITS)]])),
    "grid": lambda t: as_distribution(jv.VineCopula(LINE, [[jv.Frank(9 * t), GRID]])),
    "margin": lambda t: as_distribution(jv.margins.LogNormal(UNITS, t)),
    "joint": lambda t: joint(jv.Frank(9 * t), jv.margins.Normal(UNITS, t), dist.Weibull(t, 2.0)),
    "discrete": lambda t: joint(jv.Frank(9 * t), jv.margins.Normal(t, 1.0), STEPS),
    "own": lambda t: as_distribution(Equicorrelated(t, dim=3)),
    "prior": lambda t: parameter_prior(
        jv.Clayton(1.0), {"clayton": {"theta": dist.Exponential(t)}}
    ),
    "default_prior": lambda t: parameter_prior(jv.StudentT(0.0, 4.0)),
    "flow": flow,
    "mixture": lambda t: dist.MixtureGeneral(
        dist.Categorical(jnp.array([t, 1 - t])),
        [as_distribution(jv.Frank(9 * t)), as_distribution(jv.StudentT(-t, 2 / t))],
    ),
}
QUICK = "scalar", "mixed", "prior"
EVERY = [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow]) for name in CASES]


def draws(make, shape):
    keys = jax.random.split(KEY, len(THETA))
    return np.stack([make(t).expand(shape).sample(k) for t, k in zip(THETA, keys, strict=True)])


def by_loop(make, values):
    return np.stack([make(t).log_prob(x) for t, x in zip(THETA, values, strict=True)])


def scanned(make, values=None, shape=(3,), wrap=lambda distribution: distribution):
    def step(_, inputs):
        with numpyro.plate_stack("plate", shape):
            return None, numpyro.sample("x", wrap(make(inputs[0])), obs=inputs[1])

    return lambda: scan(step, None, (jnp.asarray(THETA), values))[1]


def total(model, latent=None):
    return log_density(model, (), {}, latent or {})[0]


@pytest.mark.parametrize("shape", [(3,), (4, 3)])
@pytest.mark.parametrize("name", EVERY)
def test_each_step_has_its_own_parameters(name, shape):
    values = draws(make := CASES[name], shape)
    site = handlers.trace(scanned(make, values, shape)).get_trace()["x"]
    assert site["fn"].batch_shape == (3, *shape) and site["fn"].support(site["value"]).all()
    assert_allclose(site["fn"].log_prob(site["value"]), by_loop(make, values), atol=1e-10)
    assert site["fn"].sample(KEY, (2,)).shape == (2, *values.shape)


@pytest.mark.parametrize("name", EVERY)
def test_latent_values(name):
    values = draws(make := CASES[name], (3,))
    model, expected = scanned(make), by_loop(make, values).sum()
    assert total(model, {"x": jnp.asarray(values)}) == pytest.approx(expected)
    if name == "discrete":
        return
    free = unconstrain_fn(model, (), {}, {"x": jnp.asarray(values)})["x"]
    maps = [dist.biject_to(make(t).support) for t in THETA]
    assert_allclose([f(z) for f, z in zip(maps, free, strict=True)], values, rtol=1e-7)
    volumes = (
        f.log_abs_det_jacobian(z, x).sum() for f, z, x in zip(maps, free, values, strict=True)
    )
    assert potential_energy(model, (), {}, {"x": free}) == pytest.approx(-expected - sum(volumes))


@pytest.mark.parametrize("name", EVERY)
def test_other_handlers_around_scan(name):
    values, mask = draws(make := CASES[name], (3,)), np.array([True, False, True])
    terms, observed = by_loop(make, values), scanned(make, values)
    assert total(handlers.scale(observed, 2.5)) == pytest.approx(2.5 * terms.sum())
    assert total(handlers.mask(observed, mask)) == pytest.approx(terms[:, mask].sum())
    masked = scanned(make, values, wrap=lambda distribution: distribution.mask(mask))
    assert total(masked) == pytest.approx(terms[:, mask].sum())
    together = scanned(make, values, (), lambda distribution: distribution.expand([3]).to_event(1))
    assert total(together) == pytest.approx(terms.sum())
    assert total(handlers.condition(scanned(make), {"x": jnp.asarray(values)})) == pytest.approx(
        terms.sum()
    )
    trace = handlers.trace(
        handlers.substitute(scanned(make), {"x": jnp.asarray(values)})
    ).get_trace()
    assert_allclose(handlers.replay(handlers.seed(scanned(make), 0), trace)(), values)
    renamed = handlers.trace(handlers.scope(observed, "a")).get_trace()["a/x"]
    assert_allclose(renamed["fn"].log_prob(renamed["value"]), terms, atol=1e-10)


def test_draws_follow_their_step():
    def make(t):
        return as_distribution(jv.Gaussian(t))

    inside = Predictive(scanned(make), num_samples=1000)(KEY)["x"].swapaxes(0, 1)
    site = handlers.trace(handlers.seed(scanned(make), 0)).get_trace()["x"]
    for u in (inside, site["fn"].sample(KEY, (1000,)).swapaxes(0, 1)):
        z = jax.scipy.special.ndtri(u)
        assert_allclose(z.prod(-1).mean((1, 2)), THETA, atol=0.07)


@pytest.mark.parametrize("name", ["mixed", "joint"])
def test_nested_scans(name):
    make = CASES[name]
    values = np.stack([draws(make, (3,)), draws(make, (3,)) ** 2])

    def model():
        scan(lambda _, x: (None, scanned(make, x)()), None, values)

    assert total(model) == pytest.approx(sum(by_loop(make, x).sum() for x in values))


def test_a_series_in_each_step():
    def make(t):
        model = jv.dynamics.TimeVaryingVine(jv.Gaussian(t), share=t, decay=[0.9])
        return as_distribution(model)

    values = draws(make, (3,))
    assert total(scanned(make, values)) == pytest.approx(by_loop(make, values).sum())
