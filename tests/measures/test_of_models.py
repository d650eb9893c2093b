import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv
from jaxvine import measures
from jaxvine.numerics.quadrature import gauss_legendre
from tests.references.peers import R, peer_pair, r_vine

V = np.array([1e-4, 0.01, 0.2, 0.5, 0.9, 0.999])


@pytest.mark.slow
def test_lambda_function_equals_the_archimedean_closed_forms():
    theta = np.array([[0.01], [2.0], [28.0]])
    found = measures.lambda_function(jv.Clayton(theta), V)
    assert_allclose(found, V * np.expm1(theta * np.log(V)) / theta, atol=1e-6)
    theta = np.array([[-20.0], [-3.0], [8.0]])
    generator = -np.log(np.expm1(-theta * V) / np.expm1(-theta))
    found = measures.lambda_function(jv.Frank(theta), V)
    assert_allclose(found, -generator * np.expm1(theta * V) / theta, atol=1e-6)


@pytest.mark.slow
def test_lambda_function_is_differentiable_and_follows_the_dtype():
    v = np.array([0, 0.3, 1])
    slope = jax.jit(jax.jacfwd(lambda theta: measures.lambda_function(jv.Gumbel(theta), v)))(2.0)
    assert_allclose(slope, [0, -0.3 * np.log(0.3) / 4, 0], atol=1e-8)
    single = measures.lambda_function(jv.Independence(), jnp.asarray(V, np.float32))
    assert single.dtype == np.float32
    assert_allclose(single, V * np.log(V), atol=1e-6)
    with pytest.raises(ValueError, match=r"v must lie in \[0, 1\]; got 1.5"):
        measures.lambda_function(jv.Independence(), 1.5)


@pytest.mark.parametrize("pair", [jv.Gaussian(0.7), jv.Clayton(2.0, rotation=90)], ids=repr)
def test_lambda_function_integrates_to_tau_and_matches_the_peers_sample(pair):
    nodes, weights = gauss_legendre(60)
    values, peer = np.asarray(measures.lambda_function(pair, nodes)), peer_pair(pair)
    assert_allclose(1 + 4 * weights @ values, peer.tau, atol=1e-4)
    sample = peer.sample(20_000, seeds=[1])
    assert_allclose(measures.lambda_function(sample, nodes[5:]), values[5:], atol=0.01)


def test_a_gaussian_vine_implies_what_its_correlation_matrix_says():
    vine, correlation = r_vine("gaussian"), np.array(R["gaussian"]["correlation"])
    key = jax.random.key(0)
    tau = measures.implied(key, vine)
    assert tau.columns == vine.names
    assert_allclose(tau, 2 / np.pi * np.arcsin(correlation), atol=0.015)
    rho = measures.implied(key, vine, measures.spearman_rho)
    assert_allclose(rho, 6 / np.pi * np.arcsin(correlation / 2), atol=0.022)
    value, error = measures.mutual_information(key, vine)
    assert abs(value + np.linalg.slogdet(correlation)[1] / 2) < 3 * error < 0.03
    assert measures.mutual_information(key, vine.truncate(0)) == (0, 0)


def test_simulation_refuses_what_it_cannot_use():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match="draws must be an integer"):
        measures.implied(key, jv.Clayton(1.0), draws=1e4)
    with pytest.raises(ValueError, match="one set of parameters"):
        measures.mutual_information(key, jv.Clayton([1.0, 2.0]))
    with pytest.raises(TypeError, match="model must be a pair copula"):
        measures.implied(key, [[0.1, 0.2]])
    with pytest.raises(TypeError, match="measure must be a function"):
        measures.implied(key, jv.Clayton(1.0), "tau")
