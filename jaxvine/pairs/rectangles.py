"""The probability of a rectangle under a pair copula, with relative precision in every corner.

A sum of the cdf at the four corners would cancel. So with `S` the less likely side and `(a, b]` the
other, it is the integral over `s` in `S` of `h(b | s) - h(a | s)`, which logits keep precise.
`engine.mixed` has a shorter rule for it, without an error, that jets can pass through.
"""

import numpy as np

from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers, host_or_jit
from jaxvine.numerics.masking import frozen
from jaxvine.numerics.masses import FAR, between, bounded, is_border, log_mass
from jaxvine.numerics.quadrature import tanh_sinh
from jaxvine.pairs.rotation import Oriented

Views = tuple[Oriented, Oriented]
"""A pair as seen from its first argument, and from its second."""

_NODES = 129


def _point(side: int, own: Numbers, other: Numbers) -> Numbers:
    """Points `(..., 2)` with `own` as the argument `side`."""
    return xp.stack(xp.broadcast_arrays(*((other, own) if side else (own, other))), -1)


def _cuts(views: Views, side: int, s: Numbers, x: Numbers) -> Numbers:
    """The logits of the fractions of `S` at which the median of `s` given each limit lies.

    Under strong dependence the integrand jumps there, and the rule's nodes crowd towards a cut.
    """
    given = xp.where(is_border(x), 0, x)
    median = views[side].solve(_point(side, xp.zeros_like(given), given))
    crosses = (s[0] < median) & (median < s[1])
    cuts = xp.where(crosses, log_mass(median, s[0]) - log_mass(s[1], median), 0)
    far = xp.full_like(cuts[0], FAR)
    return xp.stack([-far, cuts.min(0), cuts.max(0), far])


def _along(views: Views, side: int, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
    """The integral over one side, and its distance from the rule with half of the nodes."""
    s, x = (xp.stack([low[..., k], high[..., k]]) for k in (side, 1 - side))
    cuts = frozen(_cuts(views, side, frozen(s), frozen(x)))
    nodes, weights = (v.reshape(-1, *[1] * low.ndim) for v in tanh_sinh(_NODES))
    nodes, log_weights = (xp.asarray(v, low.dtype, like=low) for v in (nodes, np.log(weights)))
    points = between(s[0], s[1], between(cuts[:-1], cuts[1:], nodes))
    limits = x[:, None, None]
    inside = _point(side, points, xp.where(is_border(limits), 0, limits))
    h = views[1 - side].conditional(inside, as_probability=False)
    h = xp.where(is_border(limits), limits, h)
    lengths = log_mass(cuts[1:], cuts[:-1]) + log_mass(s[1], s[0])
    terms = xp.exp(log_mass(h[1], h[0]) + log_weights + lengths).sum(1)
    return terms.sum(0), abs(frozen(terms.sum(0) - 2 * terms[::2].sum(0)))


@host_or_jit
def probability(views: Views, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
    """The probability between the logits `low` and `high`, and an estimate of its error."""
    is_empty = xp.expand_dims((low >= high).any(-1), -1)
    is_invalid = (xp.isnan(low) | xp.isnan(high)).any(-1)
    low, high = xp.where(is_empty, -FAR, bounded(low)), xp.where(is_empty, FAR, bounded(high))
    masses = log_mass(high, low)
    first, second = (xp.stack(_along(views, side, low, high)) for side in range(2))
    found = xp.where(masses[..., 0] <= masses[..., 1], first, second)
    found = xp.where(is_invalid, np.nan, xp.where(is_empty[..., 0], 0, found))
    return found[0], found[1]
