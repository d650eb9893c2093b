"""Censored values in ranks, margins, copulas and posteriors, against SciPy and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import integrate, optimize, stats
from scipy.special import ndtr, ndtri

import jaxvine as jv
from jaxvine import margins
from jaxvine.data.product_limit import as_bounds, product_limit
from jaxvine.fitting.imputation.copula import CopulaEM
from jaxvine.fitting.inference import Inference
from jaxvine.fitting.result import inference_of
from tests.references.differences import central_difference

MATRIX = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
STRONG = np.array([[1, 0.8, 0.7], [0.8, 1, 0.8], [0.7, 0.8, 1]])


def hidden(x, low, high):
    """What is seen of values between limits, and the flags."""
    return np.clip(x, low, high), (x > high).astype(int) - (x < low)


def for_scipy(x, sides):
    return stats.CensoredData(x[sides == 0], left=x[sides < 0], right=x[sides > 0])


def claims(rows=1000, seed=0):
    """Losses that are cut off at their policies' limits, and their expenses."""
    own = [margins.GeneralizedPareto(12.0, 0.8), margins.GeneralizedPareto(7.0, 0.45)]
    x = np.asarray(jv.JointDistribution(jv.Gumbel(1.5), own).sample(jax.random.key(seed), rows))
    loss, sides = hidden(x[:, 0], 0, np.random.default_rng(seed).choice([20, 50, 1e9], rows))
    return pd.DataFrame({"loss": loss, "alae": x[:, 1], "censored": sides > 0})


def frees_valdez(flat, table):
    """The likelihood of Frees and Valdez (1998), written out."""
    (first, shape, second, other, theta), is_bound = flat, table.censored.to_numpy(bool)
    loss, alae = stats.genpareto(shape, scale=first), stats.genpareto(other, scale=second)
    x, y = -loss.logcdf(table.loss), -alae.logcdf(table.alae)
    a = (x**theta + y**theta) ** (1 / theta)
    given_alae = np.exp(y - a) * (y / a) ** (theta - 1)
    density = np.exp(x + y - a) * (x * y / a**2) ** (theta - 1) * (1 + (theta - 1) / a)
    terms = np.where(is_bound, np.log1p(-given_alae), np.log(density) + loss.logpdf(table.loss))
    return terms + alae.logpdf(table.alae)


def fit_claims(table, method="mle"):
    options = {"margins": "generalized_pareto", "copula": jv.Gumbel(1.2), "method": method}
    return jv.fit_joint(table[["loss", "alae"]], censored={"loss": table.censored}, **options)


def test_losses_at_their_limits():
    table = claims()
    result = fit_claims(table)
    flat = np.asarray(result.model.parameters)

    def gradient(x):
        return central_difference(lambda own: frees_valdez(own, table).sum(), x)

    np.testing.assert_allclose(gradient(flat), 0, atol=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(-central_difference(gradient, flat))))
    np.testing.assert_allclose(result.std_errors(), errors, rtol=1e-3)
    flags = {"loss": table.censored}

    def rows(model):
        return model.log_prob(table, censored=flags)

    for function in rows, jax.jit(rows):
        np.testing.assert_allclose(function(result.model), frees_valdez(flat, table), rtol=1e-9)
    shuffled = table.sample(frac=1, random_state=0)  # a series of flags follows its index
    assert result.model.log_prob(shuffled, censored=flags).sum() == pytest.approx(result.loglik)
    assert jv.fit(result.model, table, censored=flags).loglik == pytest.approx(result.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ranks", "ifm"])
def test_two_stage_errors_match_the_bootstrap(method):
    result = fit_claims(claims(), method)
    assert abs(result.model.parameters[-1] - 1.5) < 2 * result.std_errors()[-1]
    np.testing.assert_allclose(result.std_errors(), result.std_errors("bootstrap"), rtol=0.17)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0, 1, 8]))
def test_ranks_follow_kaplan_and_meier(seed, decimals):
    generator = np.random.default_rng(seed)
    x, sides = hidden(*generator.exponential([[3], [0], [5]], (3, 60)).round(decimals))
    cells = jv.pseudo_observations(x[:, None], censored={0: sides})
    cdf = stats.ecdf(for_scipy(x, sides)).cdf.evaluate
    np.testing.assert_allclose(cells.lower[sides > 0, 0], cdf(x[sides > 0]), atol=1e-9)
    middles = (cdf(x) + cdf(np.nextafter(x, -1))) / 2
    np.testing.assert_allclose(cells.upper[:, 0], np.where(sides, 1, (60 * middles + 0.5) / 61))
    mirrored = jv.pseudo_observations(-x[:, None], censored={0: -sides})
    np.testing.assert_allclose(1 - mirrored.upper, cells.lower, atol=1e-9)


def test_bounds_on_both_sides_are_self_consistent_and_respond_as_stated():
    generator = np.random.default_rng(0)
    x, sides = hidden(*generator.normal([[0], [-1.2], [1.2]], [[1], [0.3], [0.3]], (3, 80)))
    weights = generator.uniform(0.5, 2, 80)
    found = product_limit(x, weights, sides)
    steps = np.arange(len(found.levels))
    shares = np.diff(found.cdf) * ((found.low[:, None] <= steps) & (steps < found.high[:, None]))
    expected = weights @ (shares / shares.sum(1, keepdims=True)) / weights.sum()
    np.testing.assert_allclose(np.diff(found.cdf), expected, atol=1e-10)
    slopes = central_difference(lambda w: product_limit(x, w, sides).cdf[20], weights)
    np.testing.assert_allclose(found.influence(np.ones((1, 1)), [20])[0], slopes, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "twin", "held"),
    [
        ("normal", stats.norm(2, 1), {}),
        ("weibull", stats.weibull_min(1.5, scale=2), {"floc": 0}),
        ("gamma", stats.gamma(2.0), {"floc": 0}),
        ("log_normal", stats.lognorm(0.8, scale=2), {"floc": 0}),
        ("gev", stats.genextreme(-0.2, 1.5), {}),
    ],
)
def test_margins_agree_with_scipy(family, twin, held):
    generator = np.random.default_rng(0)
    x, sides = hidden(twin.rvs(400, generator), 0.8, generator.uniform(2, 5, 400))
    ours, theirs = (
        margins.fit(family, x, censored=sides),
        twin.dist.fit(for_scipy(x, sides), **held),
    )
    fitted = twin.dist(*theirs)
    terms = np.choose(sides + 1, [fitted.logcdf(x), fitted.logpdf(x), fitted.logsf(x)])
    assert terms.sum() - 1e-8 < ours.loglik < terms.sum() + 1e-4
    np.testing.assert_allclose(ours.model.log_prob(x, censored=sides), terms, atol=2e-3)
    assert jv.fit(ours.model, x, censored={0: sides}).loglik == pytest.approx(ours.loglik)


def test_a_bound_on_a_count_includes_it():
    x, sides = hidden(np.random.default_rng(0).poisson(3, 500), -1, 4.5)
    x = np.ceil(x)

    def loglik(rate):
        return np.where(sides, stats.poisson.logsf(4, rate), stats.poisson.logpmf(x, rate)).sum()

    best = optimize.minimize_scalar(lambda rate: -loglik(rate), bounds=(1, 5))
    for result in (
        margins.fit("poisson", x, censored=sides),
        margins.select(x, discrete=True, censored=sides),
    ):
        assert result.model.rate == pytest.approx(best.x, abs=1e-4)
        assert result.loglik == pytest.approx(-best.fun)


def test_a_detection_limit_is_neither_an_atom_nor_a_bound():
    x, sides = hidden(np.random.default_rng(0).normal(0.5, 1, 1000), 0, np.inf)
    chosen = margins.select(x, censored=sides).model
    assert not chosen.has_atoms
    assert chosen.quantile(0.1) == pytest.approx(0.5 + ndtri(0.1), abs=0.12)
    with pytest.raises(ValueError, match=r"of x lies below .* Use a parametric margin"):
        margins.fit("kernel", x, censored=sides)


def test_a_nonparametric_margin_follows_the_product_limit_estimate():
    generator = np.random.default_rng(0)
    x, sides = hidden(generator.gamma(3, size=2000), 0, generator.exponential(8, 2000))
    points = np.array([1.0, 3.0, 6.0])
    expected = stats.ecdf(for_scipy(x, sides)).cdf.evaluate(points)
    for family in "kernel", "empirical":
        found = margins.fit(family, x, censored=sides).model.cdf(points)
        np.testing.assert_allclose(found, expected, atol=0.015)


def gaussian_rows(rows=400):
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), MATRIX, rows)
    z[:, 0], sides = hidden(z[:, 0], -1.0, 0.7)
    slopes = np.linalg.solve(MATRIX[1:, 1:], MATRIX[1:, 0])
    given_rest = stats.norm(z[:, 1:] @ slopes, np.sqrt(1 - slopes @ MATRIX[1:, 0]))
    own = [
        function(z[:, 0]) for function in (given_rest.logcdf, given_rest.logpdf, given_rest.logsf)
    ]
    rest = stats.multivariate_normal(cov=MATRIX[1:, 1:]).logpdf(z[:, 1:])
    return z, sides, np.choose(sides + 1, own) + rest


def gaussian_vine(order, matrix=MATRIX):
    return jv.VineCopula.from_correlation(matrix, structure=jv.VineStructure.dvine(order))


def with_normal_margins(vine):
    return jv.JointDistribution(vine, [margins.Normal(0.0, 1.0)] * vine.dim)


@pytest.mark.parametrize(("order", "tolerance"), [([0, 1, 2], 1e-9), ([1, 0, 2], 5e-3)])
def test_the_density_is_integrated_over_a_bound(order, tolerance):
    (z, sides, expected), vine = gaussian_rows(), gaussian_vine(order)
    model = with_normal_margins(vine)
    for missing in "raise", "marginalize":
        found = model.log_prob(z, censored={0: sides}, missing=missing)
        np.testing.assert_allclose(found, expected, atol=tolerance)
        np.testing.assert_allclose(found[sides == 0], expected[sides == 0], atol=1e-9)
    own = model.margins[0].log_prob(z[:, 0], censored=sides) + stats.norm.logpdf(z[:, 1:]).sum(1)
    np.testing.assert_allclose(vine.log_prob(ndtr(z), censored={0: sides}) + own, found, atol=1e-6)


def test_an_integral_over_a_bound_cannot_be_traced():
    (z, sides, _), vine = gaussian_rows(20), gaussian_vine([1, 0, 2])
    for model, x in (vine, ndtr(z)), (with_normal_margins(vine), z):
        with pytest.raises(TypeError, match="censored variable on which the vine is conditional"):
            jax.jit(lambda own, x=x: own.log_prob(x, censored={0: sides}))(model)
    with pytest.raises(TypeError, match="censored variable on which the vine is conditional"):
        jax.jit(vine.log_prob)(jv.pseudo_observations(z, censored={0: sides}))


def test_a_truncated_vine_is_conditional_on_its_inner_variables():
    vine, z = gaussian_vine([0, 1, 2]).truncate(1), np.array([[-1.5, 0.2, -1.0]])
    density = stats.multivariate_normal(cov=MATRIX).pdf  # a Markov chain, as 0.3 = 0.6 * 0.5
    expected = integrate.quad(lambda middle: density([-1.5, middle, -1.0]), 0.2, 10)[0]
    found = with_normal_margins(vine).log_prob(z, censored={1: [1]})
    assert found[0] == pytest.approx(np.log(expected), abs=3e-3)


def test_three_bounds_in_a_row_give_the_probability_of_their_orthant():
    model, z = with_normal_margins(gaussian_vine([0, 1, 2])), np.array([[0.5, -0.3, 2.0]])
    signs = np.array([-1, 1, -1])
    orthant = stats.multivariate_normal(cov=MATRIX * np.outer(signs, signs), seed=0)
    found = model.log_prob(z, censored={0: [1], 1: [-1], 2: [1]})
    assert found[0] == pytest.approx(orthant.logcdf(signs * z[0]), abs=0.01)


def test_a_gap_is_drawn_given_a_bound_that_is_conditioned_on():
    model, x = with_normal_margins(gaussian_vine([0, 1, 2], STRONG)), [[-1.5, 0.0, np.nan]]
    draws = model.impute(jax.random.key(0), x, 4000, censored={1: [1]})[:, 0]
    middle = stats.truncnorm(1.2 / 0.6, np.inf, -1.2, 0.6).mean()
    expected = np.linalg.solve(STRONG[:2, :2], STRONG[2, :2]) @ [-1.5, middle]
    assert draws[:, 2].mean() == pytest.approx(expected, abs=0.03) and not draws[:, 1].any()


def half_censored(rows, columns=(1,)):
    """Draws with the correlations `STRONG`, in which these columns are cut off at their median."""
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), STRONG, rows)
    flags = {j: z[:, j] > 0 for j in columns}
    z[:, columns] = z[:, columns].clip(max=0)
    return z, flags


def middle_censored_terms(flat, z, flags):
    """Each row's log-likelihood under normal margins and a Gaussian D-vine, in closed form."""
    (means, scales), (first, second, partial) = flat[:6].reshape(3, 2).T, flat[6:]
    outer = first * second + partial * np.sqrt((1 - first**2) * (1 - second**2))
    z, ends = (z - means) / scales, np.array([[1, outer], [outer, 1]])
    slopes = np.linalg.solve(ends, [first, second])
    middle = stats.norm(z[:, ::2] @ slopes, np.sqrt(1 - slopes @ [first, second]))
    own = np.where(flags, middle.logsf(z[:, 1]), middle.logpdf(z[:, 1]) - np.log(scales[1]))
    return own + stats.multivariate_normal(cov=ends).logpdf(z[:, ::2]) - np.log(scales[::2]).sum()


@pytest.mark.parametrize("method", ["mle", "ifm", "ranks"])
def test_a_fit_integrates_over_a_censored_variable_that_is_conditioned_on(method):
    (z, flags), model = half_censored(1000), with_normal_margins(gaussian_vine([0, 1, 2], STRONG))

    def loglik(flat):
        return middle_censored_terms(flat, z, flags[1]).sum()

    best = optimize.minimize(
        lambda flat: -loglik(flat),
        model.parameters,
        method="SLSQP",
        bounds=[(-1, 1), (0.5, 2)] * 3 + [(0.5, 0.9)] * 2 + [(-0.5, 0.5)],
    ).x
    hessian = central_difference(lambda flat: central_difference(loglik, flat), best)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    result = jv.fit(model, z, method=method, censored=flags)
    own = slice(None) if method == "mle" else slice(6, None)  # margins alone are less efficient
    assert result.converged and np.all(abs(result.model.parameters - best)[own] < 0.6 * errors[own])
    np.testing.assert_allclose(result.std_errors()[own], errors[own], rtol=0.12)
    assert result.loglik == pytest.approx(loglik(np.asarray(result.model.parameters)), abs=0.2)
    assert "censored values by stochastic EM" in str(result.summary())


@pytest.mark.parametrize("stepwise", [False, True])
def test_equations_from_draws_are_those_of_cells_where_both_apply(stepwise):
    z, sides, _ = gaussian_rows(1500)
    u, method = jv.pseudo_observations(z, censored={0: sides}), "sequential" if stepwise else "mle"
    weights = np.random.default_rng(1).uniform(0.5, 2, len(z))
    exact = inference_of(jv.fit(gaussian_vine([0, 1, 2]), u, method=method, weights=weights))
    drawn = Inference(
        CopulaEM.around(exact.estimator, None, exact.data), exact.estimate, exact.data
    )
    for kind in "sandwich", "ranks":
        found, expected = (own.covariance(kind, 0, 0).matrix.diagonal() for own in (drawn, exact))
        np.testing.assert_allclose(found, expected, rtol=0.08)


@pytest.mark.parametrize("structure", ["rvine", "cvine", "dvine"])
@pytest.mark.parametrize("columns", [(1,), (1, 2)])
def test_selection_keeps_one_or_two_censored_variables_unconditioned(structure, columns):
    chain = 0.8 ** abs(np.subtract.outer(range(5), range(5)))
    z = np.random.default_rng(0).multivariate_normal(np.zeros(5), chain, 200)
    flags = {j: z[:, j] > 0.5 for j in columns}
    z[:, columns] = z[:, columns].clip(max=0.5)
    u = jv.pseudo_observations(z, censored=flags)
    result = jv.select(u, families=["gaussian"], structure=structure)
    assert not any(set(columns) & set(edge.conditioning_set) for edge in result.model.edges)
    assert result.loglik == pytest.approx(result.model.log_prob(u).sum())


@pytest.mark.parametrize(("rows", "columns"), [(5000, (1,)), (600, (0, 1, 2))])
def test_censoring_does_not_bias_the_selected_correlations(rows, columns):
    z, flags = half_censored(rows, columns)
    model = jv.fit_joint(z, margins="normal", families=["gaussian"], censored=flags).model
    found = np.corrcoef(ndtri(model.copula.sample(jax.random.key(0), 2**14, quasi=True)).T)
    np.testing.assert_allclose(found, STRONG, atol=1.3 / np.sqrt(rows))


def test_a_search_from_a_given_structure_keeps_a_censored_variable_unconditioned():
    z, flags = half_censored(300)
    u, start = jv.pseudo_observations(z, censored=flags), jv.VineStructure.dvine([1, 0, 2])
    result = jv.search(jax.random.key(0), u, structure=start, families=["gaussian"])
    assert "of all 2 vine(s)" in result.notes[-1] and 1 in result.model.edges[-1].conditioned


def test_gaps_beside_a_censored_variable_that_is_conditioned_on():
    (z, flags), vine = half_censored(1500), gaussian_vine([0, 1, 2], STRONG)
    z[np.random.default_rng(1).normal(1, 1, len(z)) < z[:, 0], 2] = np.nan
    result = jv.fit(vine, jv.pseudo_observations(z, censored=flags), missing="impute")
    assert np.all(abs(result.model.parameters - vine.parameters) < 2.5 * result.std_errors())
    assert result.std_errors().max() < 0.045


def test_a_censored_count_that_is_conditioned_on_keeps_its_steps():
    poisson = margins.Poisson(3.0)
    model = jv.JointDistribution(
        gaussian_vine([0, 1, 2], STRONG), [margins.Normal(0, 1), poisson, margins.Normal(0, 1)]
    )
    rows = np.column_stack([np.full(20, -0.5), np.arange(3, 23), np.full(20, 0.3)])
    found = model.log_prob(rows[:1], censored={1: [1]})
    assert found[0] == pytest.approx(np.logaddexp.reduce(model.log_prob(rows)), abs=0.02)


def test_a_mixture_of_such_vines_is_refused():
    (z, flags), vine = half_censored(100), gaussian_vine([0, 1, 2])
    with pytest.raises(ValueError, match="cannot take a vine that is conditional on a censored"):
        jv.fit(jv.Mixture([vine, gaussian_vine([1, 0, 2])]), ndtr(z), censored=flags)


def test_selection_sees_through_censoring():
    generator, truth = np.random.default_rng(0), jv.Clayton(2.0)
    x = -np.log1p(-np.asarray(truth.sample(jax.random.key(0), 1500)))
    uncensored = jv.fit(truth, jv.pseudo_observations(x)).model.theta
    x, sides = hidden(x, 0, generator.exponential(1.5, x.shape))
    flags = dict(enumerate(sides.T))
    result = jv.select(jv.pseudo_observations(x, censored=flags), families=["clayton", "frank"])
    (pair,), error = result.model.pairs[0], result.std_errors()[0]
    assert isinstance(pair, jv.Clayton) and abs(pair.theta - uncensored) < error
    assert "ranks" in str(result.summary())
    plain = jv.pseudo_observations(x)
    assert jv.fit(truth, plain, censored=flags).model.theta == pytest.approx(pair.theta)
    assert abs(jv.fit(truth, plain).model.theta - uncensored) > 5 * error


def test_steps_that_differ_by_row_are_no_bounds():
    generator = np.random.default_rng(0)
    rates = generator.uniform(1, 3, (200, 2))
    counts, by_row = generator.poisson(rates), stats.poisson(rates)
    upper, lower = by_row.cdf(counts), by_row.cdf(counts - 1)
    assert as_bounds(upper[:, 0], lower[:, 0]) is None
    cells = jv.pseudo_observations(counts, discrete=[0], censored={0: rates[:, 0] > 2.5})
    assert as_bounds(cells.upper[:, 0], cells.lower[:, 0]) is not None


def test_numpyro_has_the_same_likelihood():
    table = claims(100)
    model, flags = fit_claims(table).model, {"loss": table.censored}
    options, values = {"censored": flags}, {"parameters": model.parameters}
    total = log_density(jv.bayes.vine_model, (model, table), options, values)[0]
    prior = jv.bayes.parameter_prior(model).log_prob(model.parameters)
    assert total - prior == pytest.approx(frees_valdez(model.parameters, table).sum())


@pytest.mark.slow
@pytest.mark.parametrize("is_joint", [False, True])
def test_the_posterior_is_around_the_estimate_and_keeps_its_flags(is_joint, tmp_path):
    table = claims()
    flags, data = {"loss": table.censored}, table if is_joint else table.loss
    result = fit_claims(table) if is_joint else margins.fit("log_normal", data, censored=flags)
    posterior = jv.bayes.sample_posterior(
        jax.random.key(0), result.model, data, censored=flags, chains=2, draws=600
    )
    draws = posterior.parameters.reshape(1200, -1)
    assert np.all(np.abs(draws.mean(0) - result.model.parameters) < 0.4 * result.std_errors())
    np.testing.assert_allclose(draws.std(0), result.std_errors(), rtol=0.15)
    jv.save(posterior, tmp_path / "posterior.json")
    rows = jv.load(tmp_path / "posterior.json").pointwise_log_likelihood(draws=4)
    assert result.loglik - 15 < rows.sum(-1).mean() < result.loglik


def test_bad_flags_are_named():
    table = claims(50)
    x, flags = table[["loss", "alae"]], table.censored.to_numpy()
    model = fit_claims(table).model
    for function in jv.fit_joint, model.log_prob, lambda x, **options: jv.fit(model, x, **options):
        with pytest.raises(ValueError, match=r"censored\['loss'\] must have one flag .* 50 in all"):
            function(x, censored={"loss": flags[1:]})
        with pytest.raises(ValueError, match=r"must hold 0 \(exact\).*row 0 has 2"):
            function(x, censored={"loss": flags + 2})
        with pytest.raises(ValueError, match=r"censored.*'los'"):
            function(x, censored={"los": flags})
        with pytest.raises(TypeError, match="censored must be a dict"):
            function(x, censored=flags)
    with pytest.raises(ValueError, match="column 'loss' has fewer than 2 distinct exact values"):
        jv.fit_joint(x, censored={"loss": np.ones(50)})
    with pytest.raises(ValueError, match="censored values, but its margin"):
        jv.fit_joint(x, margins="arma_garch", censored={"loss": flags})
    with pytest.raises(ValueError, match="has censored values"):
        jv.diagnostics.goodness_of_fit(jax.random.key(0), fit_claims(table))


def test_what_cannot_integrate_over_a_bound_refuses_it():
    chain, key = jv.VineCopula.from_correlation(np.eye(3) / 2 + 0.5), jax.random.key(0)
    u = np.asarray(chain.sample(key, 100))
    cells = jv.pseudo_observations(np.minimum(u, [1, 0.7, 1]), censored={1: u[:, 1] > 0.7})
    for refused in (
        lambda: jv.bayes.sample_posterior(key, chain, cells),
        lambda: jv.bayes.sample_families(key, chain.structure, cells),
        lambda: jv.bayes.sample_structures(key, cells, roots=[1]),
        lambda: jv.diagnostics.vuong_test(chain, chain.truncate(0), cells),
    ):
        with pytest.raises(ValueError, match=r"conditional on a censored variable.*column 1"):
            refused()
