import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxvine as jv

OPTIONS = {"margins": "normal", "families": ["gaussian"]}
X = np.random.default_rng(0).multivariate_normal([1, -5], [[4, 1.4], [1.4, 1]], 200)


# The checks fit integer-valued and perfectly dependent columns, which rightly give warnings.
@pytest.mark.filterwarnings("ignore::jaxvine.FitWarning")
@parametrize_with_checks([jv.ml.VineDensity(**OPTIONS)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_normal_margins_and_a_gaussian_copula_are_the_multivariate_normal():
    frame = pd.DataFrame(X, columns=["a", "b"])
    density = jv.ml.VineDensity(**OPTIONS, method="ifm").fit(frame)
    expected = stats.multivariate_normal(X.mean(0), np.cov(X.T, bias=True)).logpdf(X)
    assert_allclose(density.score_samples(frame), expected, atol=1e-4)
    assert density.model_.names == ("a", "b")
    draws = density.sample(4000, random_state=1)
    assert_array_equal(draws, density.sample(4000, random_state=1))
    assert_allclose(np.cov(draws.T), np.cov(X.T), rtol=0.1)


def test_a_grid_search_prefers_dependence():
    search = GridSearchCV(jv.ml.VineDensity(**OPTIONS), {"truncation": [0, 1]}, cv=2, refit=False)
    assert search.fit(X).best_params_ == {"truncation": 1}


@pytest.mark.filterwarnings("ignore::jaxvine.FitWarning")
def test_whole_weights_are_copies_of_the_rows_with_their_labels():
    counts = np.random.default_rng(1).integers(0, 4, len(X))
    frame = pd.DataFrame(X, columns=["a", "b"])
    backwards = pd.Series(counts, frame.index)[::-1]
    weighted = jv.ml.VineDensity(**OPTIONS).fit(frame, sample_weight=backwards)
    repeated = jv.ml.VineDensity(**OPTIONS).fit(frame.loc[frame.index.repeat(counts)])
    assert weighted.model_ == repeated.model_ and weighted.result_.bic == repeated.result_.bic
    assert weighted.score(frame, sample_weight=counts) == pytest.approx(
        repeated.score(frame.loc[frame.index.repeat(counts)])
    )
    same = jv.ml.VineDensity(**OPTIONS).fit(X, sample_weight=0.5)
    assert_allclose(same.model_.parameters, jv.ml.VineDensity(**OPTIONS).fit(X).model_.parameters)
    with pytest.raises(ValueError, match="sample_weight must be finite and not negative"):
        same.fit(X, sample_weight=-counts)
