"""Preferring the fitted margins whose support agrees with that of the data."""

from jaxvine.data.column import Column
from jaxvine.fitting.margins.choice import Selector
from jaxvine.fitting.margins.coarseness import varies
from jaxvine.fitting.margins.likelihood import MarginFit
from jaxvine.fitting.margins.misfit import stray_rows

_FEW_STRAYS = 0.01
"""So few rows, expected on the wrong side of a bound, are next to nothing."""
_BOUND_PRICE = 3.0
"""The gain in log-likelihood that is evidence of a bound: a likelihood ratio of 20."""


def respects_bounds(fit: MarginFit, column: Column) -> bool:
    """Whether the margin stays within the column's support; a parametric one fills a stated one."""
    (lower, upper), (first, last) = column.support(), fit.margin.support_ends()
    if column.bounds is not None and not fit.margin.nonparametric_df():
        return (first, last) == column.bounds
    is_inside = lower <= first and last <= upper
    allowed = min(_FEW_STRAYS, 1e-6 * len(column.x))
    return bool(is_inside) or stray_rows(fit.margin, column, lower, upper).sum() < allowed


def first_within_bounds(fits: list[MarginFit], column: Column, *, stated_only: bool) -> MarginFit:
    """The first fit that respects the column's support; inferred bounds yield if none does."""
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
    """Keep `best`, unless it has a bound that the data do not show and a rival does nearly as well.

    If the rival expects next to nothing beyond that bound, it must do just as well.
    """
    (lower, upper), (first, last) = column.support(), best.margin.support_ends()
    if not best.margin.domains or (first <= lower and upper <= last):
        return best
    for place, rival in enumerate(fits):
        low, high = rival.margin.support_ends()
        if rival.converged and (low < first or last < high) and respects_bounds(rival, column):
            strays = stray_rows(rival.margin, column, float(first), float(last)).sum()
            allowance = 0.5 if strays < _FEW_STRAYS else _BOUND_PRICE * (strays < _BOUND_PRICE)
            if selector.score(rival, column) < selector.score(best, column) + allowance:
                return without_needless_bound(rival, fits[place + 1 :], column, selector)
    return best
