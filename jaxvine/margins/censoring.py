"""What a censored value is to its margin and to the copula, for arrays of any kind and for jets.

Here `upper` and `lower` are the logits of `P(X <= x)` and `P(X < x)`. A bound includes its value.
"""

from typing import TypeVar

import numpy as np

from jaxvine.model import AbstractModel
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.jets import Jet
from jaxvine.numerics.masses import bounded, log_tails, unbounded

Terms = TypeVar("Terms", bound=Numbers | Jet)


def censored_ends(upper: Terms, lower: Terms, sides: Numbers) -> tuple[Terms, Terms]:
    """The cell of a lower bound reaches up to 1, and that of an upper bound down to 0."""
    sides = xp.asarray(sides, like=upper)
    return xp.where(sides > 0, np.inf, upper), xp.where(sides < 0, -np.inf, lower)


def censored_terms(log_prob: Terms, upper: Terms, lower: Terms, sides: Numbers) -> Terms:
    """`log_prob` for an exact value, and `log P(X >= x)` or `log P(X <= x)` for a bound."""
    sides = xp.broadcast_to(sides, upper.shape, like=upper)
    beyond = log_tails(bounded(xp.where(sides > 0, -lower, xp.where(sides < 0, upper, 0))))[0]
    return xp.where(sides == 0, log_prob, unbounded(beyond))


def require_no_past(margin: AbstractModel, label: str) -> None:
    """Raise if a censored column is a series, whose later rows need its exact values."""
    if margin.serial:
        raise ValueError(
            f"{label} has censored values, but its margin, {margin.family_label}, is that of a "
            "time series and needs the exact past."
        )
