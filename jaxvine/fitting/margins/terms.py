"""A margin's formulas on a column that may have gaps, censored values and covariates.

With `jets`, the results carry their derivatives in the margin's parameters. Coarsely tied values
of a series or a regression stand for intervals; see `coarseness`.
"""

from typing import Any

import numpy as np

from jaxvine.data.column import Column
from jaxvine.fitting.margins.coarseness import half_steps, spreading
from jaxvine.margins.base import AbstractMargin, Mode
from jaxvine.margins.censoring import censored_ends, censored_terms
from jaxvine.margins.formulas import FormulaName
from jaxvine.numerics.masses import bounded, log_mass

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def on_column(
    margin: AbstractMargin,
    formula: FormulaName,
    column: Column,
    offsets: np.ndarray | None = None,
    *,
    jets: bool = False,
) -> Any:
    """Evaluate a formula at each value plus any offset, as if it were exact; 0 at a gap."""
    margin, x = (margin, column.x) if offsets is None else margin.shifted(column.x, offsets)
    gaps, covariates = np.isnan(x), column.covariates if margin.required_covariates else ()
    mode: Mode = "jet" if jets else "plain"
    found = margin.formula_at(formula, np.where(gaps, 0, x), *covariates, mode=mode)
    return np.where(gaps, 0, found) if gaps.any() else found


def _interval_terms(margin: AbstractMargin, column: Column, reach: np.ndarray, jets: bool) -> Any:
    """The log of the mean density over each interval; with `spreading`, the mean of the log."""
    share, terms = spreading(column), np.zeros(len(reach))
    if share < 1:
        high, low = map(bounded, _steps(margin, column, jets))
        terms = (1 - share) * np.where(high > low, log_mass(high, low) - np.log(2 * reach), -np.inf)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True) if share else ():
        at_node = on_column(margin, "_log_prob", column, node * reach, jets=jets)
        terms = terms + share * weight / 2 * at_node
    return np.where(np.isnan(column.x), 0, terms)


def _steps(margin: AbstractMargin, column: Column, jets: bool) -> tuple[Any, Any]:
    if (reach := half_steps(margin, column)) is not None:
        upper = on_column(margin, "_upper_logit", column, reach, jets=jets)
        return upper, on_column(margin, "_upper_logit", column, -reach, jets=jets)
    upper = on_column(margin, "_upper_logit", column, jets=jets)
    if not margin.has_atoms:
        return upper, upper
    return upper, on_column(margin, "_lower_logit", column, jets=jets)


def cell_ends(margin: AbstractMargin, column: Column, *, jets: bool = False) -> tuple[Any, Any]:
    """The logits of the upper and the lower end of what is known of each row."""
    steps = _steps(margin, column, jets)
    return steps if column.sides is None else censored_ends(*steps, column.sides)


@np.errstate(all="ignore")
def log_terms(margin: AbstractMargin, column: Column, *, jets: bool = False) -> Any:
    """Each row's term in the margin's log-likelihood."""
    if (reach := half_steps(margin, column)) is None:
        terms = on_column(margin, "_log_prob", column, jets=jets)
    else:
        terms = _interval_terms(margin, column, reach, jets)
    if column.sides is None:
        return terms
    return censored_terms(terms, *_steps(margin, column, jets), column.sides)
