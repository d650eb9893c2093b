"""D-vine quantile regression (Kraus and Czado, 2015)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxvine.conditioning.events import probability_logit
from jaxvine.data.column import Bounds
from jaxvine.data.filling import is_table
from jaxvine.data.frames import Native, UserData, collected, column_labels, is_series
from jaxvine.data.labelled import read_labelled
from jaxvine.data.matching import aligned, rows_among, variable_index
from jaxvine.data.observations import Observations
from jaxvine.data.options import require_count
from jaxvine.data.validation import Missing
from jaxvine.fitting.estimator import FitInput
from jaxvine.fitting.joint.estimator import JointEstimator
from jaxvine.fitting.joint.likelihood import heavy_ties, observations, rank_logits
from jaxvine.fitting.joint.reading import RawTable, read_raw
from jaxvine.fitting.margins import choice
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed, with_placed_methods
from jaxvine.models.joint import conditional, conditional_mean
from jaxvine.selection.covariates import forward_selection
from jaxvine.selection.criteria import Criterion
from jaxvine.selection.edge_selection import PairRules
from jaxvine.selection.families import Families, resolve_families
from jaxvine.selection.joint.fit_joint import JointSelection
from jaxvine.selection.joint.variables import Described, Variable, describe
from jaxvine.structure.structure import VineStructure


@with_placed_methods
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuantileRegression:
    """The distribution of a response given covariates; see `quantile_regression`.

    Attributes:
        result: The fit of a `JointDistribution` of the response and the chosen covariates.
        gains: By how much each covariate, in turn, lowered the conditional AIC or BIC.
    """

    result: FitResult
    gains: tuple[float, ...]
    _columns: tuple[str, ...]

    @property
    def response(self) -> str:
        """The name of the response."""
        return self.result.model.names[0]

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates, in the order in which they were chosen."""
        return self.result.model.names[1:]

    def quantile(self, x: UserData, level: ArrayLike | Sequence[float] = 0.5) -> np.ndarray:
        """The response's quantiles in each row of `x`.

        Args:
            x: A table with the covariates, or a matrix with the columns that were fitted. The
                response may be left out. A value that the model thinks impossible gives a warning.
            level: One level or several. Their quantiles cannot cross.

        Returns:
            An array `(rows, *level.shape)`; of labels, if the response has them.
        """
        levels = np.asarray(level, np.float64)
        with jax.enable_x64():
            probability_logit(levels, "level", closed=False)
            found = np.moveaxis(self._evaluate(x, levels[..., None], inverse=True), -1, 0)
        coding = self.result.model.table_schema[0]
        return coding.entries(found) if coding.levels else found

    def cdf(self, x: UserData, value: UserData) -> np.ndarray:
        """`P(response <= value)` in each row of `x`.

        Args:
            x: The covariates, as for `quantile`.
            value: One value or label of the response, or one for each row.

        Returns:
            A probability for each row.
        """
        with jax.enable_x64():
            return self._evaluate(x, aligned(value, rows_among(x), "value"), inverse=False)

    def mean(self, x: UserData) -> np.ndarray:
        """The response's conditional mean in each row of `x`.

        It is a sum over the levels of a discrete response, and otherwise the integral of the
        conditional quantiles. For a Boolean response it is the probability of `True`.

        Args:
            x: The covariates, as for `quantile`.

        Returns:
            An array `(rows,)`.

        Raises:
            ValueError: If the response holds text, or its tail is too heavy to have a mean.
        """
        model, (given, rows) = self.result.model, self._covariates(x)
        margin, labels = model.margins[0], model.table_schema[0].levels
        if any(isinstance(label, str) for label in labels or ()):
            raise ValueError(
                f"The response {self.response!r} has the labels {list(labels or ())}, and so no "
                "mean. Use cdf for their probabilities, or give them as numbers."
            )
        with jax.enable_x64():
            known = conditional.read_condition(model, given, None, is_lenient=True)
            if labels:
                levels = np.array(labels, object), np.array(labels, np.float64)
                found = conditional_mean.by_levels(model, 0, known, *levels)
            elif margin.discrete and (values := conditional_mean.levels_of(margin)) is not None:
                found = conditional_mean.by_levels(model, 0, known, values, values)
            else:
                found = conditional_mean.by_quantiles(model, 0, known)
        return np.array(np.broadcast_to(found, (rows,)))

    def _named(self, x: UserData) -> Native:
        """A table with names as it is, and a matrix with those of the columns that were fitted."""
        labels = list(x) if isinstance(x, Mapping) else column_labels(x) if is_table(x) else []
        if labels != list(range(len(labels))) or set(map(str, labels)) == set(self._columns):
            return x
        matrix = np.asarray(x, object if self.result.model.levels else np.float64)
        others = [name for name in self._columns if name != self.response]
        if matrix.ndim != 2 or matrix.shape[1] - len(others) not in (0, 1):
            raise ValueError(f"x must have shape (rows, {len(others)}); got {matrix.shape}.")
        names = others if matrix.shape[1] == len(others) else self._columns
        return dict(zip(names, matrix.T, strict=True))

    def _covariates(self, x: UserData) -> tuple[dict[str, np.ndarray], int]:
        """The columns of the chosen covariates, and the number of rows."""
        table = self._named(x.to_frame().T.infer_objects() if is_series(x) else collected(x))
        if not self.covariates:
            is_dict = isinstance(table, Mapping)
            return {}, np.size(next(iter(table.values()))) if is_dict else len(table)
        values, _, schema = read_labelled(table, "x", self.covariates)
        columns = schema.entries(np.atleast_2d(values))
        return dict(zip(self.covariates, columns, strict=True)), len(columns[0])

    def _evaluate(self, x: UserData, point: UserData, *, inverse: bool) -> np.ndarray:
        """The D-vine simulates the response last, so its h-functions give the answer."""
        model, (given, rows) = self.result.model, self._covariates(x)
        known = conditional.read_condition(model, given, None, is_lenient=True)
        found = np.asarray(known.marginal(self.response, point, None, 2, inverse))
        return np.array(np.broadcast_to(found, np.broadcast_shapes(found.shape, (rows,))))

    def __repr__(self) -> str:
        return f"QuantileRegression({self.response!r}, covariates={list(self.covariates)})"


@placed
def quantile_regression(
    x: UserData,
    response: int | str,
    *,
    families: Families = "classic",
    criterion: Literal["loglik", "aic", "bic"] = "aic",
    max_covariates: int | None = None,
    margins: object = "auto",
    types: Mapping[int | str, str | Sequence[object]] | None = None,
    discrete: Sequence[int | str] | None = None,
    bounds: Mapping[int | str, Bounds] | None = None,
    weights: UserData = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> QuantileRegression:
    """Model one column given the others, by a D-vine that has it at one end.

    The covariate that most improves the response's conditional `criterion` joins the other
    end, until none does. The response's conditional cdf is then a chain of h-functions, and
    its quantile at the level `a` is

        q(a | x) = F_Y^-1(C^-1(a | F_1(x_1), ..., F_k(x_k)))

    where `C` is the copula's conditional cdf of the response given the `k` chosen covariates.
    The method is that of Kraus and Czado (2015).

    Args:
        x: Raw data, with the response among the columns.
        response: Its name or number.
        families: As for `select`.
        criterion: What chooses the covariates and the families.
        max_covariates: The most covariates to take.
        margins: One choice for all columns, or a dict by column, as for `fit_joint`.
        types: The types of some columns, as for `fit_joint`, which recognises the others.
        discrete: All the columns of numbers that are discrete, as for `fit_joint`.
        bounds: The support of some columns, as for `fit_joint`.
        weights: A weight for each row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A `QuantileRegression`, whose `quantile`, `cdf` and `mean` predict from new covariates.
    """
    for argument, option in ("margins", margins), ("bounds", bounds):
        if isinstance(option, list | tuple):
            raise TypeError(f"{argument} must be a dict by column, not a list.")
    sample, rows, schema = read_raw(FitInput(x, weights, missing, argument="x"), None)
    dim = len(sample.columns)
    names = sample.names or tuple(map(str, range(dim)))
    first = variable_index(response, dim, names, "response")
    limit = dim if max_covariates is None else max_covariates
    require_count(limit, "max_covariates", 0)
    found = RawTable(dataclasses.replace(sample, names=names), rows, schema)
    table = describe(found, margins, types, discrete, bounds).in_best_order(first)
    if table.variables[first].column_type.kind == "unordered":
        raise ValueError(
            f"The response {names[first]!r} has levels without an order, and so no quantiles. "
            "List them in their order in types, or use fit_joint and its conditional methods."
        )
    data = _ranks(table)
    rules = PairRules({0: resolve_families(families)}, Criterion(criterion, data.count))
    with jax.enable_x64():
        limit, spent = min(limit, dim - 1), list(map(_spent_on_order, table.variables))
        order, gains = forward_selection(data, first, rules, limit, spent, progress)
    chosen = table._replace(
        variables=[table.variables[j] for j in order], names=tuple(names[j] for j in order)
    )
    structure = VineStructure.dvine(range(len(order)))
    options = {"structure": structure, "families": families, "criterion": criterion}
    selection = JointSelection(JointEstimator("ranks", progress=progress), options)
    estimator, estimate = selection.run(chosen)
    result = fit_result(estimator, estimate, chosen.data, chosen.notes_on(estimate.model))
    return QuantileRegression(result, tuple(gains), names)


def _spent_on_order(variable: Variable) -> float:
    """The parameters that the order of a label's levels is worth, as the corrected AIC counts."""
    if variable.column_type.kind != "unordered":
        return 0.0
    levels, rows = len(np.unique(variable.column.x)), len(variable.column.x)
    return (levels - 2) * rows / max(rows - levels - 1, 1)


def _ranks(table: Described) -> Observations:
    """The copula data of all columns, before any has a margin."""
    logits, discrete = [], []
    for column, column_type, _, wanted, is_declared in table.variables:
        is_discrete = column_type.is_discrete or is_declared or choice.is_discrete(wanted)
        atoms = np.union1d(column_type.atoms, heavy_ties(column, np.array(column_type.atoms)))
        logits.append(rank_logits(column, None if is_discrete else atoms))
        discrete.append(bool(is_discrete or atoms.size))
    return observations(np.array(logits), tuple(discrete), table.data)


def fitted_columns(regression: QuantileRegression) -> tuple[str, ...]:
    """The names of all columns of the fitted table, in their order."""
    return regression._columns
