"""From a table of raw data to a fitted joint distribution."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax

from jaxvine.data.codings import Schema
from jaxvine.data.observations import Missing, Observations, warn_of_ties
from jaxvine.data.options import require_count
from jaxvine.fitting.families import resolve_families
from jaxvine.fitting.fit import frozen_mask
from jaxvine.fitting.result import FitResult
from jaxvine.fitting.select import select
from jaxvine.joint import estimation
from jaxvine.joint.columns import Described, describe, note_on, read_sample, with_all_levels
from jaxvine.joint.estimation import Estimate, Settings
from jaxvine.joint.inference import JointInference
from jaxvine.joint.likelihood import Sample, copula_data, log_likelihood
from jaxvine.joint.model import JointDistribution
from jaxvine.margins import automatic, choice
from jaxvine.margins.column import Bounds
from jaxvine.margins.likelihood import MarginFit
from jaxvine.reporting import progress_bar, warn
from jaxvine.vine.copulas import as_vine
from jaxvine.vine.curvature import require_single
from jaxvine.vine.model import VineCopula

_TIES_ADVICE = (
    "In fit_joint, give it the type 'count' or 'rounded' with types={...}, which keeps unseen "
    "values possible."
)


def fit_joint(
    x: Any,
    *,
    margins: Any = "auto",
    types: Mapping[int | str, Any] | None = None,
    discrete: Sequence[int | str] | None = None,
    bounds: Mapping[int | str, Bounds] | None = None,
    method: Literal["ranks", "ifm", "mle"] = "ranks",
    copula: Any = None,
    weights: Any = None,
    missing: Missing = "raise",
    max_steps: int = 100,
    progress: bool | None = None,
    **options: Any,
) -> FitResult:
    """Choose and estimate margins and a vine copula for a table of raw data.

    The result's `model` is a `JointDistribution`, and its `loglik` is that of `x`. Its standard
    errors allow for the estimation of the margins. Its `notes` give the type, the bounds and the
    margin of each column, which `types`, `bounds` and `margins` override.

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
            `"ifm"` fits it to the margins' cdfs (Joe and Xu, 1996). `"mle"` goes on from
            `"ranks"` to maximise the likelihood in all parameters together.
        copula: A vine or pair copula whose structure and families are kept; by default `select`
            chooses them.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        max_steps: The limit on Newton steps.
        progress: Whether to show a progress bar; by default, on a terminal.
        **options: For `select`, such as `families` or `truncation`. `criterion="bic"` also
            chooses the margins.

    Examples:
        >>> from jaxvine import datasets
        >>> returns = datasets.fx_returns()[["USD", "JPY"]]
        >>> fit_joint(returns, margins="student_t", families=["gaussian"]).model.parameter_names[:3]
        ('loc[USD]', 'scale[USD]', 'df[USD]')
    """
    how, vine = settings(method, max_steps, progress), None if copula is None else as_vine(copula)
    for name in options.keys() - (inspect.signature(select).parameters.keys() - {"u"}):
        raise TypeError(f"{name!r} is an option of neither fit_joint nor select.")
    if "families" in options:
        resolve_families(options["families"])  # a typo should not have to wait for the margins
    if vine is not None:
        require_single(vine)
        for name in options.keys() - {"criterion"}:
            raise ValueError(f"{name} is for selecting a copula, but copula is given.")
    found = read_sample(x, "x", vine, weights, missing)
    table = describe(found, margins=margins, types=types, discrete=discrete, bounds=bounds)
    return fit_described(table, vine, how, options)


def fit_described(
    table: Described, vine: VineCopula | None, how: Settings, options: Mapping[str, Any]
) -> FitResult:
    """`fit_joint`, for validated arguments."""
    criterion = "bic" if options.get("criterion") in ("bic", "mbicv") else "aic"
    sample, judge, earlier = table.sample, choice.Judge(criterion, how.max_steps, "margins"), None
    with jax.enable_x64():
        fits, doubts = _fit_margins(table, judge, how.progress)
        fitted = [fit.margin for fit in fits]
        ranks = _checked_ranks(fitted, sample, "x")
        if vine is None:
            data = copula_data(fitted, sample, ranks=False) if how.method == "ifm" else ranks
            earlier = select(data, progress=how.progress, **options)
            vine = earlier.model
            found = estimation.assemble(fits, sample, vine, frozen_mask(vine, None))
        else:
            found = estimation.given_margins(fits, sample, vine, frozen_mask(vine, None), how)
        schema = table.schema.having([variable.coding for variable in table.variables])
        result = _result(estimation.jointly(found, sample, how), sample, how, schema)
    notes = result.notes + (() if earlier is None else earlier.notes) + doubts
    notes += tuple(map(note_on, table.variables, result.model.margins))
    converged = result.converged and (earlier is None or earlier.converged or how.method == "mle")
    return dataclasses.replace(result, converged=converged, notes=notes)


def _fit_margins(
    table: Described, judge: choice.Judge, progress: bool | None
) -> tuple[list[MarginFit], tuple[str, ...]]:
    """Each column's margin, and sentences on those that miss their data."""
    fits, doubts = [], tuple[str, ...]()
    with progress_bar("Margins", len(table.variables), "column", progress) as bar:
        for variable in table.variables:
            column = variable.column
            fit = automatic.choose(variable.wanted, column, variable.reading, judge)[0]
            if variable.is_declared:
                choice.require_discrete(fit, column)
            choice.require_unbroken(fit.margin, column, table.rows)
            fits.append(fit._replace(margin=with_all_levels(fit.margin, variable)))
            doubts += (own := choice.doubts_on(fit.margin, column))
            if own and choice.is_group(variable.wanted):
                warn(own[0])
            bar.update()
    return fits, doubts


def fit_given(
    model: JointDistribution,
    data: Any,
    *,
    method: str,
    weights: Any,
    frozen: Any,
    missing: Missing,
    max_steps: int,
    progress: bool | None,
) -> FitResult:
    """What `jaxvine.fit` does with a joint distribution: all families and settings stay."""
    how = settings("ifm" if method == "sequential" else method, max_steps, progress)
    require_single(model.copula)
    fixed = frozen_mask(model, frozen)  # type: ignore[arg-type]
    sample, rows, schema = read_sample(data, "data", model, weights, missing)
    for margin, column in zip(model.margins, sample.columns, strict=True):
        choice.require_unbroken(margin, column, rows)
    with jax.enable_x64():
        _checked_ranks(model.margins, sample, "data")
        return _result(estimation.estimate(model, sample, fixed, how), sample, how, schema)


def _checked_ranks(margins: Sequence[Any], sample: Sample, argument: str) -> Observations:
    """The ranks, with a warning for heavy ties in a column that counts as continuous."""
    ranks = copula_data(margins, sample, ranks=True)
    warn_of_ties(ranks, argument, _TIES_ADVICE)
    return ranks


def settings(method: str, max_steps: int, progress: bool | None) -> Settings:
    """Validate these arguments of `fit_joint`."""
    if method not in ("ranks", "ifm", "mle"):
        raise ValueError(f"method must be 'ranks', 'ifm' or 'mle'; got {method!r}.")
    require_count(max_steps, "max_steps", 0)
    return Settings(method, max_steps, progress)


def _result(found: Estimate, sample: Sample, how: Settings, schema: Schema) -> FitResult:
    found = found._replace(model=found.model._like(schema))
    remarks = sum(map(choice.remarks_on, found.model.margins, sample.columns), ())
    loglik, inference = log_likelihood(found.model, sample), JointInference(found, sample, how)
    return FitResult._of(found.model, loglik, inference, found.failures, remarks)
