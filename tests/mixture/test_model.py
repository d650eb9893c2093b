"""The mixture as a distribution, against SciPy's normal distributions."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from scipy import stats

import jaxvine as jv
from jaxvine.cli.main import main
from tests.core.cases import CONDITIONAL, MOVING, Equicorrelated
from tests.mixture import cases
from tests.mixture.cases import COPULAS, JOINTS, NAMES, WEIGHTS, on_scale, scores, terms
from tests.references.differences import central_difference

KEY = jax.random.key(0)
Z = np.random.default_rng(0).normal(size=(6, 3))
both = pytest.mark.parametrize("model", [COPULAS, JOINTS], ids=["copulas", "joints"])
Normal = jv.margins.Normal


def labelled(mean, chance):
    margins = {"sex": jv.margins.Ordinal([0, 1], [1 - chance, chance]), "mass": Normal(mean, 1.0)}
    return jv.JointDistribution(jv.Independence(), margins, levels={"sex": ["f", "m"]})


LABELLED = jv.Mixture([labelled(0.0, 0.1), labelled(10.0, 0.8)])


@both
def test_density_and_membership(model):
    own, x = terms(model, Z), on_scale(model, Z)
    margins = stats.norm.logpdf(Z).sum(1) * model.is_copula
    assert_allclose(model.log_prob(x), np.log(own.sum(1)) - margins, atol=1e-10)
    assert_allclose(model.membership(x), own / own.sum(1, keepdims=True), atol=1e-10)
    assert_allclose(model.weights, WEIGHTS)


def test_tables_are_matched_by_name():
    table = pd.DataFrame(Z, columns=NAMES)[["c", "a", "b"]]
    assert_array_equal(JOINTS.log_prob(table), JOINTS.log_prob(Z))
    named = jv.Mixture([jv.Clayton(2.0, rotation=90), jv.Frank(1.0)], names=["a", "b"])
    u = stats.norm.cdf(Z[:, :2])
    swapped = pd.DataFrame(u, columns=["a", "b"])[["b", "a"]]
    assert_array_equal(named.log_prob(swapped), named.log_prob(u))


def test_margins():
    model, x = jv.Mixture([Normal(0.0, 1.0), jv.margins.Gamma(2.0, 1.0)], [0.4, 0.6]), Z[:, 0]
    cdf = 0.4 * stats.norm.cdf(x) + 0.6 * stats.gamma.cdf(x, 2)
    density = 0.4 * stats.norm.pdf(x) + 0.6 * stats.gamma.pdf(x, 2)
    assert_allclose(model.log_prob(x), np.log(density))
    assert_allclose(model.cdf(x), cdf)
    assert_allclose(model.log_prob(x, censored=np.ones(6)), np.log1p(-cdf))


def test_a_row_outside_every_support():
    model = jv.Mixture([jv.margins.Gamma(2.0, 1.0), jv.margins.LogNormal(0.0, 1.0)])
    assert model.log_prob([-1.0, 1.0])[0] == -np.inf
    with pytest.raises(ValueError, match="Row 1 lies outside the support"):
        model.membership([1.0, -1.0])


def test_a_component_without_weight_has_no_effect():
    model, u = jv.Mixture([jv.Gaussian(0.9999), jv.Frank(1.0)], [1, 0]), [[0.01, 0.99]]
    assert_allclose(model.log_prob(u), jv.Gaussian(0.9999).log_prob(u))
    assert np.abs(np.diff(model.sample(KEY, 500))).max() < 0.05


@both
def test_draws_and_their_rosenblatt_transform(model):
    draws = model.sample(KEY, 4000)
    z = scores(model, draws)
    for variable in range(3):
        uniform = cases.conditional_cdf(model, z, variable, range(variable))
        assert stats.kstest(uniform, "uniform").pvalue > 0.001
    # The last vine's order, 0, 1, 2, is the only one of the three that suits them all.
    found = np.asarray(model.rosenblatt(draws[:20]))
    for variable, given in (0, []), (1, [0]), (2, [0, 1]):
        expected = cases.conditional_cdf(model, z[:20], variable, given)
        assert_allclose(found[:, variable], expected, atol=1e-8)


def test_rosenblatt_needs_one_order():
    orders = [0, 1, 2, 3], [2, 0, 3, 1]
    pairs = [[jv.Frank(2.0)] * count for count in (3, 2, 1)]
    model = jv.Mixture([jv.VineCopula(jv.VineStructure.dvine(own), pairs) for own in orders])
    with pytest.raises(AttributeError, match="simulated in one order"):
        model.rosenblatt(np.full(4, 0.5))


def test_transformations():
    u, flat = on_scale(COPULAS, Z), COPULAS.parameters
    loglik = lambda flat: COPULAS.with_parameters(flat).log_prob(u).sum()  # noqa: E731
    assert_allclose(jax.jit(jax.grad(loglik))(flat), central_difference(loglik, flat, 1e-5), 1e-5)
    batch = np.stack([flat, 0.9 * flat])
    expected = [loglik(own) for own in batch]
    assert_allclose(jax.vmap(loglik)(batch), expected)
    batched = COPULAS.with_parameters(batch)
    assert_allclose(batched.log_prob(u[:, None]).sum(0), expected)
    assert batched.sample(KEY, 5).shape == (5, 2, 3)
    traced = jax.jit(lambda model: model.sample(KEY, 50))(COPULAS)
    assert_allclose(traced, COPULAS.sample(KEY, 50), atol=1e-12)


@both
def test_boxes(model):
    low, high = np.array([-1.0, -2.0, -0.5]), np.array([2.0, 0.5, 2.5])
    mass = lambda **limits: WEIGHTS @ [n.cdf(high, **limits) for n in cases.normals(model)]  # noqa: E731
    ends = on_scale(model, low), on_scale(model, high)
    assert model.probability(*ends) == pytest.approx(mass(lower_limit=low), abs=5e-4)
    assert model.cdf(ends[1]) == pytest.approx(mass(), abs=5e-4)


@both
def test_conditioning(model):
    z = np.array([1.5, -1.0, 0.7])
    x, expected = on_scale(model, z), cases.conditional_cdf(model, z, 2, [0, 1])
    given = {0: x[0], 1: x[1]}
    assert model.conditional_cdf(2, x[2], given) == pytest.approx(expected, abs=1e-3)
    draws = np.asarray(model.sample_conditional(KEY, given, 4000))
    assert (draws[:, :2] == x[:2]).all()
    rows = np.column_stack([np.tile(z[:2], (4000, 1)), scores(model, draws[:, 2])])
    assert stats.kstest(cases.conditional_cdf(model, rows, 2, [0, 1]), "uniform").pvalue > 0.001


@both
def test_conditional_quantiles(model):
    levels, z = np.array([0.01, 0.5, 0.97]), np.array([1.5, -1.0, 0.0])
    x = on_scale(model, z)
    found = model.conditional_quantile(2, levels, {0: x[0], 1: x[1]}, key=KEY)
    rows = np.column_stack([np.tile(z[:2], (3, 1)), scores(model, found)])
    assert_allclose(cases.conditional_cdf(model, rows, 2, [0, 1]), levels, atol=1e-3)


def test_conditional_quantiles_of_labels_and_at_the_ends():
    assert_array_equal(LABELLED.conditional_quantile("sex", [0.54, 0.56], {"mass": 5.0}), [0, 1])
    found = LABELLED.conditional_quantile("mass", [0, 0.45 / 1.1, 1], {"sex": "f"})
    assert_allclose(found, [-np.inf, 0, np.inf], atol=1e-7)


def test_conditioning_on_a_range():
    many = np.asarray(JOINTS.sample(KEY, 100_000))
    draws = JOINTS.sample_conditional(KEY, {}, 3000, within={"b": (1.0, None)})
    assert stats.ks_2samp(draws[:, 0], many[many[:, 1] > 1, 0]).pvalue > 0.001
    draws = JOINTS.sample_conditional(KEY, {"b": 0.5}, 3000, within={"a": (None, 1.0)})
    near = (np.abs(many[:, 1] - 0.5) < 0.1) & (many[:, 0] < 1)
    assert stats.ks_2samp(draws[:, 0], many[near, 0]).pvalue > 0.001


@both
def test_gaps(model):
    z = np.array(scores(model, model.sample(KEY, 400)))
    x = on_scale(model, z).copy()
    x[:, 2] = np.nan
    margins = stats.norm.logpdf(z[:, :2]).sum(1) * model.is_copula
    expected = np.log(terms(model, z, [0, 1]).sum(1)) - margins
    assert_allclose(model.log_prob(x, missing="marginalize"), expected, atol=2e-2)
    table = model.impute(jax.random.key(1), pd.DataFrame(x, columns=NAMES))
    assert_array_equal(table[["a", "b"]], x[:, :2])
    uniform = cases.conditional_cdf(model, scores(model, table.to_numpy()), 2, [0, 1])
    assert stats.kstest(uniform, "uniform").pvalue > 0.001
    assert model.impute(KEY, x[:3], 2).shape == (2, 3, 3)


def test_cells_and_bounds():
    pairs, u = [jv.Clayton(3.0), jv.Frank(-4.0)], np.array([[0.3, 0.6], [0.8, 0.7]])
    model = jv.Mixture(pairs, [0.25, 0.75])
    above = 1 - 0.25 * pairs[0].hfunc1(u) - 0.75 * pairs[1].hfunc1(u)
    assert_allclose(model.log_prob(u, censored={1: [1, 1]}), np.log(above / (1 - u[:, 1])))
    cells = jv.pseudo_observations([[0, 0], [0, 1], [1, 0], [1, 1]], discrete=[0, 1])
    corner = 0.25 * pairs[0].cdf([0.5, 0.5]) + 0.75 * pairs[1].cdf([0.5, 0.5])
    assert_allclose(np.exp(model.log_prob(cells))[:2] / 4, [corner, 0.5 - corner], rtol=1e-6)
    own = jv.Mixture([Equicorrelated(0.3, dim=2), pairs[0]])
    corner = (0.25 + np.arcsin(0.3) / (2 * np.pi) + pairs[0].cdf([0.5, 0.5])) / 2
    assert_allclose(np.exp(own.log_prob(cells))[:2] / 4, [corner, 0.5 - corner], rtol=5e-3)


def test_labels():
    rows = pd.DataFrame({"mass": [5.0, 5.0], "sex": ["f", "m"]})
    assert_allclose(LABELLED.membership(rows)[:, 0], [0.9 / 1.1, 0.1 / 0.9])
    table = LABELLED.sample_table(KEY, 2000, {"sex": ["f", "m"]})
    shares = (table["mass"] < 5).groupby(table["sex"]).mean()
    assert_allclose(shares, [0.9 / 1.1, 0.1 / 0.9], atol=0.03)
    filled = LABELLED.impute(KEY, pd.DataFrame({"sex": [None] * 400, "mass": 10.0}))
    assert (filled["sex"] == "m").mean() == pytest.approx(0.8, abs=0.07)


def test_numpyro_reads_labels_and_knows_that_draws_have_no_slope_in_the_weights():
    rows = pd.DataFrame({"mass": [0.0, 10.0], "sex": ["f", "m"]})
    expected = np.log([0.5 * 0.9, 0.5 * 0.8]) + stats.norm.logpdf(0)
    assert_allclose(jv.bayes.as_distribution(LABELLED).log_prob(rows), expected)
    site = handlers.trace(handlers.seed(jv.bayes.vine_model, 0)).get_trace(LABELLED, rows)["u"]
    assert_array_equal(site["value"], [[0, 0], [1, 10]])
    assert not jv.bayes.as_distribution(COPULAS).has_rsample


@pytest.mark.parametrize(
    "model",
    [COPULAS, LABELLED, jv.JointDistribution(COPULAS, [Normal(0.0, 1.0)] * 3)],
    ids=["copulas", "labelled", "joint"],
)
def test_command_line(model, tmp_path, capsys):
    jv.save(model, path := str(tmp_path / "model.json"))
    assert not main(["show", path])
    assert "Vine copula of component 1" in capsys.readouterr().out
    assert not main(["sample", path, "-n", "50", "--seed", "1", "-o", f"{path}.csv"])
    table = pd.read_csv(f"{path}.csv")
    assert np.isfinite(model.log_prob(table if model.names else table.to_numpy())).all()


PAIR = jv.Frank(1.0)
FAULTS = {
    "no list": ((PAIR,), "must be a list of models"),
    "empty": (([],), "must be a list of models"),
    "no model": (([PAIR, "frank"],), r"components\[1\] must be"),
    "dimension": (([PAIR, COPULAS],), "one dimension"),
    "scale": (([COPULAS, JOINTS],), "all be copulas"),
    "series": (([MOVING],), "depends on earlier rows"),
    "covariates": (([CONDITIONAL],), "on covariates"),
    "batch": (([jv.Frank(np.ones(2))],), "one set of parameters"),
    "measure": (([Normal(0.0, 1.0), jv.margins.Poisson(2.0)],), "cannot be added"),
    "names": (([jv.Mixture([PAIR], names=own) for own in (["a", "b"], ["b", "a"])],), "same order"),
    "count": (([PAIR, PAIR], [1.0]), "one for each component"),
    "sum": (([PAIR, PAIR], [1, 2]), "sum to 1"),
    "negative": (([PAIR, PAIR], [-1, 2]), "sum to 1"),
    "nan": (([PAIR, PAIR], [np.nan, 1]), "sum to 1"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_arguments(fault):
    arguments, message = FAULTS[fault]
    with pytest.raises((TypeError, ValueError), match=message):
        jv.Mixture(*arguments)
