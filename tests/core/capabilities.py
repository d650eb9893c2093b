"""What a user can do with a model, each with a check of the result."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro
import optax
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density
from scipy import stats

import jaxvine as jv
from tests.core.cases import ROWS
from tests.references.differences import central_difference

matplotlib.use("Agg")
KEY = jax.random.key(1)


def loglik(case, model):
    return float(np.sum(model.log_prob(*case.arguments)))


def flat_parameters(case):
    model, flat = case.model, np.asarray(case.model.parameters)
    assert isinstance(model, jv.AbstractModel) and repr(model).startswith(type(model).__name__)
    assert len(set(model.parameter_names)) == len(flat) == model.n_parameters
    assert_array_equal(model.with_parameters(0.9 * flat).parameters, 0.9 * flat)
    assert_allclose(jv.constrain(jv.unconstrain(model)).parameters, flat, rtol=1e-12)
    with pytest.raises(ValueError, match="must lie in"):
        model.with_parameters(np.nan * flat)
    with pytest.raises(ValueError, match="flat must hold"):
        model.with_parameters(np.append(flat, 0.5))


def fit(case):
    result, truth = case.result, case.model.parameters
    size = len(truth) + (result.model.nonparametric_df() if case.model.label_variables else 0)
    assert result.converged and result.n_obs == ROWS and result.n_parameters == size
    assert result.loglik == pytest.approx(loglik(case, result.model), abs=1e-7)
    # Twice the gain over the truth is chi-squared.
    assert -1 < 2 * (result.loglik - loglik(case, case.model)) < stats.chi2.isf(1e-4, size)
    held = jv.fit(case.model, case.data, frozen=case.model.parameter_names[-1:])
    assert held.model.parameters[-1] == truth[-1] and held.loglik < result.loglik + 1e-9


def standard_errors(case):
    result, errors = case.result, case.result.std_errors("hessian")
    at = lambda z: result.model.with_parameters(result.model.parameters + errors * z)  # noqa: E731
    rows = lambda z: np.asarray(at(z).log_prob(*case.arguments))  # noqa: E731
    scores = central_difference(lambda z: rows(z[0])[None], np.zeros((1, len(errors))), 1e-3)[0]
    slope = lambda z: central_difference(lambda y: rows(y).sum(), z, 1e-2)  # noqa: E731
    inverse = np.linalg.inv(-central_difference(slope, np.zeros(len(errors)), 1e-2))
    assert_allclose(np.diag(inverse), 1, rtol=5e-3)
    # The sandwich of a dynamic copula also counts the autocorrelation of the scores.
    sandwich = errors * np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))
    is_long_run = getattr(case.model, "copula", case.model).serial
    assert_allclose(result.std_errors("sandwich"), sandwich, rtol=0.25 if is_long_run else 5e-3)
    usual = result.std_errors("ranks") if case.model.label_variables else errors
    assert result.delta_method(lambda m: m.parameters[0]).std_error == pytest.approx(usual[0])


def summary(case):
    text = case.result.summary()
    assert all(name.partition("[")[0] in text for name in case.model.parameter_names)
    assert f"{case.result.aic:.3f}" in text and "nan" not in text


def bootstrap(case, kind):
    ratios = case.result.std_errors(kind, repetitions=20) / case.result.std_errors("hessian")
    assert 0.6 < np.median(ratios) < 1.6


def resampling(case):
    bootstrap(case, "nonparametric_bootstrap")


def simulating(case):
    bootstrap(case, "parametric_bootstrap")


def save_and_load(case):
    jv.save(case.result.model, "model.json")
    assert jv.load("model.json") == case.result.model


def posterior(case):
    found = jv.bayes.sample_posterior(KEY, case.model, case.data, chains=2, draws=150, warmup=100)
    flat, errors = np.concatenate(found.parameters), case.result.std_errors("hessian")
    assert np.abs((np.median(flat, 0) - case.result.model.parameters) / errors).max() < 1.5
    assert 0.7 < np.median(flat.std(0) / errors) < 1.4
    assert found.parameter_names == case.model.parameter_names and "median" in found.summary()
    jv.save(found, "posterior.json")
    loaded = jv.load("posterior.json")
    assert loaded.summary() == found.summary() and loaded.model == found.model
    tables = case.model if case.model.label_variables else case.result.model  # those are kept
    expected = tables.with_parameters(found.parameters[1, 0]).log_prob(*case.arguments)
    assert_allclose(loaded.pointwise_log_likelihood(draws=1)[1, 0], expected, atol=1e-10)
    if not case.arguments[1:]:
        assert loaded.sample(KEY, (2, 5)).shape == (2, 5, *case.arguments[0].shape[1:])


def numpyro_distribution(case):
    distribution = jv.bayes.as_distribution(case.model)

    def model(rows):
        with numpyro.plate("rows", ROWS):
            return numpyro.sample("x", distribution, obs=rows)

    assert log_density(model, (case.data,), {}, {})[0] == pytest.approx(loglik(case, case.model))
    draws = numpyro.handlers.seed(model, 0)(None)
    assert draws.shape == case.data.shape and distribution.support(draws).all()


def train(case):
    start = jv.constrain(jax.tree.map(lambda x: x + 0.3, jv.unconstrain(case.result.model)))
    start = jax.tree.map(np.asarray, start)
    options = {"validation": None, "batch_size": ROWS, "max_epochs": 60, "patience": 5}
    found = jv.ml.train(KEY, start, case.data, optimizer=optax.lbfgs(), **options)
    # A location in the tens of thousands hardly moves, and hardly needs to.
    assert loglik(case, found.model) == pytest.approx(case.result.loglik, abs=0.05)
    eqx.tree_serialise_leaves(file := io.BytesIO(), found.model)
    assert eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), start) == found.model


def maximize(case):
    start = case.result.model.with_parameters(case.model.parameters)
    found = jax.jit(jv.ml.maximize)(start, case.data)
    assert found.converged and found.loglik == pytest.approx(case.result.loglik, abs=1e-7)
    gaps = found.model.parameters - case.result.model.parameters
    assert np.abs(gaps / case.result.std_errors("hessian")).max() < 1e-3


def compare(case):
    found = jv.diagnostics.compare({"result": case.result, "model": case.result.model}, case.data)
    assert found.aic == pytest.approx({"result": case.result.aic, "model": case.result.aic})


def goodness_of_fit(case):
    found = jv.diagnostics.goodness_of_fit(KEY, case.result, repetitions=9)
    assert len(found) >= 3 and max(test.p_value for test in found.values()) > 0.1
    assert 0.6 < found["information_ratio"].statistic < 1.5


def measures(case):
    implied = jv.measures.implied(KEY, case.result, draws=4000)[0, 1]
    # GARCH margins blur the copula's tau a little.
    assert implied == pytest.approx(stats.kendalltau(*case.arguments[0].T[:2])[0], abs=0.12)


def mutual_information(case):
    found, model = jv.measures.mutual_information(KEY, case.result, draws=4000), case.result.model
    u, *covariates = case.arguments
    if not model.is_copula:
        model = model.at(*covariates) if covariates else model
        u, model, covariates = model.to_copula(u), model.copula, []
    assert found.value == pytest.approx(float(model.log_prob(u, *covariates).mean()), abs=0.1)


def scatter_plot(case):
    rows = np.reshape(case.arguments[0], (ROWS, -1))
    figure = jv.plot.pairs(rows, model=case.result, figure=Figure())
    assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [ROWS, ROWS]


def plot_of_estimates(case):
    figure = jv.plot.estimates(case.result, figure=Figure())
    assert sum(len(ax.get_yticks()) for ax in figure.axes) == len(case.model.parameters)


def plot_of_trees(case):
    texts = [text.get_text() for text in jv.plot.trees(case.result, figure=Figure()).axes[0].texts]
    assert any("Frank" in text or "Gaussian" in text for text in texts)


def margins(case):
    model, (u, *covariates) = case.model, case.arguments
    joint = jv.JointDistribution(model, [jv.margins.Normal(1.0, 2.0)] * model.dim)
    x = stats.norm.ppf(u, 1, 2)
    expected = model.log_prob(u, *covariates) + stats.norm.logpdf(x, 1, 2).sum(1)
    assert_allclose(joint.log_prob(x, *covariates), expected, atol=1e-9)
    result = jv.fit_joint((x, *covariates) if covariates else x, margins="normal", copula=model)
    ranks = jv.pseudo_observations(x)
    alone = jv.fit(model, (ranks, *covariates) if covariates else ranks, method=_stage(model))
    assert_allclose(result.model.copula.parameters, alone.model.parameters, atol=1e-4)
    # Beside the persistent scores of margins, the long-run variance takes a wider window.
    errors, rtol = result.std_errors()[2 * model.dim :], 0.25 if model.serial else 0.02
    assert_allclose(errors, alone.std_errors("ranks"), rtol=rtol)


def _stage(model):
    return "sequential" if isinstance(model, jv.VineCopula) else "mle"


def strict_jax(case):
    model, arguments = case.model, jax.tree.map(jnp.asarray, case.arguments)

    def work(model):
        gradient = jax.grad(lambda m: m.log_prob(*arguments).sum())(model)
        return gradient, model.simulate(KEY, ROWS, *arguments[1:])

    with jax.numpy_rank_promotion("raise"):
        program = str(jax.make_jaxpr(work)(model))
    assert program.count("dot_general[") == program.count("precision=(Precision.HIGHEST")


def bfloat16(case):
    coarse = jax.tree.map(lambda x: jnp.asarray(x, jnp.bfloat16), case.model)
    expected = jax.tree.map(lambda x: np.asarray(x, float), coarse).log_prob(*case.arguments)
    assert_allclose(coarse.log_prob(*case.arguments), expected, atol=1e-4)
    drawing = coarse.at(case.arguments[1][0]) if case.arguments[1:] else coarse
    assert drawing.sample(KEY, 3).dtype.itemsize >= 4
    raw = jax.tree.map(lambda x: x.astype(jnp.bfloat16), jv.unconstrain(case.model))
    assert np.isfinite(jv.constrain(raw).log_prob(*case.arguments)).all()


def export(case):
    (rows,) = jax.export.symbolic_shape("rows", constraints=["rows >= 2"])
    shapes = [jax.ShapeDtypeStruct((rows, *x.shape[1:]), x.dtype) for x in case.arguments]
    exported = jax.export.export(jax.jit(lambda *x: case.model.log_prob(*x)))(*shapes)
    first = [x[:7] for x in case.arguments]
    assert_allclose(exported.call(*first), case.model.log_prob(*first), atol=1e-9)


def _plain_draws(case):
    """Many draws and their quartiles, which are the reference for conditioning."""
    draws = np.reshape(case.draws, (len(case.draws), -1))
    return draws, np.quantile(draws, [0.25, 0.75], axis=0)


def _near(draws, value):
    """The draws whose first variable is among the 4% nearest in rank to `value`."""
    ranks = stats.rankdata(draws[:, 0]) / len(draws)
    return draws[abs(ranks - np.mean(draws[:, 0] <= value)) < 0.02]


def probability(case):
    draws, (low, high) = _plain_draws(case)
    found, error = case.model.probability({0: low[0]}, {1: high[1]}, return_error=True)
    share = np.mean((draws[:, 0] > low[0]) & (draws[:, 1] <= high[1]))
    assert found == pytest.approx(share, abs=0.008 + 3 * float(error)) and error < 0.02


def conditioning(case):
    model, (draws, (low, high)) = case.model, _plain_draws(case)
    drawn = np.asarray(model.sample_conditional(KEY, {0: high[0]}, 2000))
    share = np.mean(_near(draws, high[0])[:, 1] <= high[1])
    assert_array_equal(drawn[:, 0], high[0])
    assert np.mean(drawn[:, 1] <= high[1]) == pytest.approx(share, abs=0.045)
    found = model.conditional_cdf(1, high[1], {0: high[0]}, draws=2000)
    assert found == pytest.approx(share, abs=0.045)
    back = model.conditional_quantile(1, found, {0: high[0]}, draws=2000)
    assert back == pytest.approx(high[1], abs=0.01 * (high[1] - low[1]))


def gaps(case):
    model, (draws, (_, high)) = case.model, _plain_draws(case)
    row = np.where(np.arange(model.dim) == 0, high, np.nan)
    filled = model.impute(KEY, row, 2000)
    assert_array_equal(filled[:, 0], high[0])
    share = np.mean(_near(draws, high[0])[:, 1] <= high[1])
    assert np.mean(filled[:, 1] <= high[1]) == pytest.approx(share, abs=0.045)
    # The density of all but the last variable, by the midpoint rule over that one's quantiles.
    edges = np.quantile(draws[:, -1], np.linspace(0, 1, ROWS + 1))
    rows = np.column_stack([np.tile(high[:-1], (ROWS, 1)), (edges[1:] + edges[:-1]) / 2])
    expected = np.log(np.exp(model.log_prob(rows)) @ np.diff(edges))
    found = model.log_prob(np.append(high[:-1], np.nan), missing="marginalize")
    assert found == pytest.approx(expected, abs=0.02)


def fit_to_gaps(case):
    """Some gaps leave the estimates near those of the complete rows."""
    rows = np.array(case.data)
    rows[np.flatnonzero(rows[:, 0] > np.median(rows[:, 0]))[: ROWS // 25], 1] = np.nan
    found, errors = jv.fit(case.model, rows, missing="impute"), case.result.std_errors()
    assert found.converged and found.n_obs == ROWS
    assert np.all(abs(found.model.parameters - case.result.model.parameters) < errors)
    assert_allclose(found.std_errors(), errors, rtol=0.5)


QUICK = [flat_parameters, fit, summary, save_and_load, compare]
SLOW = [
    *(standard_errors, resampling, simulating, posterior, numpyro_distribution, train, maximize),
    *(goodness_of_fit, measures, mutual_information, scatter_plot, plot_of_estimates),
    *(plot_of_trees, margins, strict_jax, bfloat16, export),
]
CONDITIONING = [probability, conditioning, gaps]
CAPABILITIES = [*QUICK, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW)]
TOLERATED = "ignore:.*(effective sample|R-hat|diverged|bootstrap fits|max_epochs)"
"""The warnings of runs that are kept short."""
