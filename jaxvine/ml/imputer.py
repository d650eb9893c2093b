"""Filling gaps from a vine copula distribution, as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np

from jaxvine.data.filling import filled
from jaxvine.data.frames import collected, is_frame
from jaxvine.data.matching import variable_key
from jaxvine.data.tables import Table
from jaxvine.kernels.placement import with_placed_methods
from jaxvine.models.joint import imputation
from jaxvine.selection.joint.fit_joint import fit_joint

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError("VineImputer needs scikit-learn: pip install 'jaxvine[sklearn]'.") from error


@with_placed_methods
class VineImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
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
        families: The pair copulas to choose from.
        criterion: What compares them: `"loglik"`, `"aic"`, `"bic"` or `"mbicv"`.
        structure: The kind of vine to select, such as `"rvine"` or `"dvine"`, or a `VineStructure`.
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

    def __init__(
        self,
        *,
        missing: Any = "impute",
        sample_posterior: bool = False,
        random_state: Any = None,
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
        self.missing = missing
        self.sample_posterior = sample_posterior
        self.random_state = random_state
        self.margins = margins
        self.types = types
        self.discrete = discrete
        self.bounds = bounds
        self.method = method
        self.families = families
        self.criterion = criterion
        self.structure = structure
        self.truncation = truncation

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.non_deterministic = bool(self.sample_posterior)
        return tags

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """A table stays as it is, since it may hold labels; any other input becomes a matrix."""
        if is_frame(X) or isinstance(X, Table):
            return validate_data(self, collected(X), reset=reset, skip_check_array=True)
        options = {"ensure_all_finite": "allow-nan", "ensure_min_samples": 1 + reset}
        return validate_data(self, X, reset=reset, dtype=np.float64, **options)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose and estimate the margins and the vine.

        Args:
            X: A table or a matrix, one row per observation, with NaN in its gaps.
            y: Ignored; pipelines pass it.

        Returns:
            The imputer itself, with `model_` and `result_`.
        """
        options = self.get_params(deep=False)
        del options["sample_posterior"], options["random_state"]
        self.result_ = fit_joint(self._checked(X, reset=True), progress=False, **options)
        self.model_ = self.result_.model
        return self

    def transform(self, X: Any) -> Any:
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
