import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.discrete.discrete_model import NegativeBinomial

import jaxvine as jv
from jaxvine import margins
from tests.margins.cases import CONTINUOUS, DISCRETE, draws
from tests.references.compilations import compilations

X = draws(stats.norm(3, 2), 200)


@pytest.mark.parametrize(
    ("name", "held", "order"),
    [
        ("student_t", {}, lambda df, loc, scale: [loc, scale, df]),
        ("log_normal", {"floc": 0}, lambda s, _, scale: [np.log(scale), s]),
        ("gamma", {"floc": 0}, lambda a, _, scale: [a, 1 / scale]),
        ("beta", {"floc": 0, "fscale": 1}, lambda a, b, *_: [a, b]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_estimates_match_scipy(name, held, order):
    peer = CONTINUOUS[name][1]
    x = draws(peer)
    theirs, result = peer.dist.fit(x, **held), margins.fit(name, x)
    assert_allclose(result.model.parameters, order(*theirs), rtol=1e-4)
    assert -1e-9 < result.loglik - peer.dist.logpdf(x, *theirs).sum() < 1e-4


def test_negative_binomial_matches_statsmodels():
    x = draws(DISCRETE["negative_binomial"][1])
    theirs = NegativeBinomial(x, np.ones(len(x))).fit(method="newton", disp=0)
    result = margins.fit("negative_binomial", x)
    mean, concentration = np.exp(theirs.params[0]), 1 / theirs.params[1]
    assert_allclose(result.model.parameters, [mean, concentration], rtol=1e-6)
    assert_allclose(result.std_errors(), theirs.bse * [mean, concentration**2], rtol=1e-5)


def test_standard_errors_of_a_normal():
    result = margins.fit("normal", X)
    expected = X.std() / np.sqrt([200, 400])
    assert_allclose(result.std_errors(), expected)
    robust = expected * np.sqrt([1, 1 + stats.kurtosis(X) / 2])
    assert_allclose(result.std_errors("sandwich"), robust)
    assert_allclose(result.std_errors("bootstrap"), robust, rtol=0.15)
    limits = X.std() * np.exp(np.array([-1, 1]) * stats.norm.ppf(0.975) / 20)
    assert_allclose(result.confidence_intervals()[1], limits)
    assert "Normal  loc" in result.summary()


@pytest.mark.parametrize(("shift", "factor"), [(0, 1e-9), (1e9, 1e4)])
def test_estimates_do_not_depend_on_units(shift, factor):
    x = draws(stats.skewnorm(4)) / np.sqrt(draws(stats.chi2(6), seed=1))
    plain, moved = (margins.fit("skewed_t", y).model for y in (x, shift + factor * x))
    undone = (moved.parameters - [shift, 0, 0, 0]) / [factor, factor, 1, 1]
    assert_allclose(undone, plain.parameters, rtol=1e-5)


@pytest.mark.parametrize("name", ["student_t", "log_normal", "gamma", "beta", *DISCRETE])
def test_selection_finds_the_family(name):
    margin, peer = (CONTINUOUS | DISCRETE)[name]
    x = np.minimum(draws(peer), 2) if name == "ordinal" else draws(peer)  # levels without holes
    result = margins.select(x, discrete=name in DISCRETE, criterion="bic")
    assert type(result.model) is type(margin)
    assert result.notes[0].startswith(f"BIC: {type(margin).__name__} {result.bic:.1f}")


def test_selection_keeps_amounts_positive():
    x = 3 + draws(stats.t(3))
    x = x[x > 0]
    assert float(margins.select(x).model.quantile(1e-9)) >= 0
    assert float(margins.select(x, bounds=(None, None)).model.quantile(1e-9)) < 0


def test_other_columns_and_lengths_compile_nothing():
    margins.select(draws(stats.t(5), 300))
    with compilations() as names:
        margins.select(draws(stats.t(3), 5000))
    assert names == []


def test_weights_and_missing_values():
    counts = np.arange(200) % 3
    repeated = margins.fit("student_t", np.repeat(X**3, counts)).model.parameters
    assert_allclose(margins.fit("student_t", X**3, weights=counts).model.parameters, repeated, 1e-5)
    gappy = np.where(counts == 0, np.nan, X)
    assert_allclose(margins.fit("normal", gappy, missing="drop").model.loc, np.nanmean(gappy))


def test_bounds_of_the_search_are_flagged():
    result = margins.fit("student_t", draws(stats.uniform(-1, 2)))
    assert result.converged and result.on_bound.tolist() == [False, False, True]


class Broken(margins.Normal):
    def _log_density(self, x):
        return x * np.nan


def test_a_family_whose_likelihood_is_nan_is_dropped_and_reported():
    with pytest.warns(jv.FitWarning, match="Broken.* was dropped"):
        assert type(margins.select(X, families=[Broken, "normal"]).model) is margins.Normal


def test_an_unconverged_fit_says_so():
    with pytest.warns(jv.FitWarning, match="StudentT to x did not converge"):
        assert not margins.fit("student_t", X**3, max_steps=1).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: margins.fit("gamma", X), "Gamma needs positive values, but x has -"),
        (lambda: margins.fit("poisson", X), "needs counts"),
        (lambda: margins.fit("cauchy", X), "family must name one of"),
        (lambda: margins.fit("normal", [1, 1, 1]), "constant"),
        (lambda: margins.fit("normal", [1.0]), "at least 2"),
        (lambda: margins.fit("normal", [1, np.inf]), "infinite in row 1"),
        (lambda: margins.fit("normal", [1, 2, np.nan]), r"missing values in 1 row\(s\): \[2\]"),
        (lambda: margins.fit("normal", np.ones((5, 2))), "fit_joint"),
        (lambda: margins.fit("normal", X, weights=[1]), "weights must have shape"),
        (lambda: margins.fit("normal", X, tail=0.1), "'tail' is not an option of Normal"),
        (lambda: margins.fit("normal", X, bounds=(-99, 99)), "not the support of Normal"),
        (lambda: margins.fit("kernel", X, bounds=(0, None)), "its values run from"),
        (lambda: margins.fit("kernel", X, bounds=0), "must be a pair"),
        (lambda: margins.fit("kernel", X, smoothing=0), "smoothing must be positive"),
        (lambda: margins.fit("kernel", [0, 1, 1]), "declare it as discrete"),
        (lambda: margins.fit("pareto_tails", X, tail=0.01), "a Pareto tail needs 10"),
        (lambda: margins.select([1, 2, 3], families=["normal", "poisson"]), "mixes discrete"),
        (lambda: margins.select(X, families=["normal"], discrete=True), "declared discrete"),
        (lambda: margins.select(X, criterion="cv"), "criterion must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
