import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvine as jv
from jaxvine import margins
from jaxvine.fitting.joint.estimator import JointEstimator
from jaxvine.fitting.joint.likelihood import JointLikelihood
from tests.joint.cases import BENT, NAMES, NORMAL, PEER
from tests.references.compilations import compilations
from tests.references.differences import central_difference

N = 1000
X = jv.Table(PEER.rvs(N, random_state=0), NAMES)
GAUSSIAN = {"margins": "normal", "families": ["gaussian"]}


def bent_rows(size=N):
    return np.asarray(BENT.sample(jax.random.key(1), N))[:size]


@pytest.mark.parametrize("method", ["ifm", "mle"])
def test_a_normal_model_gives_the_textbook_estimates(method):
    result, x = jv.fit_joint(X, method=method, **GAUSSIAN), np.asarray(X)
    best = stats.multivariate_normal(x.mean(0), np.cov(x.T, bias=True))
    assert_allclose(result.loglik, best.logpdf(x).sum(), rtol=1e-10)
    assert_allclose(result.model.parameters[:6], np.ravel([x.mean(0), x.std(0)], "F"), rtol=1e-6)
    assert result.n_parameters == 9 and result.model.names == tuple(NAMES)
    # With known margins, the error of a correlation would be smaller by sqrt(1 + rho^2).
    rho = result.model.copula.parameters
    expected = [*np.ravel([x.std(0), x.std(0) / np.sqrt(2)], "F"), *(1 - rho**2)] / np.sqrt(N)
    assert_allclose(result.std_errors(), expected, rtol=1e-5 if method == "mle" else 0.06)


def test_ranks_give_the_copula_of_pseudo_observations():
    result = jv.fit_joint(X, **GAUSSIAN)
    copula = jv.select(jv.pseudo_observations(X), families=["gaussian"])
    assert_allclose(result.model.copula.parameters, copula.model.parameters)
    assert_allclose(result.std_errors()[6:], copula.std_errors("ranks"), rtol=1e-3)
    assert_allclose(result.loglik, np.sum(result.model.log_prob(X)))
    assert "margin  a" in result.summary()


def test_derivatives_of_the_joint_likelihood_match_differences():
    result = jv.fit(BENT, bent_rows(200), method="ifm")
    model, sample = result.model, result._inference.data
    _, gradient, hessian = JointLikelihood(model, sample, None).derivatives(model.parameters)

    def slope(function):
        return central_difference(
            lambda p: function(model.with_parameters(p)), model.parameters, 1e-5
        )

    assert_allclose(
        gradient,
        slope(lambda m: JointEstimator().log_densities(m, sample) @ sample.weights),
        atol=1e-5,
    )
    assert_allclose(
        hessian,
        slope(lambda m: JointLikelihood(m, sample, None).derivatives(m.parameters)[1]),
        rtol=1e-6,
        atol=1e-4,
    )


@pytest.mark.parametrize("method", ["ranks", "ifm"])
@pytest.mark.slow
def test_standard_errors_match_the_bootstrap(method):
    result = jv.fit(BENT, bent_rows(500), method=method)
    assert np.abs((result.model.parameters - BENT.parameters) / result.std_errors()).max() < 3.5
    ratio = result.std_errors() / result.std_errors("bootstrap", repetitions=60)
    assert_allclose(ratio, 1, atol=0.3)


def test_the_default_fit_is_near_the_truth_and_compiles_once():
    x, families = bent_rows(), ["gaussian", "clayton"]
    result = jv.fit_joint(pd.DataFrame(x[:500], columns=NAMES), families=families)
    assert np.mean(BENT.log_prob(x)[500:] - result.model.log_prob(x)[500:]) < 0.05
    with compilations() as names:
        jv.fit_joint(np.hstack([x[:300], x[300:600] * 1e3]), families=families)
    assert names == []


def test_choices_by_column():
    chosen = {"a": dist.Normal(1.0, 0.5), 1: {"normal", "gamma"}, "c": "kernel"}
    result = jv.fit_joint(X, margins=chosen, bounds={"c": (0, 99)}, families=["gaussian"])
    first, second, third = result.model.margins
    assert first.parameters.tolist() == [1, 0.5] and result.std_errors()[:2].tolist() == [0, 0]
    assert isinstance(second, margins.Normal) and third.bounds.tolist() == [0, 99]
    assert_allclose(result.n_parameters, 5 + third.effective_parameters)


def test_frozen_parameters_stay():
    result = jv.fit(NORMAL, X, frozen=["loc", "scale[b]"])
    assert (result.model.parameters == NORMAL.parameters).tolist() == [1, 0, 1, 1, 1, 0, 0, 0, 0]


@pytest.mark.parametrize("method", ["ranks", "mle"])
def test_zero_weights_and_missing_rows_are_dropped(method):
    kept, gappy = np.arange(N) % 4 > 0, np.array(X)
    gappy[~kept, 1] = np.nan
    expected = jv.fit_joint(gappy[kept], method=method, **GAUSSIAN).model.parameters
    for options in ({"weights": kept}, {"missing": "drop"}):
        found = jv.fit_joint(gappy, method=method, **options, **GAUSSIAN)
        assert_allclose(found.model.parameters, expected)


def test_an_outlier_whose_cdf_rounds_to_one_counts_in_full():
    x = np.array(X)
    x[0] += [12, 30, 0]
    result = jv.fit_joint(x, method="ifm", **GAUSSIAN)
    best = stats.multivariate_normal(x.mean(0), np.cov(x.T, bias=True))
    assert_allclose(result.loglik, best.logpdf(x).sum(), rtol=1e-10)


@pytest.mark.slow
def test_series_margins():
    x = 100 * jv.datasets.fx_returns()[["USD", "SGD"]]
    garch = margins.ArmaGarch.of_order(innovations="normal")
    fits = [
        jv.fit_joint(x, margins=garch, copula=jv.Gaussian(0.1), method=m) for m in ("ifm", "mle")
    ]
    assert_allclose(fits[0].model.parameters[:4], margins.fit(garch, x[:, 0]).model.parameters)
    assert fits[1].loglik > fits[0].loglik and np.all(fits[0].std_errors() > 0)


@pytest.mark.parametrize("method", ["ranks", "ifm", "mle"])
def test_smallest_models(method):
    one = jv.fit_joint(X[["a"]], method=method, **GAUSSIAN)
    assert_allclose(
        one.std_errors("sandwich"), margins.fit("normal", X["a"]).std_errors("sandwich")
    )
    bare = jv.fit_joint(X, margins="empirical", truncation=0, method=method)
    assert bare.converged and bare.std_errors().size == 0 and "Empirical" in bare.summary()


def test_an_unconverged_fit_says_so():
    with pytest.warns(jv.FitWarning, match="Joint maximum likelihood did not converge"):
        assert not jv.fit(BENT, bent_rows(200), max_steps=0).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "itau"}, "method must be"),
        ({"margins": ["normal", "gamma"]}, "pass a set"),
        ({"margins": {"z": "normal"}}, "margins has 'z'"),
        ({"margins": "gamma"}, "Gamma needs positive values, but column 'a'"),
        ({"margins": {"a": dist.Poisson(1.0)}}, "column 'a': .* is outside its support"),
        ({"discrete": ["z"]}, "discrete has 'z'"),
        ({"discrete": ["a"], "margins": {"a": "normal"}}, "declared discrete"),
        ({"discrete": [True, False]}, "or 3 Booleans"),
        ({"bounds": (0, 1)}, "bounds must be a dict"),
        ({"families": ["typo"], "margins": "gamma"}, "typo"),
        ({"familes": []}, "'familes' is an option of neither"),
        ({"copula": NORMAL.copula, "truncation": 1}, "copula is given"),
        ({"copula": jv.Frank(1.0)}, r"x must have shape \(rows, 2\)"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jv.fit_joint(X, **options)


@pytest.mark.parametrize("nothing", [(), [], {}])
def test_an_empty_option_is_no_option(nothing):
    x, key = np.random.default_rng(0).normal(size=(60, 2)).cumsum(1), jax.random.key(0)
    options = {"margins": "normal", "families": ["gaussian"]}
    plain, model = (jv.fit_joint(x, bounds=bounds, **options).model for bounds in (None, nothing))
    np.testing.assert_array_equal(model.parameters, plain.parameters)
    np.testing.assert_array_equal(
        model.sample_conditional(key, {0: 1.0}, 5, within=nothing),
        model.sample_conditional(key, {0: 1.0}, 5),
    )
