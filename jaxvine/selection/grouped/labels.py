"""Which labels of a table can be groups."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from jaxvine.data.observations import Observations
from jaxvine.data.ranks import pseudo_observations
from jaxvine.fitting.grouped.design import GAP, Design, LabelledRows

MOST_GROUPS = 8
"""Further labels are variables of the vine, which does better with a long checklist."""


def design_of(data: Observations, variable: int) -> Design:
    """The rows of a raw table, by the values that a column has."""
    x = data.values[:, variable]
    levels = np.unique(x[~np.isnan(x)])
    codes = {variable: np.where(np.isnan(x), GAP, levels.searchsorted(x))}
    return Design(LabelledRows.of(data, codes, {variable: np.ones(len(levels))}), (variable,))


def foremost(data: Observations, labels: Sequence[int]) -> tuple[int, ...]:
    """The labels with most levels and, among equals, those that most affect another column."""
    if len(labels) <= MOST_GROUPS:
        return tuple(labels)
    scores = np.delete(np.nan_to_num(ndtri(pseudo_observations(data.values))), labels, 1)

    def merit(variable: int) -> tuple[int, float]:
        design = design_of(data, variable)
        return len(design.totals), (design.totals @ design.means(scores) ** 2).max(initial=0)

    return tuple(sorted(sorted(labels, key=merit)[-MOST_GROUPS:]))
