import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxvine import margins
from jaxvine.margins.from_numpyro import as_margin

P = np.array([1e-6, 1e-3, 0.02, 0.3, 0.55, 0.8, 0.99, 0.9999])


@pytest.mark.parametrize(
    ("theirs", "peer"),
    [
        (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (lambda: dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
        (lambda: dist.Uniform(-1.0, 2.0), stats.uniform(-1, 3)),
        (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (lambda: dist.DiscreteUniform(2, 8), stats.randint(2, 9)),
        (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (lambda: dist.NegativeBinomialProbs(3.0, 0.7), stats.nbinom(3, 0.3)),
    ],
    ids=lambda value: value.dist.name if hasattr(value, "dist") else "",
)
def test_numpyro_distributions_match_scipy(theirs, peer):
    margin, x = as_margin(theirs(), "margin"), peer.ppf(P)
    assert_allclose(margin.quantile(P), x, rtol=1e-8)
    assert_allclose(margin.cdf(x), peer.cdf(x), rtol=1e-8)
    assert_allclose(margin.log_prob(x), (peer.logpmf if margin.discrete else peer.logpdf)(x))


def test_a_distribution_without_a_cdf_is_refused():
    with pytest.raises(TypeError, match="VonMises has no cdf"):
        margins.NumPyroMargin(dist.VonMises(0.0, 1.0))
    with pytest.raises(TypeError, match="univariate"):
        margins.NumPyroMargin(dist.Dirichlet(np.ones(3)))
