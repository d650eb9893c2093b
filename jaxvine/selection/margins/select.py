"""Fitting and selecting the margin of one variable."""

import inspect
from typing import Any, Literal

import jax
import numpy as np

from jaxvine.data.column import Bounds, Column
from jaxvine.data.frames import UserData
from jaxvine.data.observations import Observations
from jaxvine.data.options import require_count
from jaxvine.data.validation import Missing
from jaxvine.fitting.margins import choice
from jaxvine.fitting.margins.estimator import MarginEstimator, as_estimate, read_variable
from jaxvine.fitting.margins.likelihood import MarginFit
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.kernels.placement import placed
from jaxvine.margins.base import AbstractMargin
from jaxvine.reporting import warn
from jaxvine.selection.margins import automatic
from jaxvine.selection.margins.bounds import first_within_bounds
from jaxvine.selection.margins.recognition import recognise


@placed
def fit(
    family: Any,
    x: UserData,
    *,
    bounds: Bounds | None = None,
    weights: UserData = None,
    missing: Missing = "raise",
    censored: UserData = None,
    max_steps: int = 100,
    **options: Any,
) -> FitResult:
    """Estimate one margin; parametric ones by maximum likelihood.

    If one value fills more than a fifth of `x`, and is a spike or keeps the family's quantiles from
    holding, the result is that family `Inflated` or `Rounded`. A series or a regression takes such
    values for intervals instead. Quantiles that still do not hold are an error.

    Args:
        family: A name such as `"gamma"`, a class, or a margin to estimate again with the
            same settings, such as `ArmaGarch.of_order(ar=1)`.
        x: The values of one variable; with covariates, a tuple `(values, covariates)`.
        bounds: The support of a nonparametric margin, with `None` for no bound. By default
            0 or 1 is a bound if the values tie on it, crowd against it or are skewed away from it.
        weights: A weight for each value. Only their ratios matter; 0 drops a value.
        missing: `"drop"` leaves out missing values, which are otherwise an error.
        censored: A flag for each value: 0 if it is exact, 1 or True if it is a lower bound, and
            -1 if it is an upper bound. A bound adds `log P(X >= x)` or `log P(X <= x)`.
        max_steps: The limit on Newton steps.
        **options: `smoothing` (1) multiplies the bandwidth of `"kernel"`; `tail` (0.1) is the
            share of the data in each of `"pareto_tails"`; `loc` (0) is the threshold of
            `"generalized_pareto"`.

    Returns:
        A `FitResult` whose `model` is the margin.

    Examples:
        >>> fit("normal", [1.0, 3.0]).model
        Normal(loc=2, scale=1)
    """
    require_count(max_steps, "max_steps", 0)
    family = choice.resolve(family, "family")
    column, rows = read_variable(x, bounds, weights, missing, censored, [family])
    if unknown := options.keys() - _options_of(family):
        label = getattr(family, "__name__", family)
        raise TypeError(f"{min(unknown)!r} is not an option of {label}.")
    with jax.enable_x64():
        found = choice.fit_family(family, column, max_steps, **options)
        first_within_bounds([found], column, stated_only=True)
        selector = choice.Selector("aic", max_steps, "family", options=options)
        found = automatic.choose_despite_ties(family, column, (found, [found]), selector)[0]
    return _result(found, column, rows, ())


@placed
def select(
    x: UserData,
    *,
    families: object = "auto",
    discrete: bool = False,
    criterion: Literal["aic", "bic"] = "aic",
    bounds: Bounds | None = None,
    weights: UserData = None,
    missing: Missing = "raise",
    censored: UserData = None,
    max_steps: int = 100,
) -> FitResult:
    """Fit several margins and keep the best; the result's `notes` rank them.

    Args:
        x: The values of one variable.
        families: A list of what `fit` takes, or a group. `"parametric"` is normal, t, skewed t,
            log-normal, gamma and beta, and Johnson's SU if those miss the data; `"auto"` adds
            the kernel density, and an empirical margin if all miss. A family that does not suit the
            support of the values is passed over, and spikes become the atoms of an `Inflated`
            margin.
        discrete: Makes either group the margins of counts, rounded values and levels.
        criterion: What compares the families.
        bounds: The support, with `None` for no bound; see `fit`.
        weights: A weight for each value. Only their ratios matter; 0 drops a value.
        missing: `"drop"` leaves out missing values, which are otherwise an error.
        censored: A flag for each value, as for `fit`.
        max_steps: The limit on Newton steps for each family.

    Returns:
        The `FitResult` of the best margin.

    Examples:
        >>> x = np.random.default_rng(0).lognormal(size=500)
        >>> type(select(x, families=["normal", "log_normal"]).model).__name__
        'LogNormal'
    """
    require_count(max_steps, "max_steps", 0)
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic'; got {criterion!r}.")
    column, rows = read_variable(x, bounds, weights, missing, censored, choice.listed(families))
    is_group = choice.is_group(families)
    selector = choice.Selector(criterion, max_steps, "families")
    with jax.enable_x64():
        if is_group:
            column_type = recognise(column.exact(), "discrete" if discrete else "atoms")
            best, fits = automatic.choose(families, column, column_type, selector)
        else:
            plain = automatic.as_named(families, column, selector)
            best, fits = automatic.choose_despite_ties(families, column, plain, selector)
        doubts = choice.doubts_on(best.margin, column)
    if discrete:
        choice.require_discrete(best, column)
    if doubts and is_group:
        warn(doubts[0])
    ranking = ", ".join(
        f"{f.margin.family_label} {2 * selector.score(f, column):.1f}"
        + ("" if f.converged else " (not converged)")
        for f in fits
    )
    return _result(best, column, rows, (f"{criterion.upper()}: {ranking}.", *doubts))


def _options_of(family: type[AbstractMargin] | AbstractMargin) -> set[str]:
    """The names of the options of `fit` that a family takes. An instance has its own already."""
    if not isinstance(family, type):
        return set()
    return set(inspect.signature(family.from_column).parameters) - {"column"}


def _result(fit: MarginFit, column: Column, rows: np.ndarray, notes: tuple[str, ...]) -> FitResult:
    choice.require_unbroken(fit.margin, column, rows)
    column = column if fit.margin.required_covariates else column._replace(covariates=())
    return fit_result(
        MarginEstimator(), as_estimate(fit, column), Observations.of_variable(column), notes
    )
