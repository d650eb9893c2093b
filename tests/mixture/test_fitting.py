"""Estimating mixtures: from a start, from nothing, and as averages of vines."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import jaxvine as jv
from jaxvine.fitting.mixture.average import average_result
from jaxvine.fitting.result import inference_of
from tests.core.cases import Blend
from tests.mixture.cases import COPULAS, JOINTS, NAMES, WEIGHTS

KEY = jax.random.key(0)
CROSS = jv.Mixture([jv.Frank(9.0), jv.Frank(-6.0)], [0.7, 0.3])
U = np.asarray(CROSS.sample(KEY, 800))
Normal = jv.margins.Normal


def two_normals(rows=300):
    generator = np.random.default_rng(0)
    return np.r_[generator.normal(1000, 50, 2 * rows), generator.normal(1300, 80, rows)]


def reference(x, components):
    options = {"tol": 1e-12, "max_iter": 5000, "reg_covar": 0, "n_init": 3, "random_state": 0}
    return GaussianMixture(components, **options).fit(x)


@pytest.mark.parametrize("kind", ["hessian", "sandwich", "ranks"])
def test_exact_derivatives_agree_with_autodiff(kind):
    u, weights = jv.pseudo_observations(U), np.random.default_rng(0).uniform(0.5, 2, len(U))
    found = jv.fit(CROSS, u, weights=weights)
    expected = jv.fit(Blend(CROSS.components, 0.7), u, weights=weights)
    assert_allclose(found.model.parameters, expected.model.parameters, rtol=1e-5)
    assert_allclose(found.covariance(kind), expected.covariance(kind), rtol=1e-3)


@pytest.mark.parametrize("start", [(1.0, 1.0), (30.0, 29.0), (-1.0, 2.0)], ids=str)
def test_any_start_reaches_the_maximum(start):
    found = jv.fit(jv.Mixture(list(map(jv.Frank, start))), U)
    assert found.converged and found.loglik == pytest.approx(jv.fit(CROSS, U).loglik, abs=1e-7)


@pytest.mark.parametrize("second", [0.0, 1.0])
def test_margins_from_far_away_agree_with_scikit_learn(second):
    x = two_normals()
    found = jv.fit(jv.Mixture([Normal(0.0, 1.0), Normal(second, 1.0)]), x)
    assert found.loglik == pytest.approx(reference(x[:, None], 2).score(x[:, None]) * len(x))


def test_censored_values():
    x = two_normals()
    x, is_bound = np.minimum(x, 1350), x > 1350

    def loss(p):
        terms = lambda f: p[4] * f(x, *p[:2]) + (1 - p[4]) * f(x, *p[2:4])  # noqa: E731
        return -np.log(np.where(is_bound, terms(stats.norm.sf), terms(stats.norm.pdf))).sum()

    start = jv.Mixture([Normal(990.0, 60.0), Normal(1280.0, 70.0)])
    options = {"xatol": 1e-6, "fatol": 1e-10, "maxiter": 5000}
    expected = optimize.minimize(loss, start.parameters, method="Nelder-Mead", options=options)
    assert_allclose(jv.fit(start, x, censored=is_bound).model.parameters, expected.x, rtol=1e-5)


def test_the_shares_of_levels_are_estimated():
    def cluster(mean, chance):
        margins = {"sex": jv.margins.Ordinal([0, 1], [1 - chance, chance]), "x": Normal(mean, 1.0)}
        return jv.JointDistribution(jv.Independence(), margins, levels={"sex": ["f", "m"]})

    table = jv.Mixture([cluster(0.0, 0.2), cluster(4.0, 0.7)]).sample_table(KEY, 400)
    x, is_male = table["x"].to_numpy(), (table["sex"] == "m").to_numpy()

    def loss(p):
        own = lambda q: stats.norm.pdf(x, *q[:2]) * stats.bernoulli.pmf(is_male, q[2])  # noqa: E731
        return -np.log(p[6] * own(p[:3]) + (1 - p[6]) * own(p[3:6])).sum()

    bounds = [(-9, 9), (0.1, 9), (0.01, 0.99)] * 2 + [(0.01, 0.99)]
    expected = optimize.minimize(loss, [0, 1, 0.5, 4, 1, 0.5, 0.5], bounds=bounds)
    found = jv.fit(jv.Mixture([cluster(1.0, 0.5), cluster(3.0, 0.5)]), table)
    assert found.loglik == pytest.approx(-expected.fun, abs=1e-3) and found.n_parameters == 7


def test_frozen_weights():
    found = jv.fit(COPULAS, COPULAS.sample(KEY, 500), frozen=["weight"])
    assert_allclose(found.model.weights, WEIGHTS)
    assert found.n_parameters == 9 and not found.std_errors()[-2:].any()


def test_a_component_that_the_data_lack_is_not_called_converged():
    u = jv.Frank(20.0).sample(KEY, 300)
    with pytest.warns(jv.FitWarning, match="Component 1 is left with 0.0 rows"):
        model = jv.Mixture([jv.Frank(15.0), jv.Clayton(5.0, rotation=90)])
        assert not jv.fit(model, u).converged


def test_equal_components_are_not_called_converged():
    with pytest.warns(jv.FitWarning, match="Components 0 and 1 are the same"):
        assert not jv.fit(jv.Mixture([jv.Frank(2.0)] * 2), U, frozen=["theta"]).converged


def test_a_spike_is_not_called_converged():
    x = np.r_[np.random.default_rng(0).normal(size=100), np.full(60, 5.0)]
    with pytest.warns(jv.FitWarning):
        assert not jv.fit(jv.Mixture([Normal(0.0, 1.0), Normal(5.0, 1.0)]), x).converged
    line = np.tile(np.linspace(0.01, 0.99, 100)[:, None], 2)
    u = np.r_[jv.Frank(-6.0).sample(KEY, 200), line]
    with pytest.warns(jv.FitWarning, match="collapsed onto a line"):
        assert not jv.fit(jv.Mixture([jv.Gaussian(0.9), jv.Frank(-5.0)]), u).converged


def test_clusters_of_a_table_agree_with_scikit_learn():
    x = np.asarray(JOINTS.sample(KEY, 600))
    table, expected = pd.DataFrame(x, columns=NAMES), reference(x, 3)
    found = jv.select_mixture(KEY, table, 3, margins="normal", families=["gaussian"])
    order = np.argsort(-expected.weights_)
    assert found.converged and found.model.names == tuple(NAMES)
    assert found.bic == pytest.approx(expected.bic(x), abs=1e-4)
    assert_allclose(found.model.membership(table), expected.predict_proba(x)[:, order], atol=1e-4)


def test_the_number_and_the_families_of_clusters_of_copula_data():
    truth = jv.Mixture([jv.Clayton(4.0), jv.Gumbel(3.0, rotation=90)], [0.65, 0.35])
    u, families = truth.sample(KEY, 1500), ["clayton", "gumbel", "frank"]
    found = jv.select_mixture(KEY, u, range(1, 4), families=families)
    pairs = [vine.pairs[0][0] for vine in found.model.components]
    assert [type(pair) for pair in pairs] == [jv.Clayton, jv.Gumbel]
    assert np.abs((found.model.parameters - truth.parameters) / found.std_errors()).max() < 3
    assert found.loglik == pytest.approx(jv.fit(truth, u).loglik, abs=1e-6)
    assert f"2: {found.bic:.1f}" in found.notes[-1]
    assert jv.select_mixture(KEY, u, range(1, 4), families=families).model == found.model


@pytest.mark.parametrize("margins", [None, "normal"], ids=str)
def test_families_that_em_alone_would_miss(margins):
    truth = jv.Mixture([jv.Clayton(6.0), jv.Gumbel(1.6)])
    if margins:
        truth = jv.Mixture(
            [jv.JointDistribution(c, [Normal(0.0, 1.0)] * 2) for c in truth.components]
        )
    x, families = truth.sample(KEY, 1000), ["gaussian", "clayton", "gumbel", "frank"]
    found = jv.select_mixture(KEY, x, margins=margins, families=families)
    assert found.bic < jv.fit(truth, x).bic + 1e-3


def test_as_the_copula_of_a_table():
    table = pd.DataFrame(stats.norm.ppf(U), columns=["a", "b"])
    found = jv.fit_joint(table, margins="normal", copula=jv.Mixture([jv.Frank(1.0)] * 2))
    assert found.loglik == pytest.approx(float(found.model.log_prob(table).sum()))
    assert_allclose(np.sort(found.model.copula.weights), [0.3, 0.7], atol=0.06)
    assert "weight[0]" in found.summary()


def test_goodness_of_fit_of_margins():
    x, start = two_normals(), jv.Mixture([Normal(990.0, 60.0), Normal(1280.0, 70.0)])
    tests = jv.diagnostics.goodness_of_fit(KEY, jv.fit(start, x), repetitions=9)
    assert 0.7 < tests["information_ratio"].statistic < 1.3


def test_a_component_pays_for_parameters_with_its_own_rows():
    generator = np.random.default_rng(3)
    small = np.linalg.qr(np.c_[np.ones(50), generator.normal(size=(50, 2))])[0][:, 1:] * 50**0.5
    small[:, 1] = 0.2 * small[:, 0] + 0.96**0.5 * small[:, 1]  # it gains 1.02, or 20.4 in 1000 rows
    x = np.r_[generator.normal(size=(950, 2)), small + 12]
    options = {"margins": "normal", "families": ["independence", "gaussian"]}
    copula = jv.select_mixture(KEY, x, **options).model.components[1].copula
    assert isinstance(copula.pairs[0][0], jv.Independence)


@pytest.mark.slow
def test_penguins():
    penguins = jv.datasets.penguins()
    x = penguins[["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]]
    found = jv.select_mixture(KEY, x, 3, margins="normal", families=["gaussian"])
    clusters = np.argmax(found.model.membership(x), 1)
    assert adjusted_rand_score(penguins["species"], clusters) > 0.93


@pytest.mark.slow
def test_clusters_of_discrete_data():
    u = jv.pseudo_observations(np.c_[U[:, 0], np.floor(6 * U[:, 1])], discrete=[1])
    found = jv.select_mixture(KEY, u, families=["frank"])
    assert found.loglik == pytest.approx(float(found.model.log_prob(u).sum()))
    errors = found.std_errors()
    assert np.abs((found.model.parameters - CROSS.parameters) / errors).max() < 3
    ratios = found.std_errors("parametric_bootstrap", repetitions=20) / errors
    assert 0.6 < np.median(ratios) < 1.6


FAULTS = {
    "raw": ({"data": 5 * U}, "pass margins='parametric'"),
    "none": ({"components": 0}, "components must be an integer"),
    "empty": ({"components": []}, "components must be an integer"),
    "many": ({"components": 100}, "each needs 10 rows"),
    "criterion": ({"criterion": "loglik"}, "'aic' or 'bic'"),
    "option": ({"familes": "all"}, "'familes' is an option of neither"),
    "column": ({"types": {0: "count"}}, "types describes raw data"),
    "gaps": ({"missing": "pairwise"}, "missing must be 'raise' or 'drop'"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_arguments(fault):
    options, message = FAULTS[fault]
    with pytest.raises((TypeError, ValueError), match=message):
        jv.select_mixture(KEY, **{"data": U} | options)


def average_of(u, **options):
    orders = [0, 1, 2], [1, 0, 2]
    options |= {"families": ["frank"]}
    fits = [jv.select(u, structure=jv.VineStructure.dvine(own), **options) for own in orders]
    parts = list(map(inference_of, fits))
    return fits, average_result([own.estimate for own in parts], parts[0].data, ())


RANKS = jv.pseudo_observations(COPULAS.components[0].sample(KEY, 300))
DATA = {
    "ranks": (RANKS, {}),
    "weights": (RANKS, {"weights": np.linspace(1, 3, 300)}),
    "cells": (jv.pseudo_observations(np.c_[RANKS[:, :2], RANKS[:, 2] // 0.3], discrete=[2]), {}),
    "gaps": (np.where(np.arange(900).reshape(-1, 3) % 8, RANKS, np.nan), {"missing": "pairwise"}),
}


@pytest.mark.parametrize("name", DATA)
def test_an_average_keeps_the_errors_of_its_components(name, tmp_path):
    u, options = DATA[name]
    fits, result = average_of(u, **options)
    assert_allclose(result.std_errors(), np.r_[*(fit.std_errors() for fit in fits), 0])
    # Both have the edge 0,1, and so one estimate for it.
    first, second = (
        result.model.parameter_names.index(f"theta[{edge}; component {k}]")
        for k, edge in enumerate(["0,1", "1,0"])
    )
    matrix = result.covariance()
    assert matrix[first, second] == pytest.approx(matrix[first, first], rel=1e-5)
    penalties = [own.bic + 2 * own.loglik for own in (result, *fits)]
    assert penalties[0] == pytest.approx(sum(penalties[1:]))
    assert result.loglik > np.mean([fit.loglik for fit in fits]) and "held-out" in result.summary()
    jv.save(result.model, tmp_path / "model.json")
    assert jv.load(tmp_path / "model.json") == result.model


def test_the_likelihood_and_the_bootstrap_of_an_average():
    fits, result = average_of(RANKS)
    densities = [np.exp(fit.model.log_prob(RANKS)) for fit in fits]
    assert result.loglik == pytest.approx(np.log(np.mean(densities, 0)).sum())
    assert_array_equal(result.model.weights, 0.5)
    expected = np.r_[*(fit.std_errors("bootstrap", repetitions=5) for fit in fits), 0]
    assert_allclose(result.std_errors("bootstrap", repetitions=5), expected, rtol=1e-6)
    tests = jv.diagnostics.goodness_of_fit(KEY, result, repetitions=2)
    assert all(np.isfinite(test.statistic) for test in tests.values())
