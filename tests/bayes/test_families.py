import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats
from scipy.special import softmax

import jaxvine as jv
from jaxvine.bayes import sample_families
from jaxvine.bayes.family_posterior import family_posterior_of
from tests.bayes.references import KEY, mixed_vine
from tests.references.peers import peer_vine

FAMILIES = ["gaussian", "clayton"]
STRUCTURE = jv.VineStructure.dvine([0, 1, 2])


@pytest.fixture(scope="module")
def u():
    return np.asarray(mixed_vine().with_parameters([0.45, 0.7, 0.5]).sample(KEY, 100))[:30]


@pytest.fixture(scope="module")
def posterior(u):
    return sample_families(KEY, STRUCTURE, jv.Table(u, list("abc")), families=FAMILIES, draws=5000)


def peer_nodes():
    """Quadrature nodes in tau as the peer's pairs, with their candidates and prior masses."""
    nodes = [(pv.Bicop(), 0, 0.5)]
    for tau, weight in zip(*np.polynomial.legendre.leggauss(26), strict=True):
        rho = np.array([[np.sin(np.pi / 2 * 0.8 * tau)]])
        pair = pv.Bicop(family=pv.BicopFamily.gaussian, parameters=rho)
        nodes.append((pair, 1, 0.25 * weight * 0.8 / 2))
    for k, rotation in enumerate((0, 90, 180, 270), 2):
        for x, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
            tau = 0.4 * (x + 1)
            theta = np.array([[2 * tau / (1 - tau)]])
            pair = pv.Bicop(family=pv.BicopFamily.clayton, rotation=rotation, parameters=theta)
            nodes.append((pair, k, 0.25 / 4 * weight * 0.4))
    return zip(*nodes, strict=True)


@pytest.mark.slow
def test_probabilities_match_marginal_likelihoods_by_quadrature(u, posterior):
    assert [edge.conditioned for edge in STRUCTURE.edges] == [(0, 1), (1, 2), (0, 2)]
    pairs, candidate, prior = peer_nodes()
    left, right = np.asfortranarray(u[:, :2]), np.asfortranarray(u[:, 1:])
    first, second = (
        np.log(prior) + [pair.loglik(points) for pair in pairs] for points in (left, right)
    )
    a, b = (
        np.array(x) for x in zip(*[(p.hfunc2(left), p.hfunc1(right)) for p in pairs], strict=True)
    )
    # First-tree nodes this unlikely are left out, to save time.
    i, j = np.nonzero(np.add.outer(first, second) > first.max() + second.max() - 14)
    points = np.asfortranarray(np.stack([a[i].ravel(), b[j].ravel()], 1))
    third = np.log([pair.pdf(points) for pair in pairs]).reshape(len(pairs), len(i), -1).sum(2).T
    mass = softmax((first[i] + second[j])[:, None] + np.log(prior) + third)
    exact, candidate = np.zeros((6, 6, 6)), np.array(candidate)
    np.add.at(exact, (candidate[i, None], candidate[j, None], candidate), mass)

    marginals = np.array([exact.sum((1, 2)), exact.sum((0, 2)), exact.sum((0, 1))])
    assert marginals.max() < 0.9
    np.testing.assert_allclose(posterior.probabilities, marginals, atol=0.02)
    best = [posterior.candidates[k] for k in np.unravel_index(exact.argmax(), exact.shape)]
    found = [pair for tree in posterior.most_probable().pairs for pair in tree]
    assert [f"{type(p).__name__} {p.rotation or ''}".strip() for p in found] == best


def test_predictive_density_is_the_mean_over_draws(u, posterior):
    vines = [posterior.draw(chain, k) for chain in range(4) for k in (0, 2500)]
    densities = [peer_vine(vine).pdf(np.asfortranarray(u)) for vine in vines]
    shuffled = jv.Table(u[:, ::-1], list("cba"))
    expected = np.log(np.mean(densities, 0))
    np.testing.assert_allclose(posterior.log_prob(shuffled, draws=2), expected, atol=1e-7)


def with_draws(posterior, choices, theta):
    return family_posterior_of(STRUCTURE, None, choices, posterior._source._replace(theta=theta))


def test_predictive_rows_follow_the_mixture(posterior):
    vine = mixed_vine()
    choices = np.tile([[1, 3, 2], [0, 0, 0]], (1, 2, 1))
    mixture = with_draws(posterior, choices, np.tile(vine.parameters[:, None], (1, 4, 1, 1)))
    rows = mixture.sample(KEY, (2, 2000)).reshape(-1, 3)
    peer = peer_vine(vine)
    expected = np.concatenate(
        [peer.sample(4000, seeds=[1]), np.random.default_rng(0).random((4000, 3))]
    )
    scores = [np.log(peer.pdf(np.asfortranarray(x))) for x in (rows, expected)]
    assert stats.ks_2samp(*scores).pvalue > 0.01


def test_chains_that_disagree_are_reported(posterior):
    choices = np.broadcast_to(np.array([0, 0, 0, 1])[:, None, None], (4, 50, 3))
    stuck = with_draws(posterior, choices, np.zeros((4, 50, 3, 1)))
    assert posterior.converged and not stuck.converged
    assert "R-hat" in stuck.summary() and "a,c | b" in posterior.summary()


def test_scattered_draws_give_each_edge_its_own_mode(posterior):
    choices = np.array([[[1, 2, 3], [1, 2, 0], [1, 0, 3], [0, 2, 3]]])
    theta = np.broadcast_to(np.array([0.1, 0.2, 0.3, 0.9])[:, None, None], (1, 4, 3, 1))
    vine = with_draws(posterior, choices, theta).most_probable()
    assert repr(vine.pairs) == repr(
        ((jv.Gaussian(0.2), jv.Clayton(0.2)), (jv.Clayton(0.3, rotation=90),))
    )


def test_a_structure_without_edges(u):
    found = sample_families(KEY, STRUCTURE.truncate(0), u, families=FAMILIES, draws=5)
    assert found.probabilities.shape == (0, 6) and found.most_probable().edges == ()
    assert not found.log_prob(u).any() and found.sample(KEY, 7).shape == (7, 3)


@pytest.mark.parametrize(
    ("structure", "options", "error", "message"),
    [
        (jv.Clayton(1.0), {}, TypeError, "structure must be"),
        (STRUCTURE, {"families": "independence"}, ValueError, "other than independence"),
        (STRUCTURE, {"families": "all"}, ValueError, "KernelCopula, which has no parameters"),
        (STRUCTURE, {"prior_independence": 1}, ValueError, "prior_independence must"),
    ],
)
def test_bad_arguments(u, structure, options, error, message):
    with pytest.raises(error, match=message):
        sample_families(jax.random.key(0), structure, u, **options)
