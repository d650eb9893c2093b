"""A t pair, whose likelihood is flat in df, against quadrature in two dimensions."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxvine as jv
from jaxvine.bayes import min_czado_priors, sample_families, sample_posterior
from tests.bayes.references import KEY, assert_follows, midpoints, t_data, t_loglik

RHO, INVERSE_DF = midpoints(-1, 1, 400), midpoints(1e-3, 1, 200)
# The default prior's mass in each cell.
RHO_MASS = np.diff(np.arcsin(np.linspace(-1, 1, 401))) / np.pi
DF_MASS = np.diff(stats.beta(1, 4).cdf(np.linspace(1e-3, 1, 201))) / stats.beta(1, 4).sf(1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("df", [4, 1000])
def test_posterior(df):
    u = t_data(0.5, df, 100)
    mass = softmax(t_loglik(RHO, 1 / INVERSE_DF, u)) * np.outer(RHO_MASS, DF_MASS)
    posterior = sample_posterior(KEY, jv.StudentT(0.0, 4.0), u)
    (rho, df), ess = posterior.parameters.T, np.minimum(posterior.ess, posterior.tail_ess)
    assert_follows(rho, ess[0], np.linspace(-1, 1, 401), mass.sum(1))
    assert_follows(1 / df, ess[1], np.linspace(1e-3, 1, 201), mass.sum(0))


@pytest.mark.slow
def test_min_and_czado_priors_and_sampler():
    u, df = t_data(0.5, 4, 100), midpoints(1, 30, 200)
    mass = softmax(t_loglik(RHO, df, u))
    options = {"priors": min_czado_priors(30), "method": "metropolis", "draws": 3000}
    posterior = sample_posterior(KEY, jv.StudentT(0.0, 4.0), u, **options)
    (rho, df), ess = posterior.parameters.T, np.minimum(posterior.ess, posterior.tail_ess)
    assert_follows(rho, ess[0], np.linspace(-1, 1, 401), mass.sum(1))
    assert_follows(df, ess[1], np.linspace(1, 30, 201), mass.sum(0))


@pytest.mark.slow
def test_jumps_between_none_one_and_two_parameters():
    u = t_data(0.1, 20, 100)
    evidence = [
        np.log(0.5),
        logsumexp(t_loglik(RHO, [1e7], u)[:, 0], b=RHO_MASS / 4),
        logsumexp(t_loglik(RHO, 1 / INVERSE_DF, u), b=np.outer(RHO_MASS, DF_MASS) / 4),
    ]
    edge, families = jv.VineStructure.dvine([0, 1]), ["gaussian", "student_t"]
    posterior = sample_families(KEY, edge, u, families=families, draws=4000)
    assert softmax(evidence).min() > 0.1
    np.testing.assert_allclose(posterior.probabilities[0], softmax(evidence), atol=0.02)
