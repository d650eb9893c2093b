"""A margin's formulas on a column that may have gaps, censored values and covariates.

With `jets`, the results carry their derivatives in the margin's parameters.
"""

from typing import Any

import numpy as np

from jaxvine.core.protocol import covariates_of
from jaxvine.data.column import Column
from jaxvine.models.margins.access import formula_at, jet
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.margins.censoring import censored_ends, censored_terms


def on_column(margin: AbstractMargin, formula: str, column: Column, *, jets: bool = False) -> Any:
    """One formula at each value, as if it were exact; 0 at a gap."""
    evaluate: Any = jet if jets else formula_at
    given = column.covariates * bool(covariates_of(margin))
    if not (gaps := np.isnan(column.x)).any():
        return evaluate(margin, formula, column.x, *given)
    return np.where(gaps, 0, evaluate(margin, formula, np.where(gaps, 0, column.x), *given))


def _steps(margin: AbstractMargin, column: Column, jets: bool) -> tuple[Any, Any]:
    upper = on_column(margin, "_upper_logit", column, jets=jets)
    if not margin.has_atoms:
        return upper, upper
    return upper, on_column(margin, "_lower_logit", column, jets=jets)


def cell_ends(margin: AbstractMargin, column: Column, *, jets: bool = False) -> tuple[Any, Any]:
    """The logits of the upper and the lower end of what is known of each row."""
    steps = _steps(margin, column, jets)
    return steps if column.sides is None else censored_ends(*steps, column.sides)


def log_terms(margin: AbstractMargin, column: Column, *, jets: bool = False) -> Any:
    """Each row's term in the margin's log-likelihood."""
    terms = on_column(margin, "_log_prob", column, jets=jets)
    if column.sides is None:
        return terms
    with np.errstate(all="ignore"):
        return censored_terms(terms, *_steps(margin, column, jets), column.sides)
