"""A vine copula distribution for scikit-learn: as a density estimator, and as an imputer."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import jax
import numpy as np

from jaxvine.data.column import Bounds
from jaxvine.data.filling import filled
from jaxvine.data.frames import Native, UserData, collected, is_frame, open_frame
from jaxvine.data.gaps import Gaps
from jaxvine.data.matching import aligned, variable_key
from jaxvine.data.tables import Table
from jaxvine.data.validation import checked_weights
from jaxvine.kernels.placement import with_placed_methods
from jaxvine.models.joint import imputation
from jaxvine.selection.families import FamiliesByTree
from jaxvine.selection.joint.fit_joint import fit_joint
from jaxvine.selection.tree_selection import Structure

try:
    from sklearn.base import BaseEstimator, DensityMixin, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "VineDensity and VineImputer need scikit-learn: pip install 'jaxvine[sklearn]'."
    ) from error

_MOST_COPIES = 10**7


def _weights(sample_weight: UserData, rows: int) -> np.ndarray:
    """One number stands for all rows, and the index of a pandas series means nothing."""
    given = np.asarray(1.0 if sample_weight is None else sample_weight)
    try:
        weights = checked_weights(given if given.ndim else np.full(rows, given), rows)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("weights", "sample_weight", 1)) from None
    if not weights.any():
        raise ValueError("sample_weight must not be zero for every row.")
    return weights


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class _VineModel(BaseEstimator):
    """The options of `fit_joint`, as the parameters of a scikit-learn estimator."""

    margins: object = "auto"
    types: Mapping[int | str, object] | None = None
    discrete: Sequence[int | str] | None = None
    bounds: Mapping[int | str, Bounds] | None = None
    method: Literal["ranks", "ifm", "mle"] = "ranks"
    families: FamiliesByTree | None = None
    criterion: str = "aic"
    structure: Structure | None = None
    truncation: int | str | None = None

    def _fit(self, x: UserData, **options: Any) -> Self:
        shared = {own.name: getattr(self, own.name) for own in dataclasses.fields(_VineModel)}
        self.result_ = fit_joint(x, progress=False, **shared, **options)
        self.model_ = self.result_.model
        return self


@with_placed_methods
class VineDensity(DensityMixin, _VineModel):
    """A density for raw data, from margins and a vine copula, for pipelines and grid searches.

    All arguments are those of `jaxvine.fit_joint` and `jaxvine.select`. Results are NumPy
    arrays, computed in float64.

    Args:
        margins: The family, or the group to choose from, for all columns or for each.
        types: For some columns their type, such as `"count"`; the others are recognised.
        discrete: All the columns of numbers that are discrete.
        bounds: The support of some columns, such as `{"rain": (0, None)}`.
        method: How the copula is fitted: `"ranks"`, `"ifm"` or `"mle"`.
        families: The pair copulas to choose from; by default the classic ones and kernels.
        criterion: What compares them: `"loglik"`, `"aic"`, `"bic"` or `"mbicv"`.
        structure: The kind of vine to select, such as `"rvine"` or `"dvine"`, or a `VineStructure`.
            With it, labels are variables of that one vine; by default they are groups.
        truncation: The number of trees, or a rule that chooses it; by default all.

    Attributes:
        model_: The fitted `JointDistribution`.
        result_: The `FitResult`, with its summary and standard errors.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(30, 2))
        >>> VineDensity(margins="normal", families=["gaussian"]).fit(x).score_samples(x).shape
        (30,)
    """

    def _checked(self, X: UserData, **options: object) -> Native:
        """A table stays as it is, since it may hold labels; any other input becomes a matrix."""
        if not (is_frame(X) or isinstance(X, Table)):
            return validate_data(self, X, dtype=np.float64, **options)
        X = collected(X)
        if "reset" not in options:
            validate_data(self, X, skip_check_array=True)
        return X

    def fit(self, X: UserData, y: object = None, sample_weight: UserData = None) -> Self:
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
        weights = _weights(aligned(sample_weight, X, "sample_weight"), len(x))
        if (weights % 1).any() or weights.sum() > max(len(x), _MOST_COPIES):
            return self._fit(x, weights=weights)
        rows = np.repeat(np.arange(len(x)), weights.astype(int))
        return self._fit(open_frame(x)[rows].to_native() if is_frame(x) else x[rows])

    def score_samples(self, X: UserData) -> np.ndarray:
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

    def score(self, X: UserData, y: object = None, sample_weight: UserData = None) -> float:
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

    def sample(self, n_samples: int = 1, random_state: object = None) -> Native:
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


@with_placed_methods
@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class VineImputer(OneToOneFeatureMixin, TransformerMixin, _VineModel):
    """Fills each gap from its distribution given the rest of its row, under margins and a vine.

    By default a gap gets its conditional mean or, in a column of labels or Booleans, its most
    probable level. Observed values stay as they are. The result is a float64 matrix, unless the
    data have labels: then it is a table like the input. The arguments from `margins` on are
    those of `jaxvine.fit_joint` and `jaxvine.select`.

    Args:
        missing: How the fit treats incomplete rows. `"impute"`, which is stochastic EM, allows
            the gaps to depend on observed values. `"pairwise"` and `"drop"` are quicker, but
            biased unless values are missing completely at random.
        sample_posterior: Whether to fill in draws, with the decimals of the data. They keep the
            spread and the dependence, which means understate and overstate.
        random_state: For those draws, as usual in scikit-learn.
        margins: The family, or the group to choose from, for all columns or for each.
        types: For some columns their type, such as `"count"`; the others are recognised.
        discrete: All the columns of numbers that are discrete.
        bounds: The support of some columns, such as `{"rain": (0, None)}`.
        method: How the copula is fitted: `"ranks"`, `"ifm"` or `"mle"`.
        families: The pair copulas to choose from; by default the classic ones and kernels.
        criterion: What compares them: `"loglik"`, `"aic"`, `"bic"` or `"mbicv"`.
        structure: The kind of vine to select, such as `"rvine"` or `"dvine"`, or a `VineStructure`.
            With it, labels are variables of that one vine; by default they are groups.
        truncation: The number of trees, or a rule that chooses it; by default all.

    Attributes:
        model_: The fitted `JointDistribution`.
        result_: The `FitResult`, with its summary and standard errors.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(30, 2))
        >>> imputer = VineImputer(margins="normal", families=["gaussian"]).fit(x)
        >>> imputer.transform([[0.5, np.nan]]).shape
        (1, 2)
    """

    missing: Gaps = "impute"
    sample_posterior: bool = False
    random_state: int | np.random.RandomState | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.non_deterministic = bool(self.sample_posterior)
        return tags

    def _checked(self, X: UserData, *, reset: bool) -> Native:
        """A table stays as it is, since it may hold labels; any other input becomes a matrix."""
        if is_frame(X) or isinstance(X, Table):
            return validate_data(self, collected(X), reset=reset, skip_check_array=True)
        options = {"ensure_all_finite": "allow-nan", "ensure_min_samples": 1 + reset}
        return validate_data(self, X, reset=reset, dtype=np.float64, **options)

    def fit(self, X: UserData, y: object = None) -> Self:
        """Choose and estimate the margins and the vine.

        Args:
            X: A table or a matrix, one row per observation, with NaN in its gaps.
            y: Ignored; pipelines pass it.

        Returns:
            The imputer itself, with `model_` and `result_`.
        """
        return self._fit(self._checked(X, reset=True), missing=self.missing)

    def transform(self, X: UserData) -> Native:
        """Fill the gaps.

        Args:
            X: A table or a matrix with the columns of the fit.

        Returns:
            A complete copy of `X`. It is a float64 matrix, unless `X` is a table with labels.
        """
        check_is_fitted(self)
        model, given = self.model_, self._checked(X, reset=False)
        # A matrix holds labels here, as it did in the fit, but a model would take them for codes.
        is_matrix = isinstance(given, np.ndarray)
        table = (
            {variable_key(model.names, j): x for j, x in enumerate(given.T)} if is_matrix else given
        )
        x = imputation.read_rows(model, table).astype(np.float64)
        if self.sample_posterior:
            seed = check_random_state(self.random_state).randint(2**31 - 1)
            draw = imputation.completed(model, x, np.random.default_rng(seed), 1)[0]
            complete = imputation.rounded(model, x, draw)
        else:
            complete = imputation.predicted(model, x)
        if not model.levels:
            return complete
        result = filled(table, complete, np.isnan(x), model.names, model.table_schema)
        return np.column_stack(list(result.values())).astype(np.float64) if is_matrix else result
