"""Draws follow the likelihood, also where an edge conditions on a discrete variable."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvine as jv
from jaxvine import margins
from tests.references.differences import central_difference

KEY = jax.random.key(0)
STEPS = [
    margins.Ordinal([0, 1, 2], [0.3, 0.5, 0.2]),
    margins.Ordinal([0, 1], [0.6, 0.4]),
    margins.Ordinal([0, 1, 2], [0.1, 0.3, 0.6]),
    margins.Ordinal([0, 1, 2], [0.4, 0.3, 0.3]),
]
PAIRS = [
    [jv.Clayton(3.0), jv.Gumbel(2.5, rotation=90), jv.Frank(6.0)],
    [jv.Tawn(0.5, 0.9, 3.0, rotation=270), jv.Gaussian(0.6)],
    [jv.Clayton(1.5, rotation=180)],
]
PATH = jv.VineStructure.dvine([0, 1, 2, 3])
DISCRETE = jv.JointDistribution(jv.VineCopula(PATH, PAIRS), STEPS)
ROWS = np.array(list(itertools.product(*(margin.levels for margin in STEPS))))

RAIN = margins.Inflated(margins.Gamma(2.0, 1.0), [0.0], [0.5])
MIXED = jv.JointDistribution(
    jv.VineCopula(
        jv.VineStructure.dvine([0, 1, 2]), [[jv.Frank(8.0), jv.Clayton(2.0)], [jv.Gaussian(0.4)]]
    ),
    [margins.Normal(0, 1), STEPS[1], margins.Normal(0, 1)],
)


def assert_frequencies(model, draws, allowed=True):
    """A chi-squared test against the probabilities of all rows that a condition allows."""
    mass = np.exp(model.log_prob(ROWS)) * allowed
    counts = (np.asarray(draws)[:, None] == ROWS).all(-1).sum(0)
    assert counts[mass > 0].sum() == len(draws)
    expected = len(draws) * mass / mass.sum()
    kept = expected > 3
    statistic = np.sum((counts - expected)[kept] ** 2 / expected[kept])
    assert stats.chi2.sf(statistic, kept.sum()) > 1e-3


@pytest.mark.parametrize(
    "structure", [PATH, jv.VineStructure.cvine([2, 0, 3, 1])], ids=["dvine", "cvine"]
)
def test_frequencies_of_draws_are_the_probabilities(structure):
    model = jv.JointDistribution(jv.VineCopula(structure, PAIRS), STEPS)
    assert_frequencies(model, model.sample(KEY, 30_000))
    with pytest.raises(AssertionError):  # the draws of the continuous vine, rounded
        assert_frequencies(model, model.from_copula(model.copula.sample(KEY, 30_000)))


@pytest.mark.parametrize(
    ("given", "within"),
    [
        ({1: 1}, {}),
        ({2: 0, 1: 1}, {}),
        ({1: 0}, {2: (1, 2)}),
        pytest.param({0: 2, 3: 0}, {}, marks=pytest.mark.slow),
        pytest.param({}, {0: (1, None), 2: (None, 1)}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_conditional_draws_follow_the_probabilities(given, within):
    allowed = np.all([ROWS[:, j] == value for j, value in given.items()], 0)
    for j, (low, high) in within.items():
        allowed = allowed & ((low or 0) <= ROWS[:, j]) & (ROWS[:, j] <= (high or 2))
    draws = DISCRETE.sample_conditional(KEY, given, 10_000, within=within)
    assert_frequencies(DISCRETE, draws, allowed)


@pytest.mark.parametrize(
    ("variable", "given", "error"),
    [
        (0, {1: 1, 2: 0}, 1e-10),
        (2, {0: 0, 1: 1, 3: 2}, 1e-9),
        pytest.param(3, {0: 2}, 0.012, marks=pytest.mark.slow),
    ],
    ids=["h-functions", "enumerated", "simulated"],
)
def test_conditional_cdf_and_quantiles_are_sums_of_probabilities(variable, given, error):
    allowed = np.all([ROWS[:, j] == value for j, value in given.items()], 0)
    mass = np.bincount(ROWS[:, variable].astype(int), np.exp(DISCRETE.log_prob(ROWS)) * allowed)
    cdf = np.cumsum(mass) / mass.sum()
    assert_allclose(DISCRETE.conditional_cdf(variable, np.arange(3), given), cdf, atol=error)
    levels = cdf - mass / mass.sum() / 2
    assert_array_equal(DISCRETE.conditional_quantile(variable, levels, given), [0, 1, 2])


def on_a_grid(model, middle):
    axis = np.linspace(-6, 6, 121)
    grid = np.stack(np.meshgrid(axis, [middle], axis, indexing="ij"), -1).reshape(-1, 3)
    return grid, np.exp(model.log_prob(grid))


@pytest.mark.parametrize("group", [0, 1])
def test_moments_within_a_group_are_those_of_the_density(group):
    grid, density = on_a_grid(MIXED, group)
    everything = np.asarray(MIXED.sample(KEY, 60_000))
    given = np.asarray(MIXED.sample_conditional(KEY, {1: group}, 30_000))
    for draws in everything[everything[:, 1] == group], given:
        assert_allclose(draws.mean(0), np.average(grid, 0, density), atol=0.015)
        assert_allclose(np.cov(draws.T), np.cov(grid.T, aweights=density, ddof=0), atol=0.015)


def test_a_continuous_quantile_given_a_group_inverts_the_integrated_density():
    given, axis = {0: 0.7, 1: 1}, np.linspace(-8, 8, 4001)
    density = np.exp(MIXED.log_prob(np.stack(np.broadcast_arrays(0.7, 1, axis), 1)))
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    levels = np.array([0.02, 0.5, 0.9])
    found = MIXED.conditional_quantile(2, levels, given)
    assert_allclose(found, np.interp(levels, cdf, axis), atol=1e-4)
    assert_allclose(MIXED.conditional_cdf(2, found, given), levels, atol=1e-9)


def test_dry_days_are_one_step_and_wet_days_are_points():
    model = jv.JointDistribution(MIXED.copula, [MIXED.margins[0], RAIN, MIXED.margins[2]])
    draws = np.asarray(model.sample(KEY, 200_000))
    grid, density = on_a_grid(model, 0.0)
    dry = draws[draws[:, 1] == 0]
    assert_allclose([len(dry) / len(draws), density.sum() * 0.01], 0.5, atol=0.006)
    assert_allclose(np.cov(dry.T), np.cov(grid.T, aweights=density, ddof=0), atol=0.015)
    grid, density = on_a_grid(model, 2.0)
    wet = np.asarray(model.sample_conditional(KEY, {1: 2.0}, 30_000))
    assert_allclose(np.cov(wet.T), np.cov(grid.T, aweights=density, ddof=0), atol=0.015)


def test_batches_of_parameters_and_of_conditions():
    def with_rate(rate):
        own = [MIXED.margins[0], margins.Poisson(rate), MIXED.margins[2]]
        return jv.JointDistribution(MIXED.copula, own)

    draws = np.asarray(with_rate(np.array([0.3, 4.0])).sample(KEY, 20_000))
    for k, rate in enumerate([0.3, 4.0]):
        alone = np.asarray(with_rate(rate).sample(jax.random.key(1), 20_000))
        assert_allclose(np.corrcoef(draws[:, k].T), np.corrcoef(alone.T), atol=0.02)
    both = np.asarray(MIXED.sample_conditional(KEY, {1: np.array([0, 1])}, 20_000))
    means = [
        np.average(grid, 0, density) for grid, density in (on_a_grid(MIXED, k) for k in (0, 1))
    ]
    assert_allclose(both.mean(0), means, atol=0.02)


@pytest.mark.slow
def test_traced_draws_are_the_same_and_differentiable():
    def draws(flat):
        return MIXED.with_parameters(flat).sample(KEY, 200)

    def moment(flat):
        return jnp.mean(draws(flat)[:, 0] * draws(flat)[:, 2])

    flat = MIXED.parameters
    assert_allclose(jax.jit(draws)(flat), draws(flat), atol=1e-9)
    gradient = jax.jit(jax.grad(lambda flat: jnp.prod(draws(flat)[:, ::2], 1).mean()))(flat)
    assert_allclose(gradient, central_difference(moment, flat, 1e-6), atol=1e-6)


@pytest.mark.slow
def test_sequential_monte_carlo_can_be_traced():
    grid = np.array([[0.5, k, -0.2] for k in (0, 1)])
    mass = np.exp(MIXED.log_prob(grid))
    draws = jax.jit(lambda key: MIXED.sample_conditional(key, {0: 0.5, 2: -0.2}, 4000))(KEY)
    assert np.mean(draws[:, 1]) == pytest.approx(mass[1] / mass.sum(), abs=0.03)


@pytest.mark.slow
def test_the_bootstrap_of_discrete_data_simulates_from_the_likelihood():
    """Rounded draws of the continuous vine would lie far from the model that was fitted."""
    cells = jv.pseudo_observations(MIXED.sample(KEY, 1500), discrete=[1])
    result = jv.fit(MIXED.copula, cells, method="sequential")
    found = jv.diagnostics.goodness_of_fit(KEY, result, repetitions=19)
    assert min(test.p_value for test in found.values()) > 0.05
    assert abs(np.mean(found["information_ratio"].replicates) - 1) < 0.05

    wrong = jv.VineCopula(MIXED.copula.structure, [[jv.Gumbel(2.0)] * 2, [jv.Gaussian(0.1)]])
    result = jv.fit(wrong, cells, method="sequential")
    assert (
        jv.diagnostics.goodness_of_fit(KEY, result, tests="white", repetitions=19)["white"].p_value
        == 0.05
    )
