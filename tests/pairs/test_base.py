import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from tests.references.peers import CLASSIC, peer_pair

DEPENDENT = list(CLASSIC)[1:]


@given(st.sampled_from(DEPENDENT), st.floats(-0.99, 0.99))
def test_from_tau_inverts_tau(family, tau):
    assert family.from_tau(tau).tau() == pytest.approx(tau, abs=1e-10)


@pytest.mark.parametrize("family", DEPENDENT)
def test_tau_matches_the_peer(family):
    pair = family.from_tau(-0.45)
    assert peer_pair(pair).tau == pytest.approx(-0.45, abs=1e-7)


@pytest.mark.slow
def test_from_tau_options_and_gradient():
    assert jv.StudentT.from_tau(0.5, df=7).df == 7
    assert jv.Gumbel.from_tau(-0.5, rotation=270) == jv.Gumbel(2.0, rotation=270)
    slope = jax.grad(lambda tau: jv.Frank.from_tau(tau).tau())(0.3)
    assert slope == pytest.approx(1)
    with pytest.raises(ValueError, match="out of reach for Gumbel with rotation 0"):
        jv.Gumbel.from_tau(-0.5, rotation=0)
    with pytest.raises(ValueError, match=r"tau must lie in \(-1, 1\)"):
        jv.Frank.from_tau(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.Gaussian(1.0), r"Gaussian: rho must lie in \(-1, 1\); got 1"),
        (lambda: jv.StudentT(0.2, 0.5), "df must lie in"),
        (lambda: jv.StudentT([0.1, 0.2], [3, 4, 5]), r"broadcast; got rho \(2,\), df \(3,\)"),
        (lambda: jv.Clayton([1.0, np.nan]), "theta must lie in .*nan"),
        (lambda: jv.Joe(2.0, rotation=45), "rotation must be one of"),
        (lambda: jv.Joe(2.0).with_parameters([0.5]), "theta must lie in"),
        (lambda: jv.Joe(2.0).log_prob([0.1, 0.2, 0.3]), r"u must have shape \(\.\.\., 2\)"),
        (lambda: jv.Joe(2.0).cdf([0.1, 1.2]), "column 1 has 1.2 .*pseudo_observations"),
        (lambda: jv.Joe(2.0).cdf(jax.numpy.array([np.nan, 0.2])), "column 0 has nan"),
        (lambda: jv.Joe([2.0, 3.0]).cdf(np.full((3, 2), 0.5)), "do not broadcast"),
        (lambda: jv.Joe(2.0).sample(jax.random.key(0), -1), "sample_shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_points_outside_the_square_have_no_density():
    assert jax.jit(jv.Frank(2.0).log_prob)(np.array([0.5, 1.5])) == -np.inf


@pytest.mark.slow
def test_parameters_broadcast_against_rows_and_under_vmap():
    rho, df, u = np.array([0.1, -0.5, 0.9]), np.array([2.0, 5.0, np.inf]), np.array([0.2, 0.7])
    batch = jv.StudentT(rho, df)
    for method in ("log_prob", "hinv1", "cdf"):
        single = [getattr(jv.StudentT(*p), method)(u) for p in zip(rho, df, strict=True)]
        assert_allclose(getattr(batch, method)(u), single, rtol=1e-12)
    assert_allclose(jax.vmap(lambda pair: pair.log_prob(u))(batch), batch.log_prob(u), rtol=1e-12)
    assert_allclose(batch.log_prob(u)[2], jv.Gaussian(0.9).log_prob(u), rtol=1e-11)
    assert jv.Clayton(rho + 1).sample(jax.random.key(0), (4,)).shape == (4, 3, 2)


@pytest.mark.parametrize("rho", [-0.9999, -0.4, 0.7, 0.9999])
def test_gaussian_cdf_matches_scipy(rho):
    u = np.array([[0.3, 0.7], [0.3, 0.7001], [0.5, 0.5], [0.02, 0.021], [0.9, 0.999]])
    exact = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(stats.norm.ppf(u))
    assert_allclose(jv.Gaussian(rho).cdf(u), exact, atol=1e-11)


def test_pickle_and_repr():
    pair = jv.Clayton(2.5, rotation=90)
    assert pickle.loads(pickle.dumps(pair)) == pair
    assert repr(pair) == "Clayton(theta=2.5, rotation=90)"
