"""A vine that was fitted to a discrete column has the law of its likelihood in every method.

The middle variable of a Gaussian D-vine is 0 or 1. The references integrate the vine's formula.
"""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxvine as jv
from tests.references.differences import central_difference

KEY = jax.random.key(0)
CHAIN = jv.VineStructure.dvine([0, 1, 2])
X = np.random.default_rng(0).multivariate_normal(
    [0, 0, 0], [[1, 0.8, 0.64], [0.8, 1, 0.8], [0.64, 0.8, 1]], 2000
)
X[:, 1] = X[:, 1] > 0.3
U, SHARE = jv.pseudo_observations(X), 1 - X[:, 1].mean()


@pytest.fixture(scope="module")
def result():
    return jv.select(U, structure=CHAIN, families=["gaussian"])


def normal_cdf(a, b, rho):
    def given(t):
        return stats.norm.pdf(t) * stats.norm.cdf((b - rho * t) / np.sqrt(1 - rho**2))

    return integrate.quad(given, -np.inf, a)[0]


def given_level(vine, level, first, last):
    """`P(U0 <= first, U2 <= last | X1 = level)`, by the definition of a discrete vine."""
    *outer, partial = vine.parameters
    scores = []
    for u, rho in zip((first, last), outer, strict=True):
        low = normal_cdf(*stats.norm.ppf([u, SHARE]), rho)
        scores.append(stats.norm.ppf((u - low) / (1 - SHARE) if level else low / SHARE))
    return normal_cdf(*scores, partial)


def corner(vine, first, last):
    both = [given_level(vine, level, first, last) for level in (0, 1)]
    return SHARE * both[0] + (1 - SHARE) * both[1]


def test_draws_and_probabilities(result):
    vine = result.model
    expected = corner(vine, 0.3, 0.4)
    latent = jv.VineCopula(vine.structure, vine.pairs)
    assert abs(latent.probability(upper={0: 0.3, 2: 0.4}) - expected) > 0.015
    for options in {}, {"quasi": True}:
        u = np.asarray(vine.sample(KEY, 2**16, **options))
        assert_allclose(np.mean((u[:, 0] <= 0.3) & (u[:, 2] <= 0.4)), expected, atol=0.005)
        assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 0.001
    assert_allclose(vine.probability(upper={0: 0.3, 2: 0.4}), expected, rtol=3e-3)
    assert_allclose(vine.cdf([0.3, SHARE, 0.4]), SHARE * given_level(vine, 0, 0.3, 0.4), rtol=3e-3)


def test_a_truncated_vine_has_its_outer_variables_independent_given_the_step():
    vine = jv.select(U, structure=CHAIN.truncate(1), families=["gaussian"]).model
    first, last = (
        normal_cdf(*stats.norm.ppf([u, SHARE]), rho)
        for u, rho in zip((0.3, 0.2), vine.parameters, strict=True)
    )
    expected = first * last / SHARE + (0.3 - first) * (0.2 - last) / (1 - SHARE)
    u = np.asarray(vine.sample(KEY, 2**16))
    assert_allclose(np.mean((u[:, 0] <= 0.3) & (u[:, 2] <= 0.2)), expected, atol=0.004)
    assert_allclose(vine.probability(upper={0: 0.3, 2: 0.2}), expected, rtol=3e-3)


@pytest.mark.parametrize("seed", range(6))
def test_draws_follow_the_likelihood_whichever_edges_are_independent(seed):
    generator = np.random.default_rng(seed)
    pairs = [
        [jv.Gaussian(0.85) if generator.random() < share else jv.Independence() for _ in range(n)]
        for n, share in ((3, 0.8), (2, 0.3), (1, 0.3))
    ]
    vine = jv.VineCopula(jv.VineStructure.random(jax.random.key(seed), 4), pairs)
    joint = jv.JointDistribution(vine, [jv.margins.Ordinal([0.0, 1.0], [0.6, 0.4])] * 4)
    rows = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
    expected = np.exp(joint.log_prob(rows))
    counts = np.bincount(np.asarray(joint.sample(KEY, 20_000), int) @ [8, 4, 2, 1], minlength=16)
    assert stats.chisquare(counts, 20_000 * expected / expected.sum()).pvalue > 0.001
    assert_allclose(joint.cdf([0.0, 1.0, 0.0, 0.0]), expected[0] + expected[4], rtol=5e-3)


def test_a_given_value_stands_for_its_step(result):
    vine = result.model
    u = np.asarray(vine.sample_conditional(KEY, {1: 0.99}, 2**15))
    expected = given_level(vine, 1, 0.7, 0.6)
    assert_allclose(np.mean((u[:, 0] <= 0.7) & (u[:, 2] <= 0.6)), expected, atol=0.008)
    below = normal_cdf(*stats.norm.ppf([0.2, SHARE]), vine.parameters[0]) / SHARE
    assert_allclose(vine.conditional_cdf(0, 0.2, {1: np.array([0.01, SHARE])}), below, rtol=1e-6)
    assert_allclose(vine.conditional_quantile(0, below, {1: 0.3}), 0.2, rtol=1e-5)


def test_the_data_have_the_likelihood_of_the_fit(result):
    vine, rows = result.model, U[:20]
    assert_allclose(vine.log_prob(U).sum(), result.loglik)
    assert_allclose(vine.truncate(2).log_prob(rows), vine.log_prob(rows))
    slopes = central_difference(lambda x: vine.with_parameters(x).log_prob(rows), vine.parameters)
    assert_allclose(vine.scores(rows), slopes.reshape(20, 3), atol=1e-5)
    assert_allclose(vine.hessian(U), vine.hessian(jv.pseudo_observations(X, discrete=[1])))


def test_rosenblatt_transforms_invert_each_other(result):
    noise = np.random.default_rng(1).random((50, 3))
    draws = result.model.inverse_rosenblatt(noise)
    assert_allclose(result.model.rosenblatt(draws), noise, atol=1e-6)


def test_gaps_get_the_values_of_the_data(result):
    holed = np.where(np.arange(3) == 1, np.nan, U[:200])
    holed[:20] = U[:20]
    filled = result.model.impute(KEY, holed)
    assert_allclose(np.unique(filled[20:, 1]), [SHARE / 2, (1 + SHARE) / 2])
    assert np.array_equal(filled[:20], U[:20])


def test_implied_measures_compare_with_those_of_the_data(result):
    table = jv.fit_joint(X, families=["gaussian"], margins={0: "normal", 2: "normal"})
    for subject in result, result.model, table:
        assert_allclose(jv.measures.implied(KEY, subject), jv.measures.kendall_tau(X), atol=0.03)


def test_steps_are_saved_and_belong_to_their_data(result, tmp_path):
    vine = result.model
    jv.save(vine, tmp_path / "vine.json")
    assert jv.load(tmp_path / "vine.json") == vine
    latent = jv.VineCopula(vine.structure, vine.pairs)
    u = latent.sample(KEY, 200)
    assert jv.fit(vine, u).model == jv.fit(latent, u).model
    normal = [jv.margins.Normal(0.0, 1.0)] * 3
    assert jv.JointDistribution(vine, normal) == jv.JointDistribution(latent, normal)


def test_a_mixture_draws_from_the_laws_of_its_components(result):
    vine = result.model
    u = np.asarray(jv.Mixture([vine, vine]).sample(KEY, 2**16))
    assert_allclose(np.mean((u[:, 0] <= 0.3) & (u[:, 2] <= 0.4)), corner(vine, 0.3, 0.4), atol=5e-3)


@pytest.mark.slow
def test_traced_draws_are_the_eager_ones(result):
    with jax.enable_x64(False):
        traced = jax.jit(lambda vine: vine.sample(KEY, 100))(result.model)
        assert_allclose(traced, result.model.sample(KEY, 100), atol=1e-3)


@pytest.mark.slow
def test_posteriors_draw_from_the_law_of_their_likelihood(result, tmp_path):
    expected, short = corner(result.model, 0.3, 0.4), {"chains": 1, "draws": 100}
    posteriors = (
        jv.bayes.sample_posterior(KEY, result.model, U, method="svi", warmup=200, **short),
        jv.bayes.sample_structures(KEY, U, families=["gaussian"], roots=[1], **short),
    )
    for posterior in posteriors:
        jv.save(posterior, tmp_path / "posterior.json")
        u = np.asarray(jv.load(tmp_path / "posterior.json").sample(KEY, 2**15))
        assert_allclose(np.mean((u[:, 0] <= 0.3) & (u[:, 2] <= 0.4)), expected, atol=0.01)
