"""A vine copula distribution as a scikit-learn density estimator."""

from typing import Any, Self

import jax
import numpy as np

from jaxvine.data.frames import collected, is_frame, open_frame
from jaxvine.data.matching import aligned
from jaxvine.data.tables import Table
from jaxvine.data.validation import checked_weights
from jaxvine.kernels.placement import with_placed_methods
from jaxvine.selection.joint.fit_joint import fit_joint

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError("VineDensity needs scikit-learn: pip install 'jaxvine[sklearn]'.") from error


_MOST_COPIES = 10**7


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    """One number stands for all rows, and the index of a pandas series means nothing."""
    given = np.asarray(1.0 if sample_weight is None else sample_weight)
    try:
        weights = checked_weights(given if given.ndim else np.full(rows, given), rows)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("weights", "sample_weight", 1)) from None
    if not weights.any():
        raise ValueError("sample_weight must not be zero for every row.")
    return weights


@with_placed_methods
class VineDensity(DensityMixin, BaseEstimator):
    """A density for raw data, from margins and a vine copula, for pipelines and grid searches.

    All arguments are those of `jaxvine.fit_joint` and `jaxvine.select`. Results are NumPy
    arrays, computed in float64.

    Args:
        margins: The family, or the group to choose from, for all columns or for each.
        types: For some columns their type, such as `"count"`; the others are recognised.
        discrete: All the columns of numbers that are discrete.
        bounds: The support of some columns, such as `{"rain": (0, None)}`.
        method: How the copula is fitted: `"ranks"`, `"ifm"` or `"mle"`.
        families: The pair copulas to choose from.
        criterion: What compares them: `"loglik"`, `"aic"`, `"bic"` or `"mbicv"`.
        structure: The kind of vine to select, such as `"rvine"` or `"dvine"`, or a `VineStructure`.
        truncation: The number of trees, or a rule that chooses it; by default all.

    Attributes:
        model_: The fitted `JointDistribution`.
        result_: The `FitResult`, with its summary and standard errors.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(30, 2))
        >>> VineDensity(margins="normal", families=["gaussian"]).fit(x).score_samples(x).shape
        (30,)
    """

    def __init__(
        self,
        *,
        margins: Any = "auto",
        types: Any = None,
        discrete: Any = None,
        bounds: Any = None,
        method: Any = "ranks",
        families: Any = "classic",
        criterion: str = "aic",
        structure: Any = "rvine",
        truncation: Any = None,
    ) -> None:
        self.margins = margins
        self.types = types
        self.discrete = discrete
        self.bounds = bounds
        self.method = method
        self.families = families
        self.criterion = criterion
        self.structure = structure
        self.truncation = truncation

    def _checked(self, X: Any, **options: Any) -> Any:
        """A table stays as it is, since it may hold labels; any other input becomes a matrix."""
        if not (is_frame(X) or isinstance(X, Table)):
            return validate_data(self, X, dtype=np.float64, **options)
        X = collected(X)
        if "reset" not in options:
            validate_data(self, X, skip_check_array=True)
        return X

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Choose and estimate the margins and the vine.

        Args:
            X: A table or a matrix, one row per observation.
            y: Ignored; pipelines pass it.
            sample_weight: A weight for each row. Whole numbers count as that many
                copies of a row, up to ten million in all; of other weights only the ratios matter.

        Returns:
            The estimator itself, with `model_` and `result_`.
        """
        x = self._checked(X, ensure_min_samples=2)
        weights: Any = _weights(aligned(sample_weight, X, "sample_weight"), len(x))
        if not (weights % 1).any() and weights.sum() <= max(len(x), _MOST_COPIES):
            rows, weights = np.repeat(np.arange(len(x)), weights.astype(int)), None
            x = open_frame(x)[rows].to_native() if is_frame(x) else x[rows]
        options = self.get_params(deep=False)
        self.result_ = fit_joint(x, weights=weights, progress=False, **options)
        self.model_ = self.result_.model
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row.

        Args:
            X: A table or a matrix with the columns of the fit.

        Returns:
            An array of shape `(n_samples,)`.
        """
        check_is_fitted(self)
        x = self._checked(X, reset=False)
        if isinstance(x, np.ndarray) and self.model_.levels and self.model_.names is None:
            x = x.astype(object)  # it holds labels, as the fitted matrix did, and not their codes
        with jax.enable_x64():
            return np.array(self.model_.log_prob(x), np.float64)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The weighted mean log density of the rows.

        Args:
            X: A table or a matrix with the columns of the fit.
            y: Ignored; pipelines pass it.
            sample_weight: A weight `w` for each row; by default 1.

        Returns:
            `sum(w log f(x)) / sum(w)`; higher is better.
        """
        values = self.score_samples(X)
        weights = _weights(aligned(sample_weight, X, "sample_weight"), len(values))
        return float(np.average(values[weights > 0], weights=weights[weights > 0]))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Any:
        """Draws from the fitted distribution.

        Args:
            n_samples: The number of rows.
            random_state: A seed, a `RandomState` or `None`, as usual in scikit-learn.

        Returns:
            A matrix of shape `(n_samples, n_features)` or, if the data had labels, a table like
            them.
        """
        check_is_fitted(self)
        seed = check_random_state(random_state).randint(2**31 - 1)
        draw = self.model_.sample_table if self.model_.levels else self.model_.draw_rows
        with jax.enable_x64():
            return draw(jax.random.key(seed), n_samples)
