"""Whether a margin misses the values that it was fitted to."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, rel_entr

from jaxvine.data.column import Column
from jaxvine.fitting.margins.coarseness import coarse_tie, describe_tie, varies
from jaxvine.fitting.margins.terms import cell_ends, on_column
from jaxvine.margins.base import AbstractMargin

DOUBTFUL, CERTAIN = 3.5, 9.0
"""Levels of `evidence`, which the right family reaches in about one sample in 20, and in 1,000."""
_STRAY_SHARE, _STRAYS = 0.008, (5.0, 8.0)
"""The most that a margin may expect beyond all values: this share, or the nearest of so many rows.

If it rightly expects five, 1 sample in 150 has none.
"""


class Misfit(NamedTuple):
    """Where the margin's cdf and that of the data differ most surely, among visible differences.

    Attributes:
        evidence: `n KL(F_n(x), F(x))`, the Berk-Jones statistic.
        value: That `x`.
        observed: The share of the data up to it.
        expected: The margin's probability up to it.
    """

    evidence: float
    value: float
    observed: float
    expected: float


def misfit(margin: AbstractMargin, column: Column) -> Misfit:
    """Compare the cdfs. A difference is visible from 0.04, or from a factor of 1.4 in the odds."""
    inset, column = column.sides is not None, column.redistributed()
    levels, weights, _ = column.frequencies()
    # An outermost level of censored data may stand for all that lies beyond it.
    some = np.unique(np.linspace(inset, len(levels) - 1 - inset, 2000).astype(int))
    x, above = levels[some], (np.cumsum(weights) / weights.sum())[some]
    expected = expit(margin.formula_at("_upper_logit", x))
    # Ties may be rounded values, of which a continuous margin can have any share on either side.
    is_step = margin.has_atoms and expit(margin.formula_at("_lower_logit", x)) < expected
    below = above - weights[some] / weights.sum()
    observed = np.where(is_step, above, np.clip(expected, below, above))
    # With weights, `count` is the effective number of rows.
    observed, count = observed.clip(0, 1), weights.sum() ** 2 / (column.weights @ column.weights)
    with np.errstate(all="ignore"):
        evidence = count * (rel_entr(observed, expected) + rel_entr(1 - observed, 1 - expected))
        log_odds_ratio = logit(observed) - logit(expected)
        is_visible = (abs(observed - expected) > 0.04) | (abs(log_odds_ratio) > 0.34)
    # A handful of outliers is no reason to doubt the quantiles.
    tail = np.minimum(np.maximum(observed, expected), 1 - np.minimum(observed, expected))
    is_visible &= count * tail > 5
    evidence = np.where(is_visible, np.nan_to_num(evidence), 0)
    worst = evidence.argmax()
    return Misfit(*(float(part[worst]) for part in (evidence, x, observed, expected)))


def stray_rows(margin: AbstractMargin, column: Column, lower: float, upper: float) -> np.ndarray:
    """How many of the column's rows the margin expects below `lower`, and above `upper`."""
    below = margin.formula_at(
        "_lower_logit" if margin.has_atoms else "_upper_logit", np.array(lower)
    )
    return len(column.x) * expit([below, -margin.formula_at("_upper_logit", np.array(upper))])


def misses(margin: AbstractMargin, column: Column, evidence: float = CERTAIN) -> bool:
    """Whether a difference is that sure, or the margin runs on where the values stop."""
    strays = stray_rows(margin, column, column.x.min(), column.x.max()).max()
    allowed = min(evidence, np.clip(_STRAY_SHARE * len(column.x), *_STRAYS))
    is_overrun = column.sides is None and strays >= allowed
    return is_overrun or misfit(margin, column).evidence >= evidence


def harm_of_ties(margin: AbstractMargin, column: Column, *, atoms_too: bool = False) -> str | None:
    """Describe a quantile of the margin that does not hold, if the column has coarse ties.

    The share of the values beyond it must then be off by half of what it should be, by 0.01 and by
    2.5 standard errors. A margin that `varies` answers only for its tails, and may be too cautious
    by half a step. Ties on the margin's own atoms count only with `atoms_too`.
    """
    if margin.discrete or (tie := coarse_tie(column, None if atoms_too else margin)) is None:
        return None
    ends = upper, lower = cell_ends(margin, column)
    if varies(margin):
        points = on_column(margin, "_upper_logit", column)
        upper, lower = (np.where(np.isinf(end), end, points) for end in ends)
    weights = column.weights / column.weights.sum()
    tails = ("below", upper, ends[1]), ("above", -lower, -ends[0])
    for p in (0.05, 0.01) if varies(margin) else (0.05, 0.01, 0.1, 0.25):
        slack = max(p / 2, 0.01, 2.5 * np.sqrt(p * (1 - p) * (weights @ weights)))
        for level, (word, near, far) in zip((p, 1 - p), tails, strict=True):
            beyond, up_to = weights @ (near < logit(p)), weights @ (far <= logit(p))
            if beyond > p + slack or up_to < p - slack:
                return (
                    f"{describe_tie(column, tie)}, and {beyond:.1%} of the values lie {word} the "
                    f"{level:.0%} quantile of the fitted {margin.family_label}."
                )
    return None
