"""From what a user asks for to a fitted margin."""

import math
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from jaxvine.data.column import Column
from jaxvine.fitting.margins.coarseness import are_intervals, varies
from jaxvine.fitting.margins.likelihood import MarginFit, estimate
from jaxvine.fitting.margins.misfit import CERTAIN, harm_of_ties, misfit
from jaxvine.fitting.margins.terms import log_terms
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.catalog import MARGINS
from jaxvine.margins.censoring import require_no_past
from jaxvine.margins.from_numpyro import as_margin, is_numpyro
from jaxvine.margins.piecewise import AbstractPiecewise
from jaxvine.model import AbstractModel
from jaxvine.reporting import warn

_GROUPS = ("auto", "parametric")
_DISCRETE = ("poisson", "negative_binomial", "ordinal")
_FEW_STRAYS = 0.01
"""So few rows, expected on the wrong side of a bound, are next to nothing."""
_UNSEEN_SHARE = 0.005
"""The most probability that a tabulated margin may have beyond all exact values."""
_BOUND_PRICE = 3.0
"""The gain in log-likelihood that is evidence of a bound: a likelihood ratio of 20."""


def resolve(family: Any, argument: str) -> Any:
    """A margin's class, or a margin, or a NumPyro distribution."""
    if isinstance(family, str) and family in MARGINS:
        return MARGINS[family]
    is_class = isinstance(family, type) and issubclass(family, AbstractMargin)
    if is_class or isinstance(family, AbstractMargin) or is_numpyro(family):
        return family
    raise ValueError(
        f"{argument} must name one of {list(MARGINS)}, or be a class or an instance from "
        f"jaxvine.margins, or a NumPyro distribution; got {family!r}."
    )


def fit_family(
    family: Any,
    column: Column,
    max_steps: int,
    fixed: np.ndarray | None = None,
    *,
    uncensored: Column | None = None,
    **options: Any,
) -> MarginFit:
    """Fit what `resolve` returns. A NumPyro distribution is taken as known.

    Tables and starting values come from `column.redistributed()`, which has no censoring. A caller
    that has computed it passes it as `uncensored`.
    """
    if not is_numpyro(family):
        family.require_estimable(column)
    uncensored = column.redistributed() if uncensored is None else uncensored
    if isinstance(family, type):
        margin = family.from_column(uncensored, **options)
    else:
        margin = as_margin(family, "family")
        if margin.batch_shape:
            raise ValueError(f"The margin of {column.label} must have one set of parameters.")
        if is_numpyro(family):
            fixed = np.ones(len(margin.parameter_names), bool)
        elif fixed is None or not fixed.any():
            margin, fixed = margin.rebuilt(uncensored), None
    if column.sides is not None:
        require_no_past(margin, column.label)
        if isinstance(margin, AbstractPiecewise) and fixed is None:
            _require_seen_tails(margin, column, uncensored)
    found = estimate(margin, column, fixed, max_steps, uncensored)
    if not math.isfinite(found.loglik):
        impossible = column.x[np.isneginf(log_terms(margin, column))]
        message = f"{margin!r} has no finite likelihood for {column.label}"
        if impossible.size:
            raise ValueError(f"{message}: {impossible[0]:g} is outside its support.")
        raise FloatingPointError(f"{message}.")
    return found


def _require_seen_tails(margin: AbstractMargin, column: Column, uncensored: Column) -> None:
    """Raise if much of the probability lies beyond all exact values, where it has no shape."""
    exact = column.exact().x
    for word, last, is_beyond in (
        ("below", exact.min(), uncensored.x < exact.min()),
        ("above", exact.max(), uncensored.x > exact.max()),
    ):
        share = np.average(is_beyond, weights=uncensored.weights)
        if share > max(_UNSEEN_SHARE, 2 / len(column.x)):
            raise ValueError(
                f"{share:.0%} of the distribution of {column.label} lies {word} {last:g}, where "
                f"all values are censored, so a {margin.family_label} cannot be estimated. Use a "
                "parametric margin."
            )


def is_discrete(choice: Any) -> bool:
    """Whether a choice names discrete families."""
    if isinstance(choice, str):
        return choice in _DISCRETE
    if isinstance(choice, Collection):
        return any(map(is_discrete, choice))
    return (
        as_margin(choice, "margins") if is_numpyro(choice) else resolve(choice, "margins")
    ).discrete


def is_group(choice: Any) -> bool:
    """Whether a choice leaves the families to `margins.automatic`."""
    return isinstance(choice, str) and choice in _GROUPS


def listed(choice: Any) -> list[Any]:
    """The one or several families of a choice."""
    return [choice] if isinstance(choice, str) or not isinstance(choice, Collection) else [*choice]


def with_covariates(families: Sequence[Any]) -> AbstractMargin | None:
    """One of the families that take covariates, if any does. They must agree on those."""
    found = {f.required_covariates: f for f in families if isinstance(f, AbstractMargin)}
    found.pop(0, None)
    if len(found) > 1:
        raise ValueError(
            f"The families for one column must take the same covariates; got {list(found)}. "
            "Choose among those with loc_on and scale_on."
        )
    return next(iter(found.values()), None)


def is_complete(choice: Any) -> bool:
    """Whether a choice is to be fitted as it is: it is discrete, known, or has its own atoms."""
    return is_discrete(choice) or any(
        is_numpyro(family) or getattr(family, "has_atoms", False) is True
        for family in listed(choice)
    )


def can_take_atoms(choice: object) -> bool:
    """Whether a choice's margins can be the base of a `Rounded` or an `Inflated` one."""
    if is_group(choice):
        return True
    families = (resolve(family, "margins") for family in listed(choice))
    return not is_complete(choice) and not any(
        varies(family) if isinstance(family, AbstractMargin) else family.serial
        for family in families
    )


class Selector(NamedTuple):
    """How margins are fitted and compared, and the `argument` that messages blame.

    A component of a mixture answers only for its `share` of the rows. The `options` are those of
    `margins.fit`.
    """

    criterion: str
    max_steps: int
    argument: str
    share: float = 1.0
    options: Mapping[str, Any] = MappingProxyType({})

    def score(self, fit: MarginFit, column: Column) -> float:
        """Half the criterion; lower is better."""
        penalty = math.log(len(column.x)) / 2 if self.criterion == "bic" else 1.0
        return penalty * fit.n_parameters - self.share * fit.loglik

    def ranked(self, fits: Sequence[MarginFit], column: Column) -> list[MarginFit]:
        """Best first; those that did not converge come last."""
        return sorted(fits, key=lambda fit: (not fit.converged, self.score(fit, column)))

    def fit_all(self, choice: Any, column: Column, *, may_fail: bool = False) -> list[MarginFit]:
        """Those of one or several families that can be fitted, best first."""
        families = sorted((resolve(family, self.argument) for family in listed(choice)), key=repr)
        if not families:
            raise ValueError(f"{self.argument} is empty for {column.label}.")
        fits, errors, uncensored = [], [], column.redistributed()
        for family in families:
            try:
                fits.append(
                    fit_family(
                        family, column, self.max_steps, uncensored=uncensored, **self.options
                    )
                )
            except (ValueError, FloatingPointError) as error:
                errors.append(error)
        if not fits and not may_fail:
            raise ValueError(" ".join(map(str, errors)))
        for failure in errors:
            if isinstance(failure, FloatingPointError) and not may_fail:
                warn(f"{failure} It was dropped.")
        if len({fit.margin.discrete for fit in fits}) > 1:
            raise ValueError(
                f"{self.argument} mixes discrete and continuous families for {column.label}, but "
                "probabilities cannot be compared with densities."
            )
        return self.ranked(fits, column)


def _stray_rows(margin: AbstractMargin, column: Column, lower: float, upper: float) -> float:
    """How many of the column's rows the margin expects outside these bounds."""
    below = margin.formula_at(
        "_lower_logit" if margin.has_atoms else "_upper_logit", np.array([lower])
    )
    return (
        len(column.x)
        * (expit(below) + expit(-margin.formula_at("_upper_logit", np.array([upper]))))[0]
    )


def respects_bounds(fit: MarginFit, column: Column) -> bool:
    """Whether the margin stays within the column's support; a parametric one fills a stated one."""
    (lower, upper), (first, last) = column.support(), fit.margin.support_ends()
    if column.bounds is not None and not fit.margin.nonparametric_df():
        return (first, last) == column.bounds
    is_inside = lower <= first and last <= upper
    allowed = min(_FEW_STRAYS, 1e-6 * len(column.x))
    return is_inside or _stray_rows(fit.margin, column, lower, upper) < allowed


def first_within_bounds(fits: list[MarginFit], column: Column, *, stated_only: bool) -> MarginFit:
    """The first that respects the column's support; inferred bounds yield if none does."""
    for only in (stated_only, True):
        for fit in fits:
            is_free = fit.margin.discrete or varies(fit.margin) or (only and column.bounds is None)
            if is_free or respects_bounds(fit, column):
                return fit
    raise ValueError(
        f"The bounds of {column.label} are {column.bounds}, which is not the support of "
        f"{', '.join(type(fit.margin).__name__ for fit in fits)}; use 'kernel'."
    )


def without_needless_bound(
    best: MarginFit, fits: list[MarginFit], column: Column, selector: Selector
) -> MarginFit:
    """`best`, unless it has a bound that the data do not show and a rival does nearly as well.

    If the rival expects next to nothing beyond that bound, it must do just as well.
    """
    (lower, upper), (first, last) = column.support(), best.margin.support_ends()
    if not best.margin.domains or (first <= lower and upper <= last):
        return best
    for place, rival in enumerate(fits):
        low, high = rival.margin.support_ends()
        if rival.converged and (low < first or last < high) and respects_bounds(rival, column):
            strays = _stray_rows(rival.margin, column, first, last)
            allowance = 0.5 if strays < _FEW_STRAYS else _BOUND_PRICE * (strays < _BOUND_PRICE)
            if selector.score(rival, column) < selector.score(best, column) + allowance:
                return without_needless_bound(rival, fits[place + 1 :], column, selector)
    return best


def failures_of(fit: MarginFit, column: Column) -> tuple[str, ...]:
    """A sentence, if the fit did not converge."""
    message = f"The fit of {fit.margin.family_label} to {column.label} did not converge."
    return () if fit.converged else (message,)


def doubts_on(margin: AbstractMargin, column: Column) -> tuple[str, ...]:
    """A sentence, if the margin visibly misses the data."""
    if varies(margin) or (found := misfit(margin, column)).evidence < CERTAIN:
        return ()
    return (
        f"The margin of {column.label}, {margin.family_label}, misses the data: "
        f"{found.observed:.1%} of them are at most {found.value:.4g}, where it expects "
        f"{found.expected:.1%}. Look at plot.qq, and try the margin 'empirical', or another type "
        "or other bounds.",
    )


def require_discrete(fit: MarginFit, column: Column) -> None:
    """Raise unless the margin of a column that was declared discrete is so."""
    if not fit.margin.discrete:
        raise ValueError(f"{column.label} is declared discrete, but {fit.margin!r} is not.")


def require_sound_on_ties(
    margin: AbstractMargin, column: Column, *, atoms_too: bool = False
) -> None:
    """Raise if coarse ties keep the quantiles of an estimated margin from holding."""
    if (harm := harm_of_ties(margin, column, atoms_too=atoms_too)) is None:
        return
    if margin.serial:
        advice = (
            "Use longer periods or finer prices, leave out the days without trade, or take a "
            "margin without a past, such as 'auto', which can have atoms."
        )
    elif varies(margin):
        advice = (
            "A margin with covariates has no atoms; give fit_joint or quantile_regression the "
            "covariates as columns."
        )
    elif margin.has_atoms:
        advice = "Its other values do not follow that family either; use 'auto' or 'kernel'."
    else:
        advice = (
            "Use a Rounded or an Inflated margin. margins.fit and fit_joint make one from a "
            "family's name, unless the column's type is given as 'continuous'."
        )
    raise ValueError(f"{harm} {advice}")


def remarks_on(margin: AbstractMargin, column: Column) -> tuple[str, ...]:
    """What a reader of the estimates should know."""
    note = (
        f"The values of {column.label} tie heavily, so the fit took each for the interval that "
        "rounds to it."
    )
    return margin.remarks(column.label) + (note,) * are_intervals(margin, column)


def require_unbroken(margin: AbstractModel, column: Column, rows: np.ndarray) -> None:
    """Raise if a time series has gaps, or rows were dropped from its middle."""
    if margin.serial and (gaps := rows[np.isnan(column.x)]).size:
        raise ValueError(
            f"{column.label} is a time series, and needs the value that is missing in row "
            f"{gaps[0]}; fill the gap, or remove the row yourself."
        )
    if margin.serial and (before_gaps := rows[:-1][np.diff(rows) > 1]).size:
        raise ValueError(
            f"{column.label} is a time series, so row {before_gaps[0] + 1} cannot be left out "
            "of it; fill the gap, or remove the row yourself."
        )
