"""An edge with a discrete argument (Panagiotelis et al., 2012; Stoeber et al., 2015).

Each argument is a cell with two ends, which coincide for a continuous variable. The edge's
"density" is the mean of the copula density over the cells, and its conditionals are h-functions
averaged over the given cell. Differences of the cdf give those exactly. Where they would cancel,
for a narrow or a very unlikely cell, a quadrature of the h-functions takes over, and for a cell
of no width that is the h-function itself.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.kernels.kernel import Kernel
from jaxvine.numerics.interpolation import between
from jaxvine.numerics.limits import mean_decay
from jaxvine.numerics.logarithm import log
from jaxvine.numerics.logits import at_least, softplus_pair, tiny
from jaxvine.numerics.quadrature import gauss_legendre
from jaxvine.pairs import rotation
from jaxvine.pairs.base import AbstractPairCopula, Terms
from jaxvine.pairs.kinds import Kind

_NODES = 4


class _OnCells(NamedTuple):
    pair: AbstractPairCopula

    def _terms(self, a: Array, b: Array) -> Terms:
        log_density, *conditionals = _cell_terms(self.pair, jnp.stack([a, b]))
        return Terms(jnp.broadcast_to(log_density, a.shape), *conditionals)


@dataclasses.dataclass(frozen=True)
class MixedKind(Kind):
    """A kind whose formulas take the two ends of a cell, in any order, along the first axis."""

    @classmethod
    def around(cls, kind: Kind) -> "MixedKind":
        """The same family, on cells."""
        return cls(kind.family, kind.static, kind.tables)

    def build(self, values: Any, tables: Sequence[Any] = (), rotation: int = 0) -> Any:
        return _OnCells(super().build(values, tables, rotation))


def _flat_terms(kind: MixedKind, tables: Any, *arguments: Array) -> list[Array]:
    signs, theta = arguments[4:8], arguments[8:]
    ends = [sign * end for sign, end in zip(signs, arguments, strict=False)]
    found = kind.build(theta, tables)._terms(jnp.stack(ends[:2]), jnp.stack(ends[2:]))
    conditionals = zip(signs, (*found.a_given_b, *found.b_given_a), strict=True)
    return [found.log_density[0], *(sign * logit for sign, logit in conditionals)]


def cell_kernel(kind: MixedKind) -> Kernel:
    """`pairs.formulas.terms_kernel` for the four ends of two cells. Its quadratures need XLA."""
    return Kernel(_flat_terms, (kind,), 4, 4 + kind.size, 5, fusible=False)


def _log_gap(first: Array, second: Array) -> Array:
    """`log |u - v|` for two logits that differ, without cancellation."""
    high, low = jnp.where(first > second, first, second), jnp.where(first > second, second, first)
    gap = at_least(high - low, tiny(high) ** 0.25)
    return log(gap * mean_decay(gap)) - softplus_pair(high)[1] - softplus_pair(low)[0]


def _log_mean(logs: Array, weights: Array) -> Array:
    top = logs.max(0)
    return top + log(jnp.sum(weights * jnp.exp(logs - top), 0))


def _cell_terms(pair: AbstractPairCopula, ends: Array) -> tuple[Array, Array, Array]:
    """For `ends` of shape `(argument, end, ...)`; all arrays below lead with the argument."""
    eps, ones = float(jnp.finfo(ends.dtype).eps), (1,) * (ends.ndim - 2)
    border, point = jnp.isinf(ends), ends[:, 0] == ends[:, 1]
    # An end at 0 or 1 is replaced by one that leaves out a negligible share of its cell.
    other = jnp.where(border, 0, ends)[:, ::-1]
    side = jnp.where(ends > 0, 1, -1)
    safe = jnp.where(border, side * (at_least(side * other, 0.0) - np.log(eps) + 1), ends)
    spread, log_width = jnp.abs(safe[:, 0] - safe[:, 1]), _log_gap(safe[:, 0], safe[:, 1])

    nodes, weights = gauss_legendre(_NODES)
    fractions = jnp.asarray(np.log(nodes / (1 - nodes)), ends.dtype).reshape(-1, 1, 1, *ones)
    shares = jnp.asarray(weights, ends.dtype).reshape(-1, 1, 1, *ones)
    inner = between(safe[:, :1], safe[:, 1:], fractions)[:, ::-1]
    is_a = np.array([True, False]).reshape(2, 1, *ones)
    terms = pair._terms(jnp.where(is_a, safe, inner), jnp.where(is_a, inner, safe))
    above, below = softplus_pair(jnp.where(is_a, terms.a_given_b, terms.b_given_a))
    averaged = _log_mean(-below, shares) - _log_mean(-above, shares)

    corners = jnp.stack(jnp.broadcast_arrays(safe[0][:, None], safe[1][None]), -1)
    cdf = rotation.cdf(pair, corners)
    by_argument, floor = jnp.stack([cdf, cdf.swapaxes(0, 1)]), eps ** (2 / 3)
    strip, width = jnp.abs(by_argument[:, :, 0] - by_argument[:, :, 1]), jnp.exp(log_width)
    rest, noise = width[::-1, None] - strip, at_least(floor * by_argument.max(2), tiny(cdf) ** 0.25)
    exact = (strip > noise) & (rest > noise) & (spread[::-1, None] > eps ** (1 / 5))
    differenced = log(jnp.where(exact, strip, 1)) - log(jnp.where(exact, rest, 1))
    conditional = jnp.where(border, ends, jnp.where(exact, differenced, averaged))
    conditional = jnp.where(point[:, None], conditional[:, :1], conditional)

    box = jnp.abs(cdf[0, 0] - cdf[0, 1] - cdf[1, 0] + cdf[1, 1])
    exact = (box > noise[0].max(0)) & (spread.min(0) > eps ** (1 / 5))
    across = _log_gap(averaged[:, 0], averaged[:, 1]) - log_width
    log_density = jnp.where(
        spread.max(0) < eps ** (1 / 3),
        _log_mean(terms.log_density[:, 0].mean(1), shares[:, 0, 0]),
        jnp.where(spread[0] > spread[1], across[0], across[1]),
    )
    differenced = log(jnp.where(exact, box, 1)) - log_width.sum(0)
    return jnp.where(exact, differenced, log_density), conditional[0], conditional[1]
