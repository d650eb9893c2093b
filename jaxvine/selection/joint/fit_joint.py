"""From a table of raw data to a fitted joint distribution."""

import operator
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxvine.data.censoring import Censored
from jaxvine.data.column import Bounds
from jaxvine.data.frames import Native
from jaxvine.data.gaps import Gaps
from jaxvine.data.observations import Observations
from jaxvine.data.options import checked_key, host_generator
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator, FitInput
from jaxvine.fitting.imputation.censoring import conditions_on_censored
from jaxvine.fitting.imputation.joint import JointEM, StagewiseEM, imputing
from jaxvine.fitting.imputation.stochastic_em import Choose, require_untested
from jaxvine.fitting.joint.estimator import JointEstimator, require_identified
from jaxvine.fitting.joint.likelihood import copula_data
from jaxvine.fitting.joint.reading import read_raw
from jaxvine.fitting.margins import choice
from jaxvine.fitting.margins.likelihood import MarginFit
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed
from jaxvine.model import AbstractModel
from jaxvine.models.joint.model import checked_copula
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.reporting import progress_bar, warn
from jaxvine.selection.criteria import Criterion
from jaxvine.selection.families import families_by_tree
from jaxvine.selection.joint.variables import (
    Described,
    Variable,
    describe,
    note_on,
    warn_of_labels_like_codes,
    with_all_levels,
)
from jaxvine.selection.margins import automatic
from jaxvine.selection.select import with_defaults
from jaxvine.selection.task import SelectionTask

Options = Mapping[str, Any]
"""Keyword arguments of `select`."""

_PLAIN_MARGINS = {
    (-np.inf, np.inf): {"normal"},
    (0.0, np.inf): {"log_normal", "gamma"},
    (0.0, 1.0): {"beta"},
}
"""For each support, the families of two parameters that have it."""


@placed
def fit_joint(
    x: Any,
    *,
    margins: Any = "auto",
    types: Mapping[int | str, Any] | None = None,
    discrete: Sequence[int | str] | None = None,
    bounds: Mapping[int | str, Bounds] | None = None,
    method: Literal["ranks", "ifm", "mle"] = "ranks",
    copula: AbstractModel | None = None,
    weights: Any = None,
    missing: Gaps = "raise",
    censored: Censored = None,
    key: Array | None = None,
    max_steps: int = 100,
    progress: bool | None = None,
    **options: Any,
) -> FitResult:
    """Choose and estimate margins and a vine copula for a table of raw data.

    Each column's type is recognised and its margin fitted, and then the copula. The result's
    `notes` give the type, the bounds and the margin of each column, which `types`, `bounds` and
    `margins` override.

    Args:
        x: A table or a matrix, one row per observation. Columns may hold numbers, Booleans, text
            or categories.
        margins: One choice for all columns, a list with a choice for each, or a dict by column,
            in which others get `"auto"`. A choice is a group of `margins.select`, a family as for
            `margins.fit`, or a set of families to choose from. A NumPyro distribution is taken
            as known. One choice for all does not extend to labels, or to columns declared discrete.
        types: For some columns `"continuous"`, `"atoms"` (continuous with spikes), `"count"`,
            `"rounded"`, `"binary"`, `"ordered"`, `"unordered"`, or a list of the levels in their
            order. The others are recognised, unless `margins` names their family.
        discrete: All the columns of numbers that are discrete, or a Boolean for each. If it is
            given, no other such column is recognised as a count or as rounded.
        bounds: The support of some columns, such as `{"rain": (0, None)}`; see `margins.fit`.
        method: `"ranks"` fits the copula to ranks, so that wrong margins cannot distort it.
            `"ifm"` fits it to the margins' cdfs: inference for margins. `"mle"` goes on from
            `"ranks"` to maximise the likelihood in all parameters together. For the first two,
            see Min (2018, lecture III).
        copula: Any model of copula data, whose structure and families are kept; by default
            `select` chooses a vine. If it or a margin takes covariates, `x` is a tuple
            `(table, covariates)`.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"`, `"pairwise"` or `"impute"` for incomplete rows, which are otherwise an
            error; see `fit`.
        censored: For some columns, a flag for each row: 0 if the value is exact, 1 or True if it
            is a lower bound, and -1 if it is an upper bound. See `select` and `fit`.
        key: A JAX random key for the draws of stochastic EM; by default they are always the same.
        max_steps: The limit on Newton steps, and on the iterations of stochastic EM.
        progress: Whether to show a progress bar; by default, on a terminal.
        **options: For `select`, such as `families` or `truncation`. `criterion="bic"` also
            chooses the margins.

    Returns:
        A `FitResult` whose `model` is a `JointDistribution`, and whose `loglik` is that of `x`. Its
        standard errors allow for the estimation of the margins.

    Examples:
        >>> from jaxvine import datasets
        >>> returns = datasets.fx_returns()[["USD", "JPY"]]
        >>> fit_joint(returns, margins="student_t", families=["gaussian"]).model.parameter_names[:3]
        ('loc[USD]', 'scale[USD]', 'df[USD]')
    """
    estimator = JointEstimator(method, max_steps, progress)
    copula = _checked_choice(copula, options)
    given = FitInput(x, weights, missing, censored, "x")
    columns = read_raw(given, copula, margins=margins, takes_gaps=True)
    table = describe(columns, margins=margins, types=types, discrete=discrete, bounds=bounds)
    _require_usable(x, table, copula)
    imputes = missing == "impute" and table.data.gaps is not None
    return (_imputed if imputes else fit_described)(table, copula, estimator, options, key)


def _checked_choice(copula: AbstractModel | None, options: Options) -> AbstractModel | None:
    """The validated `copula`, or else the options for selecting one."""
    families_by_tree(with_defaults(options, "fit_joint")["families"])  # before any margin is fitted
    if copula is None:
        return None
    copula = checked_copula(copula)
    copula.require_single()
    if unused := options.keys() - {"criterion"}:
        raise ValueError(f"{min(unused)} is for selecting a copula, but copula is given.")
    return copula


def _require_usable(x: Native, table: Described, copula: AbstractModel | None) -> None:
    """Warn of labels that look like codes, and raise if the copula cannot take these rows."""
    warn_of_labels_like_codes(x[0] if table.covariates else x, table)
    if copula is not None:
        require_identified(copula, table.data)
        for variable in table.variables:
            choice.require_unbroken(copula, variable.column, table.rows)


def fit_described(
    table: Described,
    copula: AbstractModel | None,
    estimator: JointEstimator,
    options: Options,
    key: Array | None = None,
) -> FitResult:
    """`fit_joint`, for validated arguments."""
    sample, first = table.data, estimator
    if sample.censored_columns:
        first, options = StagewiseEM.around(estimator, key, sample), {**options, "key": key}
    last: Estimator = estimator
    with jax.enable_x64():
        found, notes = chosen(table, copula, first, options)
        if conditions_on_censored(found.model, sample):
            last = imputing(estimator, key, sample)
        if isinstance(last, JointEM):
            generator = host_generator(checked_key(key))
            found = last.converged(found.model, sample, found.fixed, generator)
    notes += tuple(map(note_on, table.variables, found.model.margins))
    return fit_result(last, found, sample, notes)


def chosen(
    table: Described,
    copula: AbstractModel | None,
    estimator: JointEstimator,
    options: Options,
    share: float = 1.0,
    completed: Observations | None = None,
) -> tuple[Estimate, tuple[str, ...]]:
    """Choose the margins and then the copula, and give the estimate with notes on it.

    For a component of a mixture, criteria count only its `share` of the log-likelihood. The
    copula is fitted to the `completed` rows, if draws have replaced the bounds in those.
    """
    criterion = "bic" if options.get("criterion") in ("bic", "mbicv") else "aic"
    sample = table.data if completed is None else completed
    selector = choice.Selector(criterion, estimator.max_steps, "margins", share)
    fits, doubts = _fit_margins(table, selector, estimator.progress)
    margins = [fit.margin for fit in fits]
    if copula is None:
        data = copula_data(margins, sample, ranks=estimator.method != "ifm")
        data = data if share == 1 else data.with_weights(share * data.weights)
        arguments = with_defaults({**options, "progress": estimator.progress}, "fit_joint")
        _, second, notes = SelectionTask.of(data, **arguments).run()
    else:
        fixed = np.zeros(len(copula.flat_domains), bool)
        second, notes = estimator.given_margins(margins, sample, copula, fixed), ()
    schema = table.schema.having([variable.coding for variable in table.variables])
    return estimator.joined(fits, sample, second, schema), notes + doubts


def _imputed(
    table: Described,
    copula: AbstractModel | None,
    estimator: JointEstimator,
    options: Options,
    key: Array | None,
) -> FitResult:
    """`fit_described` by stochastic EM. Models are chosen from ranks, which is quickest."""
    sample = table.data
    require_untested(options.get("independence_level"), sample)
    imputer = JointEM.around(estimator, key, sample)
    quick = JointEstimator("ifm" if estimator.method == "ifm" else "ranks", estimator.max_steps)

    def choose(
        rows: Observations, given: Any = copula, wanted: Described = table, **changes: Any
    ) -> tuple[Estimate, Any]:
        # Margins are chosen from the bounds, since draws behind them would confirm their own tails.
        columns = [
            own
            if seen.sides is None
            else own._replace(x=np.where(seen.sides != 0, seen.x, own.x), sides=seen.sides)
            for own, seen in zip(rows.columns, sample.columns, strict=True)
        ]
        bounded = wanted.with_data(rows.with_columns(columns))
        return chosen(bounded, given, quick, {**options, **changes}, completed=rows)

    # Only a vine can be fitted pairwise, so one of those makes the first draws.
    simple = table._replace(variables=list(map(_with_plain_margin, table.variables)))
    gaussian = partial(choose, given=None, wanted=simple, families=["gaussian"])
    starts: list[Choose] = [choose, gaussian]
    families = families_by_tree(options.get("families", "classic")).values()
    plain = gaussian if copula is None and all(Gaussian in own for own in families) else None
    if copula is not None:
        own = getattr(copula, "structure", "rvine")
        starts = [partial(gaussian, structure=own)]
    price = Criterion(options.get("criterion", "aic"), sample.count).price_per_parameter
    with jax.enable_x64():
        found, notes = imputer.selected(starts, choose, sample, price, plain=plain)
        margins = tuple(map(with_all_levels, found.model.margins, table.variables))
        if any(map(operator.is_not, margins, found.model.margins)):
            model = found.model.with_fields(margins=margins)
            found = found._replace(model=model, loglik=imputer.observed_loglik(model, sample, None))
    notes += tuple(map(note_on, table.variables, margins))
    return fit_result(imputer, found, sample, notes)


def _with_plain_margin(variable: Variable) -> Variable:
    """The simplest families, if a continuous column has gaps and leaves its margin to be chosen.

    Gaps that depend on other columns skew the observed values. A flexible margin would take that
    for its own shape, and its draws would confirm it.
    """
    column, is_free = variable.column.present(), choice.is_group(variable.wanted)
    if not is_free or variable.column_type.kind != "continuous" or column is variable.column:
        return variable
    lower, upper = column.support()
    families = (
        _PLAIN_MARGINS.get((lower, upper))
        if lower < column.x.min() and column.x.max() < upper
        else None
    )
    return variable._replace(wanted=families or variable.wanted)


def _fit_margins(
    table: Described, selector: choice.Selector, progress: bool | None
) -> tuple[list[MarginFit], tuple[str, ...]]:
    """Each column's margin, and sentences on those that miss their data."""
    fits, doubts = [], tuple[str, ...]()
    with progress_bar("Margins", len(table.variables), "column", progress) as bar:
        for variable in table.variables:
            column = variable.column.present()
            fit = automatic.choose(variable.wanted, column, variable.column_type, selector)[0]
            if variable.is_declared:
                choice.require_discrete(fit, column)
            choice.require_unbroken(fit.margin, variable.column, table.rows)
            fits.append(fit._replace(margin=with_all_levels(fit.margin, variable)))
            doubts += (own := choice.doubts_on(fit.margin, column))
            if own and choice.is_group(variable.wanted):
                warn(own[0])
            bar.update()
    return fits, doubts
