"""Margins of extremes and lifetimes, and those whose support moves with their parameters."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvine as jv
from jaxvine import margins
from jaxvine.margins import GeneralizedExtremeValue, GeneralizedPareto, Uniform
from tests.margins.cases import CLOSED, CONTINUOUS, draws

P = np.array([1e-12, 1e-5, 0.02, 0.3, 0.5, 0.8, 0.999, 1 - 1e-7])
CASES = CONTINUOUS | CLOSED


@pytest.mark.parametrize("name", CLOSED)
def test_margins_that_include_their_lower_end_match_scipy(name):
    margin, peer = CLOSED[name]
    lower, upper = peer.support()
    x = np.r_[lower - 1, lower, peer.ppf(P), upper, upper + 1]
    assert_allclose(margin.log_prob(x), peer.logpdf(x), rtol=1e-10, atol=1e-11)
    assert_allclose(margin.cdf(x), peer.cdf(x), rtol=1e-10)
    assert_allclose(margin.quantile(np.r_[0, P, 1]), x[1:-1], rtol=1e-9)


def reduced(z, shape):
    return mpmath.log1p(shape * z) / shape if shape else z


def gev_formulas(x, loc, scale, shape):
    y = reduced((x - loc) / scale, shape)
    hazard = mpmath.exp(-y)
    return -(1 + shape) * y - hazard - mpmath.log(scale), -mpmath.log(mpmath.expm1(hazard))


def pareto_formulas(x, scale, shape):
    hazard = reduced(x / scale, shape)
    return -(1 + shape) * hazard - mpmath.log(scale), mpmath.log(mpmath.expm1(hazard))


def weibull_formulas(x, scale, shape):
    hazard = (x / scale) ** shape
    return mpmath.log(shape * hazard / x) - hazard, mpmath.log(mpmath.expm1(hazard))


EXACT = [
    *((GeneralizedExtremeValue(1.0, 2.0, s), gev_formulas) for s in (-0.1, -1e-9, 0, 0.006, 0.4)),
    *((GeneralizedPareto(2.0, s), pareto_formulas) for s in (-0.1, 0, 1e-9, 0.006, 1.5)),
    (margins.Weibull(2.0, 0.7), weibull_formulas),
]


def label(case):
    return getattr(case, "__name__", repr(case))


@pytest.mark.parametrize(("margin", "formulas"), EXACT, ids=label)
def test_two_derivatives_match_mpmath_through_a_shape_of_zero(margin, formulas):
    x, point = np.asarray(margin.quantile([0.01, 0.6, 0.97])), margin.parameters.tolist()
    units = np.eye(len(point), dtype=int)
    for k, formula in enumerate(("_log_prob", "_upper_logit")):

        def exact(orders, k=k):
            with mpmath.workdps(30):
                functions = (lambda *p, v=v: formulas(mpmath.mpf(v), *p)[k] for v in x)
                return [float(mpmath.diff(f, point, orders.tolist())) for f in functions]

        found = margin.formula_at(formula, x, mode="jet")
        assert_allclose(found.gradient, [exact(i) for i in units], rtol=1e-10, atol=1e-12)
        second = [[exact(i + j) for j in units] for i in units]
        assert_allclose(found.hessian, second, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("margin", "formulas"), EXACT, ids=label)
def test_both_tails_keep_their_relative_precision(margin, formulas):
    logits = np.array([-300.0, -40.0, 0.0, 40.0, 300.0 if margin.shape > -0.1 else 60.0])
    x = margin.formula_at("_quantile", logits)
    with mpmath.workdps(50):
        exact = np.array([formulas(mpmath.mpf(v), *margin.parameters.tolist()) for v in x], float)
    assert_allclose(exact[:, 1], logits, rtol=1e-11, atol=1e-14)
    assert_allclose(margin.formula_at("_upper_logit", x), exact[:, 1], rtol=1e-11, atol=1e-14)
    assert_allclose(margin.log_prob(x), exact[:, 0], rtol=1e-11)


@pytest.mark.parametrize(
    ("name", "case", "held", "order"),
    [
        ("gev", "gev", {}, lambda c, loc, scale: [loc, scale, -c]),
        ("gev", "bounded_gev", {}, lambda c, loc, scale: [loc, scale, -c]),
        ("generalized_pareto", "bounded_pareto", {"floc": 0}, lambda c, _, scale: [scale, c]),
        ("generalized_pareto", "generalized_pareto", {"floc": 0}, lambda c, _, s: [s / c, 1 / c]),
        ("weibull", "weibull", {"floc": 0}, lambda c, _, scale: [scale, c]),
        ("exponential", "exponential", {"floc": 0}, lambda _, scale: [1 / scale]),
        ("logistic", "logistic", {}, lambda *both: both),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_estimates_match_scipy(name, case, held, order):
    peer = CASES[case][1]
    x = draws(peer)
    theirs, result = peer.dist.fit(x, **held), margins.fit(name, x)
    assert result.converged
    assert_allclose(result.model.parameters, order(*theirs), rtol=2e-4)
    assert -1e-9 < result.loglik - peer.dist.logpdf(x, *theirs).sum() < 1e-4


@pytest.mark.parametrize("name", ["gev", "generalized_pareto", "weibull", "exponential", "uniform"])
@pytest.mark.parametrize("unit", [1e-100, 1e9])
def test_estimates_do_not_depend_on_units(name, unit):
    x = draws(CASES[name][1], 200)
    plain, scaled = (margins.fit(name, y).model for y in (x, unit * x))
    assert_allclose(scaled.quantile(P[2:-1]), unit * plain.quantile(P[2:-1]), rtol=1e-6)


def test_a_threshold_is_kept_and_may_be_met():
    excess = np.r_[0.0, draws(CLOSED["generalized_pareto"][1], 300)]
    plain = margins.fit("generalized_pareto", excess)
    named = margins.fit("generalized_pareto", excess + 50, loc=50)
    given = jv.fit(GeneralizedPareto(1.0, -0.5, loc=50.0), excess + 50)
    for result in (named, given):
        assert result.model.loc == 50 and result.n_parameters == 2
        assert_allclose(result.model.parameters, plain.model.parameters, rtol=1e-6)
    assert_allclose(margins.fit("exponential", excess).model.rate, 1 / excess.mean())


@pytest.mark.parametrize("shape", [0.0, -0.6, 1.5])
def test_a_frozen_shape_finds_a_start_that_holds_the_data(shape):
    x = draws(CONTINUOUS["gumbel"][1], 200)
    result = jv.fit(GeneralizedExtremeValue(0.0, 1.0, shape), x, frozen=["shape"])
    loc, scale, _ = result.model.parameters
    theirs = stats.genextreme.fit(x, fc=-shape, loc=loc, scale=1.2 * scale)
    assert result.converged and result.model.shape == shape
    assert -1e-9 < result.loglik - stats.genextreme.logpdf(x, *theirs).sum() < 1e-3


@pytest.mark.parametrize("name", ["gev", "generalized_pareto"])
def test_a_likelihood_without_a_maximum_ends_on_the_bound_and_says_so(name):
    result = margins.fit(name, draws(stats.beta(3, 0.5), 200))
    assert result.converged and result.on_bound[-1] and np.isfinite(result.loglik)
    assert any("has no maximum" in note for note in result.notes)


def test_the_ends_of_a_uniform_are_unbiased_and_leave_room_for_the_extremes():
    samples = np.random.default_rng(0).uniform(-3, 1, (200, 9))
    fits = [margins.fit("uniform", x) for x in samples]
    ends = np.array([[fit.model.lower, fit.model.upper] for fit in fits])
    assert_allclose(ends.mean(0), [-3, 1], atol=0.09)  # the extremes are 0.4 off
    assert_allclose(fits[0].model.cdf(np.sort(samples[0])[[0, -1]]), [0.1, 0.9])
    assert fits[0].converged and fits[0].n_parameters == 2 and not fits[0].std_errors().size
    stated = margins.fit("uniform", samples[0], bounds=(-4, 2)).model
    assert (stated.lower, stated.upper) == (-4, 2)


@pytest.mark.parametrize("method", ["ranks", "ifm", "mle"])
def test_joint_fits_with_moving_supports(method):
    parts = [Uniform(-1.0, 2.0), CONTINUOUS["bounded_gev"][0], CLOSED["bounded_pareto"][0]]
    vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), [[jv.Gaussian(0.6)] * 2])
    truth = jv.JointDistribution(vine, parts)
    x = np.asarray(truth.sample(jax.random.key(0), 500))
    result = jv.fit(truth, x, method=method)
    assert result.converged and np.isfinite(result.model.log_prob(x)).all()
    assert (abs(result.model.parameters - truth.parameters) < 3 * result.std_errors()).all()
    assert (result.std_errors()[-2:] < 0.04).all()


@pytest.mark.parametrize("name", ["gev", "bounded_pareto", "weibull", "exponential", "uniform"])
def test_rounded_and_inflated(name):
    margin, peer = CASES[name]
    x, grid = draws(peer, 2000), np.arange(1.0, 12.0)
    rounded = margins.fit(margins.Rounded(margin), x.round())
    assert rounded.converged
    assert_allclose(rounded.model.cdf(grid), peer.cdf(grid + 0.5), atol=0.03)
    dry = np.where(np.arange(2000) % 4, x, 0.0)
    inflated = margins.fit(margins.Inflated(margin, [0.0], [0.5]), dry)
    assert inflated.converged
    assert_allclose(inflated.model.cdf(grid), 0.25 + 0.75 * peer.cdf(grid), atol=0.03)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    "margin",
    [
        GeneralizedExtremeValue(100.1, 0.7, -0.9),
        GeneralizedExtremeValue(np.linspace(99, 101, 4), 0.7, np.array([-0.9, 0, 3, -0.8])),
        GeneralizedPareto(0.7, -0.9, loc=100.1),
        Uniform(0.1, np.array([0.7, 0.3, 1.1, 5.3])),
    ],
    ids=["gev", "batch", "pareto", "uniform"],
)
def test_single_precision_quantiles_stay_inside_the_support(margin, traced):
    def log_prob(p):
        return margin.log_prob(margin.quantile(p))

    p = np.array([1e-30, 1e-6, 1 - 1e-6, 1 - 1e-7], np.float32)[:, None]
    with jax.enable_x64(False):
        found = (jax.jit(log_prob) if traced else log_prob)(p)
    assert found.dtype == np.float32 and np.isfinite(found).all()


@pytest.mark.parametrize("shape", [-0.5, 0.0, 0.5])
def test_points_outside_the_support_leave_gradients_finite(shape):
    def total(flat):
        margin = GeneralizedExtremeValue(*flat)
        levels = margin.quantile(np.array([0.5, 0.99]))
        return margin.cdf(np.array([-50.0, 0.3, 50.0])).sum() + levels.sum()

    def peer(flat):
        twin = stats.genextreme(-flat[2], *flat[:2])
        return twin.cdf([-50.0, 0.3, 50.0]).sum() + twin.ppf([0.5, 0.99]).sum()

    flat = np.array([0.0, 1.0, shape])
    expected = [(peer(flat + step) - peer(flat - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(jax.grad(total)(flat), expected, rtol=1e-6)


def test_constants_broadcast_like_parameters():
    margin = GeneralizedPareto(1.0, 0.2, loc=np.array([0.0, 10.0]))
    assert margin.sample(jax.random.key(0), 3).shape == (3, 2)
    assert_array_equal(margin.quantile(0.0), [0, 10])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Uniform(1.0, 1.0), "lower must be less than upper"),
        (lambda: margins.fit("uniform", [1, 2, 3], censored=[False, False, True]), "hide the ends"),
        (lambda: Uniform(0.0, np.inf), "upper must lie in"),
        (lambda: GeneralizedPareto(1.0, 0.1, loc=np.nan), "loc must lie in"),
        (lambda: margins.fit("weibull", [0, 1, 2]), "Weibull needs positive values, but x has 0"),
        (lambda: margins.fit("exponential", [-1, 1, 2]), "at least 0, but x has -1"),
        (lambda: margins.fit("generalized_pareto", [1, 3], loc=2), "loc=2, but x has 1"),
        (lambda: margins.fit("generalized_pareto", [1, 3], loc=[0, 1]), "one finite number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
