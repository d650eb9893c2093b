"""A pair's conditional draws, cdf and quantiles are its h-functions and their inverses."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv

pytestmark = [
    pytest.mark.parametrize(
        "pair",
        [
            *(jv.Tawn(0.4, 0.85, 2.5, rotation=rotation) for rotation in (0, 90, 180, 270)),
            jv.Clayton(1.8, rotation=90),
            jv.Clayton(np.array([0.5, 2.0, 6.0]), rotation=270),
        ],
        ids=repr,
    ),
    pytest.mark.parametrize("free", [0, 1]),
]

KEY = jax.random.key(0)
KNOWN = np.array([0.05, 0.4, 0.9])


def conditional(pair, free, value, *, known=KNOWN, inverse=False):
    """The h-function of the `free` variable, or its inverse."""
    points = np.stack(np.broadcast_arrays(*((known, value) if free else (value, known))), -1)
    methods = (pair.hinv2, pair.hinv1) if inverse else (pair.hfunc2, pair.hfunc1)
    return np.asarray(methods[free](points))


def assert_uniform(levels):
    assert stats.kstest(levels, "uniform", axis=0).pvalue.min() > 1e-3


@pytest.mark.parametrize("known", [KNOWN, 0.3], ids=["several", "one"])
def test_cdf_and_quantile_are_the_h_function_and_its_inverse(pair, free, known):
    values, given = np.array([0, 1e-9, 0.3, 0.8, 1])[:, None], {1 - free: known}
    expected = conditional(pair, free, values, known=known)
    assert_allclose(pair.conditional_cdf(free, values, given), expected, rtol=1e-10)
    expected = conditional(pair, free, values, known=known, inverse=True)
    assert_allclose(pair.conditional_quantile(free, values, given), expected, rtol=1e-10)


@pytest.mark.parametrize("known", [KNOWN, 0.3], ids=["several", "one"])
def test_the_h_function_of_conditional_draws_is_uniform(pair, free, known):
    draws = np.asarray(pair.sample_conditional(KEY, {1 - free: known}, 2000))
    assert draws.shape == (2000, *np.broadcast_shapes(np.shape(known), pair.batch_shape), 2)
    assert (draws[..., 1 - free] == known).all()
    assert_uniform(conditional(pair, free, draws[..., free], known=known))


def test_a_range_truncates_the_h_function(pair, free):
    given, within = {1 - free: KNOWN}, {free: (0.2, 0.7)}
    low, middle, high = (conditional(pair, free, value) for value in (0.2, 0.5, 0.7))
    draws = np.asarray(pair.sample_conditional(KEY, given, 2000, within=within))
    assert_uniform((conditional(pair, free, draws[..., free]) - low) / (high - low))
    level = (middle - low) / (high - low)
    assert_allclose(pair.conditional_cdf(free, 0.5, given, within=within), level, rtol=1e-6)
    assert_allclose(pair.conditional_quantile(free, level, given, within=within), 0.5, rtol=1e-6)


def test_given_a_range_the_cdf_is_a_ratio_of_rectangles(pair, free):
    boxes = pair.probability({1 - free: 0.2}, {1 - free: 0.7, free: 0.4})
    members = np.atleast_2d(pair.parameters)
    for theta, box in zip(members, np.atleast_1d(boxes), strict=True):
        member, within = pair.with_parameters(theta), {1 - free: (0.2, 0.7)}
        assert_allclose(member.conditional_cdf(free, 0.4, {}, within=within), box / 0.5, rtol=1e-6)
