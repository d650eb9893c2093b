"""From a table of raw data to a fitted joint distribution."""

import operator
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvine.data.censoring import Censored
from jaxvine.data.column import Bounds, Column
from jaxvine.data.frames import Native, UserData
from jaxvine.data.gaps import Gaps
from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator, FitInput
from jaxvine.fitting.imputation.censoring import conditions_on_censored
from jaxvine.fitting.imputation.joint import JointEM, StagewiseEM, imputing
from jaxvine.fitting.imputation.stochastic_em import Iterate, require_untested
from jaxvine.fitting.joint.estimator import JointEstimator, require_identified
from jaxvine.fitting.joint.likelihood import Margins, copula_data
from jaxvine.fitting.joint.reading import read_raw
from jaxvine.fitting.margins import choice
from jaxvine.fitting.margins.likelihood import MarginFit
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed
from jaxvine.margins.ordinal import Ordinal
from jaxvine.model import AbstractModel
from jaxvine.models.joint.model import checked_copula
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.reporting import progress_bar, warn
from jaxvine.selection.constraints import Options
from jaxvine.selection.criteria import Criterion
from jaxvine.selection.families import families_by_tree
from jaxvine.selection.grouped.select import allows_groups, selected_groups
from jaxvine.selection.joint.variables import Described, Variable, describe
from jaxvine.selection.margins import automatic
from jaxvine.selection.select import selected_vine, with_defaults

_OPEN = "families", "structure"
"""The options for which the default is not that of `select`, and `None` stands for it."""
_PLAIN_MARGINS = {
    (-np.inf, np.inf): {"normal"},
    (0.0, np.inf): {"log_normal", "gamma"},
    (0.0, 1.0): {"beta"},
}
"""For each support, the families of two parameters that have it."""


@placed
def fit_joint(
    x: Native,
    *,
    margins: object = "auto",
    types: Mapping[int | str, str | Sequence[object]] | None = None,
    discrete: Sequence[int | str] | None = None,
    bounds: Mapping[int | str, Bounds] | None = None,
    method: Literal["ranks", "ifm", "mle"] = "ranks",
    copula: AbstractModel | None = None,
    weights: UserData = None,
    missing: Gaps = "raise",
    censored: Censored = None,
    key: Array | None = None,
    max_steps: int = 100,
    progress: bool | None = None,
    **options: object,
) -> FitResult:
    """Choose and estimate margins and a vine copula for a table of raw data.

    Each column's type is recognised and its margin fitted, and then the copula. The result's
    `notes` give the type, the bounds and the margin of each column, which `types`, `bounds` and
    `margins` override.

    Columns of two values or of unordered levels are taken for groups, on which the other columns
    depend; see `GroupedVine`. A label that tells nothing stays independent. Kernel pairs compete
    with the classic families, and win where they are clearly better on unseen rows.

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
            see Min (2018, lecture III). With groups, `"mle"` leaves the margins as they are.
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
            chooses the margins. With `families`, only those compete. With `structure`, or with an
            option that names edges, the labels are variables of one vine.

    Returns:
        A `FitResult` whose `model` is a `JointDistribution`, and whose `loglik` is that of `x`. Its
        standard errors allow for the estimation of the margins.

    Examples:
        >>> from jaxvine import datasets
        >>> returns = datasets.fx_returns()[["USD", "JPY"]]
        >>> fit_joint(returns, margins="student_t", families=["gaussian"]).model.parameter_names[:3]
        ('loc[USD]', 'scale[USD]', 'df[USD]')
    """
    # 1. Validate the options, before anything is fitted.
    estimator = JointEstimator(method, max_steps, progress)
    options = {k: x for k, x in options.items() if not (k in _OPEN and x is None)}
    copula = _checked_choice(copula, options)
    # 2. Read the table.
    given = FitInput(x, weights, missing, censored, "x")
    raw = read_raw(given, copula, margins, takes_gaps=True)
    # 3. Find the type of each column.
    table = describe(raw, margins, types=types, discrete=discrete, bounds=bounds)
    is_free = copula is None and not any(choice.may_vary(own.wanted) for own in table.variables)
    if copula is not None:
        table = table._replace(groups=copula.label_variables)
    table = (table.with_groups() if is_free and allows_groups(options) else table).in_best_order()
    table.warn_of_labels_like_codes(x[0] if raw.data.covariates else x)
    # 4. Choose and estimate the margins, and then the copula.
    imputes = missing == "impute" and raw.data.gaps is not None
    finds_bends = is_free and "families" not in options
    selection = JointSelection(estimator, options, copula, key, finds_bends)
    last, found = selection.run(table, imputes)
    # 5. Say what was chosen.
    return fit_result(last, found, table.data, table.notes_on(found.model))


def _checked_choice(copula: AbstractModel | None, options: Options) -> AbstractModel | None:
    """The validated `copula`, or else the options for selecting one."""
    families_by_tree(with_defaults(options, "fit_joint")["families"])
    if copula is None:
        return None
    copula = checked_copula(copula)
    copula.require_single()
    if unused := options.keys() - {"criterion"}:
        raise ValueError(f"{min(unused)} is for selecting a copula, but copula is given.")
    return copula


class JointSelection(NamedTuple):
    """How margins are chosen for a table, and a vine by these `options` if there is no `copula`.

    For `finds_bends`, see `PairRules`.
    """

    estimator: JointEstimator
    options: Options
    copula: AbstractModel | None = None
    key: Array | None = None
    finds_bends: bool = False

    def run(self, table: Described, imputes: bool = False) -> tuple[Estimator, Estimate]:
        """The estimate, and the estimator that it comes from."""
        sample, staged = table.data, self
        if self.copula is not None:
            require_identified(self.copula, sample)
            for column in sample.columns:
                choice.require_unbroken(self.copula, column, table.rows)
        with jax.enable_x64():
            if imputes:
                return self._imputed(table)
            if sample.censored_columns:
                stagewise = StagewiseEM.around(self.estimator, self.key, sample)
                staged = self._replace(estimator=stagewise)
            found = staged.choose(table)
            if not conditions_on_censored(found.model, sample):
                return self.estimator, found
            last = imputing(self.estimator, self.key, found.model, sample)
            if isinstance(last, JointEM):
                first = Iterate(found.model, sample, found.fixed)
                found = last.converged(first, host_generator(last.key))._replace(notes=found.notes)
            return last, found

    def choose(
        self, table: Described, share: float = 1.0, completed: Observations | None = None
    ) -> Estimate:
        """Choose the margins and then the copula, under `jax.enable_x64()`.

        For a component of a mixture, criteria count only its `share` of the log-likelihood. The
        copula is fitted to the `completed` rows, if draws have replaced the bounds in those.
        """
        estimator, options, copula, *_ = self
        criterion = "bic" if options.get("criterion") in ("bic", "mbicv") else "aic"
        sample = table.data if completed is None else completed
        selector = choice.Selector(criterion, estimator.max_steps, "margins", share)
        fits, doubts = _fit_margins(table, selector, estimator.progress)
        margins = [fit.margin for fit in fits]
        if copula is None:
            data = copula_data(margins, sample, ranks=estimator.method != "ifm")
            data = data if share == 1 else data.with_weights(share * data.weights)
            second = self._selected(table, margins, data)
            if estimator.method == "mle" and second.model.label_variables:
                found = estimator.given_margins(margins, sample, second.model, second.fixed)
                second = found._replace(notes=second.notes)
        else:
            fixed = np.zeros(len(copula.flat_domains), bool)
            second = estimator.given_margins(margins, sample, copula, fixed)
        schema = table.schema.having([variable.coding for variable in table.variables])
        return estimator.joined(fits, sample, second, schema)._replace(notes=second.notes + doubts)

    def _selected(self, table: Described, margins: Margins, data: Observations) -> Estimate:
        """The copula that is chosen for the ranks or cdfs of a table."""
        options = {**self.options, "key": self.key, "progress": self.estimator.progress}
        shares = {
            j: np.asarray(margin.probabilities)
            for j, margin in enumerate(margins)
            if j in table.groups and isinstance(margin, Ordinal)
        }
        if shares:
            return selected_groups(data, shares, options, finds_bends=self.finds_bends)
        return selected_vine(data, options, finds_bends=self.finds_bends)

    def _imputed(self, table: Described) -> tuple[Estimator, Estimate]:
        """Selection by stochastic EM. Models are chosen from ranks, which is quickest."""
        estimator, options, copula, key, *_ = self
        sample = table.data
        require_untested(options.get("independence_level"), sample)
        imputer = JointEM.around(estimator, key, sample)
        quick = JointEstimator("ifm" if estimator.method == "ifm" else "ranks", estimator.max_steps)

        def choose(selection: JointSelection, wanted: Described, rows: Observations) -> Estimate:
            # Margins are chosen from the bounds, since draws would confirm their own tails.
            bounded = rows.with_columns(list(map(_with_bounds, rows.columns, sample.columns)))
            return selection.choose(wanted.with_data(bounded), completed=rows)

        # Only a vine can be fitted pairwise, so one of those makes the first draws.
        simple = table._replace(variables=list(map(_with_plain_margin, table.variables)))
        changed = {**options, "families": ["gaussian"]}
        if copula is not None and not table.groups:
            changed["structure"] = getattr(copula, "structure", "rvine")
        gaussian = partial(choose, JointSelection(quick, changed), simple)
        full = partial(choose, self._replace(estimator=quick, key=None), table)
        starts = [full, gaussian] if copula is None else [gaussian]
        families = families_by_tree(options.get("families", "classic")).values()
        plain = gaussian if copula is None and all(Gaussian in own for own in families) else None
        price = Criterion(options.get("criterion", "aic"), sample.count).price_per_parameter
        found = imputer.selected(starts, full, sample, price, plain=plain)
        margins = tuple(map(Variable.with_all_levels, table.variables, found.model.margins))
        if any(map(operator.is_not, margins, found.model.margins)):
            final = Iterate(found.model.with_fields(margins=margins), sample, found.fixed)
            found = found._replace(model=final.model, loglik=imputer.observed_loglik(final))
        return imputer, found


def _with_bounds(filled: Column, seen: Column) -> Column:
    """A column of draws, with the bounds of the data in the place of the draws behind them."""
    if seen.sides is None:
        return filled
    return filled._replace(x=np.where(seen.sides != 0, seen.x, filled.x), sides=seen.sides)


def _with_plain_margin(variable: Variable) -> Variable:
    """The simplest families, if a continuous column has gaps and leaves its margin to be chosen.

    Gaps that depend on other columns skew the observed values. A flexible margin would take that
    for its own shape, and its draws would confirm it.
    """
    column, is_free = variable.column.present(), choice.is_group(variable.wanted)
    if not is_free or variable.column_type.kind != "continuous" or column is variable.column:
        return variable
    lower, upper = column.support()
    if not (lower < column.x.min() and column.x.max() < upper):
        return variable
    return variable._replace(wanted=_PLAIN_MARGINS.get((lower, upper), variable.wanted))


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
            fits.append(fit._replace(margin=variable.with_all_levels(fit.margin)))
            doubts += (own := choice.doubts_on(fit.margin, column))
            if own and choice.is_group(variable.wanted):
                warn(own[0])
            bar.update()
    return fits, doubts
