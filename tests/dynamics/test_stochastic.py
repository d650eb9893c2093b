"""Stochastic autoregressive vines, against a particle filter and against the static vine."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import jaxvine as jv
from jaxvine.dynamics import StochasticVine
from tests.references.differences import central_difference

KEY = jax.random.key(0)
PAIRS = [[jv.Gaussian(0.6), jv.Gumbel(2.0, rotation=90)], [jv.Gaussian(-0.3)]]
VINE = jv.VineCopula(jv.VineStructure.dvine(range(3)), PAIRS)


def latent_series(tau, spread, persistence, steps, seed=0):
    """The definition, in NumPy: a path of tau, and a Gaussian pair at each step."""
    noise = np.random.default_rng(seed).normal(size=(3, steps))
    noise[0, 1:] *= np.sqrt(1 - persistence**2)
    taus = np.tanh(np.arctanh(tau) + spread * signal.lfilter([1], [1, -persistence], noise[0]))
    rho = np.sin(np.pi / 2 * taus)
    scores = [noise[1], rho * noise[1] + np.sqrt(1 - rho**2) * noise[2]]
    return taus, special.ndtr(np.transpose(scores))


def particle_filter(u, tau, spread, persistence, count=100_000):
    """For a Gaussian pair: log densities, filtered taus, and both predictive h-functions."""
    generator, found = np.random.default_rng(1), []
    x = generator.normal(size=count)
    for z in special.ndtri(u):
        taus = np.tanh(np.arctanh(tau) + spread * x)
        rho = np.sin(np.pi / 2 * taus)
        residuals = (z[:, None] - rho * z[::-1, None]) / np.sqrt(1 - rho**2)
        weights = np.exp((z[0] ** 2 - residuals[0] ** 2) / 2) / np.sqrt(1 - rho**2)
        found.append(
            [
                np.log(weights.mean()),
                np.average(taus, weights=weights),
                *special.ndtr(residuals).mean(1),
            ]
        )
        kept = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)
        x = persistence * x[kept] + np.sqrt(1 - persistence**2) * generator.normal(size=count)
    return np.transpose(found)


@pytest.mark.parametrize(("spread", "persistence"), [(0.4, 0.9), (0.6, -0.5), (0.3, 0.995)])
def test_a_pair_matches_a_particle_filter(spread, persistence):
    u = latent_series(0.4, spread, persistence, 100)[1]
    model = StochasticVine(jv.Gaussian.from_tau(0.4), spread=spread, persistence=persistence)
    log_density, taus, given_second, _ = particle_filter(u, 0.4, spread, persistence)
    assert_allclose(model.log_prob(u), log_density, atol=0.02)
    assert model.log_prob(u).sum() == pytest.approx(log_density.sum(), abs=0.06)
    assert_allclose(model.tau(u, kind="filtered")[:, 0], taus, atol=0.006)
    assert_allclose(model.rosenblatt(u)[:, 0], given_second, atol=0.004)


@pytest.mark.slow
def test_the_second_tree_matches_a_particle_filter():
    taus, spreads = [0.5, -0.3, 0.3], [0.4, 0.3, 0.5]
    pairs = list(map(jv.Gaussian.from_tau, taus))
    vine = jv.VineCopula(VINE.structure, [pairs[:2], pairs[2:]])
    model = StochasticVine(vine, spread=spreads, persistence=0.9)
    u = np.asarray(model.sample(KEY, 100))
    left, right = (particle_filter(u[:, k : k + 2], taus[k], spreads[k], 0.9) for k in range(2))
    top = particle_filter(np.column_stack([left[2], right[3]]), taus[2], spreads[2], 0.9)
    assert_allclose(model.log_prob(u), left[0] + right[0] + top[0], atol=0.04)


@pytest.mark.parametrize(("spread", "persistence"), [(0.3, 0.9958), (1.0, 0.9), (0.3, 0.0)])
def test_the_error_of_the_grid_is_as_the_manual_says(spread, persistence):
    u, pair = latent_series(0.4, spread, persistence, 1000)[1], jv.Gaussian.from_tau(0.4)
    coarse, fine = (
        StochasticVine(pair, spread=spread, persistence=persistence, nodes=nodes).log_prob(u).sum()
        for nodes in (100, 400)
    )
    assert coarse == pytest.approx(float(fine), abs=2e-3 if spread < 1 else 5e-3)


def test_no_noise_gives_the_static_vine(both_paths):
    u = np.random.default_rng(0).random((100, 3))
    model = StochasticVine(VINE, spread=0.0)
    assert_allclose(model.log_prob(u), VINE.log_prob(u), atol=1e-10)
    assert_allclose(
        model.tau(u), np.tile([p.tau() for t in PAIRS for p in t], (100, 1)), atol=1e-10
    )


@pytest.mark.slow
def test_no_noise_gives_the_static_vine_of_any_families():
    kernel = jv.fit(jv.KernelCopula(), jv.Clayton(2.0).sample(KEY, 300)).model
    pairs = [
        [jv.StudentT(0.5, 4.0), jv.Tawn(0.4, 0.9, 3.0, rotation=270), kernel],
        [jv.Independence(), jv.BB1(1.0, 1.5)],
    ]
    vine, u = (
        jv.VineCopula(jv.VineStructure.dvine(range(4)), pairs),
        np.random.default_rng(0).random((50, 4)),
    )
    model = StochasticVine(vine, spread=np.zeros(5))
    assert_allclose(model.log_prob(u), vine.log_prob(u), atol=1e-7)
    assert model.n_parameters == pytest.approx(vine.n_parameters + 4)
    assert_allclose(model.forecast(u).reorder([0]).log_prob(u), vine.log_prob(u), atol=1e-7)


def test_gradient():
    model = StochasticVine(VINE, spread=[0.3, 0.2, 0.4], persistence=0.9)
    u = np.random.default_rng(0).random((100, 3))
    slopes = central_difference(
        lambda x: model.with_parameters(x).log_prob(u).sum(), model.parameters
    )
    assert_allclose(jax.grad(lambda m: m.log_prob(u).sum())(model).parameters, slopes, rtol=1e-5)
    with jax.enable_x64(False):
        single = jax.grad(lambda m: m.log_prob(u).sum())(model).parameters
    assert_allclose(single, slopes, rtol=2e-3)


def test_recovery_of_parameters_and_of_the_path():
    taus, u = latent_series(0.4, 0.35, 0.95, 4000)
    result = jv.fit(StochasticVine(jv.Gaussian(0.2)), u)
    truth = [np.sin(np.pi / 2 * 0.4), 0.35, 0.95]
    assert result.converged
    assert np.abs((result.model.parameters - truth) / result.std_errors("hessian")).max() < 3
    errors = {}
    for kind in ("smoothed", "filtered", "predicted"):
        mean, sd = (x[:, 0] for x in result.model.tau(u, kind=kind, return_error=True))
        errors[kind] = np.mean((mean - taus) ** 2)
        assert errors[kind] == pytest.approx(float(np.mean(sd**2)), rel=0.2)
    assert errors["smoothed"] < errors["filtered"] < errors["predicted"] < taus.var()


def test_static_data_end_near_no_spread():
    u = jv.Gaussian(0.5).sample(KEY, 1000)
    result, static = jv.fit(StochasticVine(jv.Gaussian(0.2)), u), jv.fit(jv.Gaussian(0.2), u)
    assert result.converged and -1e-3 < result.loglik - static.loglik < 3


@pytest.mark.slow
def test_recovery_in_a_vine():
    model = StochasticVine(VINE, spread=0.35, persistence=0.9, nodes=50)
    u = model.sample(KEY, 2000)
    residuals = np.asarray(model.rosenblatt(u))
    assert stats.kstest(residuals.ravel(), "uniform").pvalue > 1e-3
    assert_allclose(np.corrcoef(residuals.T), np.eye(3), atol=0.08)
    result = jv.fit(StochasticVine(jv.fit(VINE, u).model, nodes=50), u)
    assert (
        np.abs((result.model.parameters - model.parameters) / result.std_errors("hessian")).max()
        < 3
    )


@pytest.mark.slow
def test_a_forecast_is_the_density_of_the_next_row(tmp_path):
    model = StochasticVine(VINE, spread=0.5, persistence=0.9, nodes=40)
    u = np.vstack([np.full((20, 3), 0.95), [[0.3, 0.4, 0.6]]])
    forecast = model.forecast(u[:-1])
    assert forecast.log_prob(u[-1]) == pytest.approx(float(model.log_prob(u)[-1]), abs=1e-9)
    draws = forecast.sample(KEY, 4000), model.sample(KEY, (4000, 1), history=u[:-1])[:, 0]
    taus = [stats.kendalltau(*x.T[:2])[0] for x in draws]
    assert_allclose(taus, forecast.pairs[0][0].tau(), atol=0.025)
    assert taus[0] > 0.6
    jv.save(forecast, tmp_path / "forecast.json")
    assert_allclose(jv.load(tmp_path / "forecast.json").log_prob(u), forecast.log_prob(u))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"persistence": 0.999}, "pass nodes=209"),
        ({"persistence": 1.0}, "persistence must lie in"),
        ({"spread": -0.1}, "spread must lie in"),
        ({"spread": [0.1, 0.2]}, "one for each of the 3 edges"),
        ({"nodes": 5}, "nodes must"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        StochasticVine(VINE, **options)
