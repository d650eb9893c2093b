"""From what a user asks for to a fitted margin."""

import math
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxvine.core.covariates import shared_covariates
from jaxvine.data.column import Column
from jaxvine.fitting.margins.coarseness import are_intervals, varies
from jaxvine.fitting.margins.likelihood import MarginFit, estimate
from jaxvine.fitting.margins.misfit import CERTAIN, harm_of_ties, misfit
from jaxvine.fitting.margins.terms import log_terms
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.catalog import MARGINS
from jaxvine.margins.censoring import require_no_past
from jaxvine.margins.from_numpyro import as_margin, is_numpyro
from jaxvine.model import AbstractModel
from jaxvine.reporting import warn

_GROUPS = ("auto", "parametric")
_DISCRETE = ("poisson", "negative_binomial", "ordinal")


def resolve(family: object, argument: str) -> Any:
    """Validate a user's family, and give it as a class, a margin or a NumPyro distribution."""
    if isinstance(family, str) and family in MARGINS:
        return MARGINS[family]
    cls = family if isinstance(family, type) else type(family)
    if issubclass(cls, AbstractMargin) or is_numpyro(family):
        return family
    raise ValueError(
        f"{argument} must name one of {list(MARGINS)}, or be a class or an instance from "
        f"jaxvine.margins, or a NumPyro distribution; got {family!r}."
    )


def fit_family(
    family: type[AbstractMargin] | AbstractMargin,
    column: Column,
    max_steps: int,
    fixed: np.ndarray | None = None,
    uncensored: Column | None = None,
    **options: float,
) -> MarginFit:
    """Estimate a margin, given its class or itself. A NumPyro distribution is taken as known.

    Tables and starting values come from `column.redistributed()`, which has no censoring. A caller
    that has computed it passes it as `uncensored`.
    """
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
        if fixed is None:
            margin.require_estimable(column, uncensored)
    found = estimate(margin, column, fixed, max_steps, uncensored)
    if not math.isfinite(found.loglik):
        impossible = column.x[np.isneginf(log_terms(margin, column))]
        message = f"{margin!r} has no finite likelihood for {column.label}"
        if impossible.size:
            raise ValueError(f"{message}: {impossible[0]:g} is outside its support.")
        raise FloatingPointError(f"{message}.")
    return found


def is_discrete(choice: object) -> bool:
    """Whether a choice names discrete families."""
    if isinstance(choice, str):
        return choice in _DISCRETE
    if isinstance(choice, Collection):
        return any(map(is_discrete, choice))
    family = as_margin(choice, "margins") if is_numpyro(choice) else resolve(choice, "margins")
    return family.discrete


def is_group(choice: object) -> bool:
    """Whether a choice is `"auto"` or `"parametric"`, and so names no family."""
    return isinstance(choice, str) and choice in _GROUPS


def listed(choice: object) -> list[object]:
    """List the families in a user's choice, which is one family or a collection."""
    return [choice] if isinstance(choice, str) or not isinstance(choice, Collection) else [*choice]


def with_covariates(families: Sequence[object]) -> object:
    """One of the families that take covariates, if any does. They must agree on those."""
    found = {shared_covariates([family]): family for family in families}
    found.pop(0, None)
    if len(found) > 1:
        raise ValueError(
            f"The families for one column must take the same covariates; got {list(found)}. "
            "Choose among those with loc_on and scale_on."
        )
    return next(iter(found.values()), None)


def is_complete(choice: object) -> bool:
    """Whether a choice is to be fitted as it is: it is discrete, known, or has its own atoms."""
    return is_discrete(choice) or any(
        is_numpyro(family) or getattr(family, "has_atoms", False) is True
        for family in listed(choice)
    )


def can_take_atoms(choice: object) -> bool:
    """Whether a choice's margins can be the base of a `Rounded` or an `Inflated` one."""
    return is_group(choice) or not (is_complete(choice) or may_vary(choice))


def may_vary(choice: object) -> bool:
    """Whether one of a choice's margins depends on the past or on covariates."""
    families = (resolve(own, "margins") for own in listed(choice) if not is_group(own))
    return any(getattr(own, "serial", False) or shared_covariates([own]) for own in families)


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
        """Half the information criterion of a fit; lower is better."""
        penalty = math.log(len(column.x)) / 2 if self.criterion == "bic" else 1.0
        return penalty * fit.n_parameters - self.share * fit.loglik

    def ranked(self, fits: Sequence[MarginFit], column: Column) -> list[MarginFit]:
        """Sort fits with the best first, and those that did not converge last."""
        return sorted(fits, key=lambda fit: (not fit.converged, self.score(fit, column)))

    def fit_all(self, choice: object, column: Column, *, may_fail: bool = False) -> list[MarginFit]:
        """Fit each of the chosen families that suits the column, and rank the fits."""
        families = sorted((resolve(family, self.argument) for family in listed(choice)), key=repr)
        if not families:
            raise ValueError(f"{self.argument} is empty for {column.label}.")
        fits, errors, uncensored = [], [], column.redistributed()
        for family in families:
            try:
                fit = fit_family(family, column, self.max_steps, None, uncensored, **self.options)
                fits.append(fit)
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


def failures_of(fit: MarginFit, column: Column) -> tuple[str, ...]:
    """The message of a result whose fit did not converge, and otherwise nothing."""
    message = f"The fit of {fit.margin.family_label} to {column.label} did not converge."
    return () if fit.converged else (message,)


def doubts_on(margin: AbstractMargin, column: Column) -> tuple[str, ...]:
    """The message for a margin that visibly misses the data, and otherwise nothing."""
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
