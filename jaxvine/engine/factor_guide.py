"""The posterior of two levels of factors on few nodes, which guides a search to its end.

The nested rules of `factors` evaluate a link some thousand times for each row, mostly to find the
mass. From one step of a search to the next it hardly moves, so these nodes stay with it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxvine.engine.factor_nodes import (
    ROUGH,
    FactorNodes,
    likely_nodes,
    posteriors,
)
from jaxvine.engine.factors import Factors, group_alone, links_at
from jaxvine.numerics.blocks import block_rows
from jaxvine.numerics.hermite import HermiteRules
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.tau_gradient import taus_of

_OUTER, _INNER = 7, 9
"""The nodes of the common factor in a row, and those of a group's factor at each of them."""
_STRONG = 0.8
"""Above this tau, a link may make a spike with long tails, which Hermite's rules misjudge."""
_LEAST = 1e-5
"""The probability below which a node is left out."""


class Guide:
    """Rough posteriors of the factors given these rows, for one set of groups and any links."""

    def __init__(self, ends: np.ndarray, groups: int) -> None:
        self._ends, rows = ends, ends.shape[-1]
        self._common = HermiteRules(_OUTER, rows)
        self._groups = [HermiteRules(_INNER, _OUTER * rows) for _ in range(groups)]

    def posteriors(
        self, factors: Factors, pairs: Sequence[AbstractPairCopula]
    ) -> list[FactorNodes]:
        """Those of each block of rows, under the links of these `pairs`.

        The usual rules serve for one factor, where they are cheap, and for very strong links.
        """
        if not factors.groups or np.any(np.abs(taus_of(pairs)) > _STRONG):
            return posteriors(factors, self._ends, ROUGH)
        count, widest = self._ends.shape[-1], max(len(group.links) for group in factors.groups)
        size = block_rows(_OUTER * max(len(factors.common.links), _INNER * widest))
        return [self._block(factors, slice(k, min(k + size, count))) for k in range(0, count, size)]

    def _given_common(
        self, factors: Factors, rows: np.ndarray, places: np.ndarray, t: np.ndarray
    ) -> np.ndarray:
        total, given = factors.common(self._ends[..., None, rows[places]], t, hands_on=True)
        nodes = (_OUTER * rows[places] + np.arange(_OUTER)[:, None]).ravel()
        for star, rules in zip(factors.groups, self._groups, strict=True):
            total += rules.follow(partial(links_at, *group_alone(star, given)), nodes).reshape(
                t.shape
            )
        return total

    def _block(self, factors: Factors, block: slice) -> FactorNodes:
        rows = np.arange(block.start, block.stop)
        value = self._common.follow(partial(self._given_common, factors, rows), rows)
        common, kept = likely_nodes(*self._common.listed(rows), value, _LEAST)
        given = factors.common(self._ends[..., rows[common.owner]], common.t, hands_on=True)[1]
        nodes = _OUTER * block.start + np.flatnonzero(kept)
        least = _LEAST / common.posterior
        groups = [likely_nodes(*rules.listed(nodes), None, least)[0] for rules in self._groups]
        return FactorNodes(block, common, groups, given, value)
