"""The probabilities of rectangles, in every corner of the square, and their derivatives."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxvine as jv
from jaxvine.data.cells import Cells
from tests.references.differences import central_difference

CUTS = [
    0,
    1e-13,
    1e-9,
    3e-9,
    0.02,
    0.3,
    0.3 + 1e-4,
    0.9,
    1 - 1e-5,
    1 - 3e-9,
    1 - 1e-9,
    1 - 1e-13,
    1,
]
SIDES = list(itertools.pairwise(CUTS))
BOXES = np.array(list(itertools.product(SIDES, repeat=2)))
CELLS = Cells(BOXES[..., 1], BOXES[..., 0], [True, True])

CDFS = {
    jv.Clayton: lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t),
    jv.Gumbel: lambda u, v, t: mp.exp(-(((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t))),
    jv.Frank: lambda u, v, t: -mp.log1p(mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t,
    jv.Joe: lambda u, v, t: 1 - (1 - (1 - (1 - u) ** t) * (1 - (1 - v) ** t)) ** (1 / t),
}


def as_vine(pair):
    return jv.VineCopula(jv.VineStructure.dvine([0, 1]), [[pair]])


def exact_log_density(pair, box):
    (a, b), (c, d) = ([mp.mpf(end) for end in side] for side in box)
    if pair.rotation == 180:
        a, b, c, d = 1 - b, 1 - a, 1 - d, 1 - c

    def cdf(u, v):
        return CDFS[type(pair)](u, v, mp.mpf(float(pair.theta))) if u * v else 0

    return float(mp.log((cdf(b, d) - cdf(a, d) - cdf(b, c) + cdf(a, c)) / ((b - a) * (d - c))))


@pytest.mark.parametrize(
    "pair",
    [
        jv.Clayton(0.4),
        jv.Clayton(6.0, rotation=180),
        jv.Gumbel(1.2),
        jv.Gumbel(8.0),
        jv.Frank(-12.0),
        jv.Joe(3.0),
    ],
    ids=repr,
)
def test_rectangles_keep_their_precision_in_every_corner(pair):
    with mp.workdps(250):
        expected = [exact_log_density(pair, box) for box in BOXES]
    assert_allclose(as_vine(pair).log_prob(CELLS), expected, atol=1e-8, rtol=1e-8)


def elliptical_log_density(rho, df, box):
    """By SciPy's adaptive quadrature over the logit of the narrower side."""
    (a, b), (c, d) = sorted(box.tolist(), key=lambda side: side[1] - side[0])

    def quantile(t):
        return -np.sign(t) * special.stdtrit(df, special.expit(-abs(t)))

    ends = [quantile(special.logit(p)) if 0 < p < 1 else special.logit(p) for p in (c, d)]

    def integrand(t):
        x = quantile(t)
        scale = np.sqrt((1 - rho**2) * (1 + x * x / df) / (1 + 1 / df))
        low, high = (np.array(ends) - rho * x) / scale
        low, high = (-high, -low) if low > 0 else (low, high)
        mass = special.stdtr(df + 1, high) - special.stdtr(df + 1, low)
        return mass * stats.logistic.pdf(t)

    limits = special.logit([a, b]).clip(-70, 70)
    mass = integrate.quad(integrand, *limits, epsabs=0, epsrel=1e-9, limit=200)[0]
    return np.log(mass / (b - a) / (d - c))


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "df"), [(0.5, np.inf), (-0.85, np.inf), (0.9, 2.5), (-0.1, 9.0)])
def test_elliptical_rectangles_agree_with_quadrature(rho, df):
    pair = jv.Gaussian(rho) if df == np.inf else jv.StudentT(rho, df)
    expected = [elliptical_log_density(rho, df, box) for box in BOXES]
    assert_allclose(as_vine(pair).log_prob(CELLS), expected, atol=1e-7, rtol=1e-8)


def test_conditionals_keep_the_probabilities_of_remote_cells():
    """Summing a vine over its last variable must give back the pair of the other two."""
    first = jv.Gumbel(2.5)
    pairs = [[first, jv.Joe(2.0, rotation=90)], [jv.Clayton(1.0)]]
    vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), pairs)
    boxes = np.array(list(itertools.product(SIDES, repeat=3)))
    log_density = vine.log_prob(Cells(boxes[..., 1], boxes[..., 0], [True] * 3))
    summed = special.logsumexp(log_density.reshape(len(BOXES), -1), 1, np.diff(CUTS))
    assert_allclose(summed, as_vine(first).log_prob(CELLS), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair", [jv.StudentT(-0.6, 4.0), jv.Tawn(0.4, 0.9, 3.0, rotation=90)], ids=repr
)
def test_host_and_traced_derivatives_agree_with_differences(pair, both_paths):
    vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), [[pair, pair], [pair]])
    rows = np.random.default_rng(0).integers(len(SIDES), size=(40, 3))
    lower, upper = np.moveaxis(np.array(SIDES)[rows], -1, 0)
    upper[::2, 1] = lower[::2, 1] = 0.4  # as in a column with dry days, some rows are points
    cells = Cells(upper, lower, [True] * 3)

    def loglik(flat):
        return vine.with_parameters(flat).log_prob(cells).sum()

    traced = jax.jit(jax.value_and_grad(loglik))
    value, gradient = traced(vine.parameters)
    assert_allclose(value, loglik(vine.parameters), rtol=1e-11)
    assert_allclose(gradient, central_difference(loglik, vine.parameters, 1e-4), 1e-5, 1e-4)
    numeric = central_difference(lambda flat: traced(flat)[1], vine.parameters, 1e-4)
    assert_allclose(vine.hessian(cells), numeric, rtol=1e-4, atol=1e-4)
