"""Everything traceable gives the same under `jax_numpy_rank_promotion="raise"`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv

KEY = jax.random.key(0)
U = np.random.default_rng(0).uniform(0.1, 0.9, (4, 3, 2))
THREE = np.array([0.3, 0.5, 0.7])
PAIRS = [
    jv.Gaussian(THREE),
    jv.StudentT(THREE, 4.0),
    jv.Clayton(THREE),
    jv.Frank(THREE),
    jv.Joe(1 + THREE),
    jv.BB7(1 + THREE, 0.5),
    jv.Tawn(THREE, 0.8, 2.0),
]
VINE = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), [[jv.Frank(3.0), jv.Clayton(1.0)]])
JOINT = jv.JointDistribution(
    VINE, [jv.margins.Poisson(3.0), jv.margins.StudentT(0.0, 1.0, 5.0), jv.margins.Gamma(2.0, 1.0)]
)
OF_PAIRS = {
    "density": lambda pair: pair.log_prob(U),
    "cdf": lambda pair: pair.cdf(U),
    "inverse": lambda pair: pair.hinv1(U),
    "sample": lambda pair: pair.sample(KEY, 4),
    "tau": lambda pair: pair.tau(),
    "spearman": lambda pair: pair.spearman_rho(),
    "tails": lambda pair: pair.tail_dependence()[0],
    "lambda": lambda pair: jv.measures.lambda_function(pair, U[..., 0]),
}
SHAPES = {"sample": (4, 3, 2), "tau": (3,), "spearman": (3,), "tails": (3,)}
"""Those of the results that have no value for each of the points `U`."""
OF_JOINTS = {
    "density": lambda joint: joint.log_prob(np.array([[2.0, 0.3, 1.0], [0.0, -1.0, 3.0]])),
    "censored": lambda joint: joint.log_prob(np.full((2, 3), 2.0), censored={0: [1, -1]}),
    "bound": lambda joint: joint.margins[2].log_prob(THREE, censored=[1, 0, -1]),
    "cell": lambda joint: joint.copula.log_prob(np.full((2, 3), 0.5), censored={0: [1, 0]}),
    "box": lambda joint: joint.copula.probability({0: THREE}, {2: 0.5}),
    "sample": lambda joint: joint.sample(KEY, (2, 4)),
    "conditional": lambda joint: joint.sample_conditional(KEY, {0: 2.0, 2: THREE}, 4),
    "quantile": lambda joint: joint.conditional_quantile(1, U[:, :, 0], {0: 2.0, 2: THREE}),
    "exact": lambda joint: joint.copula.sample_conditional(KEY, {0: THREE}, 4),
    "particles": lambda joint: joint.copula.sample_conditional(KEY, {0: 0.2, 2: THREE}, 4),
    "range": lambda joint: joint.copula.sample_conditional(KEY, {}, 4, within={0: (0.1, THREE)}),
    "grid": lambda joint: joint.copula.conditional_cdf(1, U[:, :, 0], {0: 0.2, 2: THREE}),
    "rosenblatt": lambda joint: joint.copula.rosenblatt(np.full((2, 4, 3), 0.3)),
    "margins": lambda joint: jv.margins.StudentT(THREE, 1.0, 4.0).quantile(U[..., 0]),
    "value_at_risk": lambda joint: jv.risk.value_at_risk(joint.sample(KEY, 400), THREE).value,
    "cdf": lambda joint: joint.copula.cdf(np.full((2, 3), 0.5)),
}


def check(function, model, shape):
    """The value and its derivative are traced without promotion, and have this shape."""
    with jax.numpy_rank_promotion("raise"):
        value, tangent = jax.eval_shape(lambda model: jax.jvp(function, (model,), (model,)), model)
    assert value.shape == tangent.shape == shape


def test_that_check_finds_faults():
    with pytest.raises(ValueError, match="rank_promotion"):
        check(lambda pair: pair.rho * jax.numpy.ones((4, 3)), PAIRS[0], (4, 3))
    with pytest.raises(AssertionError):
        check(lambda pair: pair.rho, PAIRS[0], (4, 3))


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_PAIRS)
@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: type(pair).__name__)
def test_pairs_and_their_derivatives(pair, name):
    check(OF_PAIRS[name], pair, SHAPES.get(name, (4, 3)))


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_JOINTS)
def test_mixed_joint_distributions(name):
    function = OF_JOINTS[name]
    with jax.numpy_rank_promotion("raise"):
        found, traced = function(JOINT), jax.eval_shape(function, JOINT)
    assert traced.shape == found.shape
    assert_allclose(found, function(JOINT))


def test_the_integral_over_a_bound_that_is_conditioned_on():
    def function(joint):
        return joint.log_prob(np.full((2, 3), 2.0), censored={1: [1, -1]})

    with jax.numpy_rank_promotion("raise"):
        found = function(JOINT)
    assert_allclose(found, function(JOINT))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.eval_shape(function, JOINT)
