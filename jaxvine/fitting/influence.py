"""The two matrices of a sandwich covariance, for a vine's likelihood equations."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.vine.chain_rule import add_hessian
from jaxvine.vine.curvature import score_rows, score_slopes
from jaxvine.vine.expansion import expand, row_blocks
from jaxvine.vine.model import VineCopula

_KEPT_CELLS = 2**22
"""Up to this many rows x edges, expansions are kept instead of redone for each variable."""


def bread_and_meat(
    vine: VineCopula,
    data: Observations,
    *,
    stepwise: bool,
    ranks: bool,
    hessian: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the derivative of the summed scores, and their variance.

    With `ranks`, each row's score gains that row's effect on all other scores through the
    empirical margins (Genest, Ghoudi and Rivest, 1995; tree by tree, Hobaek Haff, 2013).
    Unless `stepwise`, the first is minus the `hessian`, which the caller may know already.
    """
    count, rows = vine.parameters.size, len(data.u)
    bread, meat = np.zeros((2, count, count))
    blocks, kept = list(row_blocks(vine, rows)), []
    scores = np.empty((count, rows if ranks else 0))
    with jax.enable_x64():
        for block in blocks:
            expansion, weights = (
                expand(vine, data.logits[..., block], stepwise=stepwise),
                data.weights[block],
            )
            if hessian is None:
                add_hessian(bread, expansion, -weights, stepwise=stepwise)
            weighted = score_rows(expansion, count) * weights
            if ranks:
                scores[:, block] = weighted
                kept += [expansion] if rows * len(vine.edges) <= _KEPT_CELLS else []
            else:
                meat += weighted @ weighted.T
        for slot, u, tie_share in _inputs(data) if ranks else ():
            expansions = kept or (
                expand(vine, data.logits[..., b], stepwise=stepwise) for b in blocks
            )
            parts = [score_slopes(e, slot, stepwise=stepwise) for e in expansions]
            stretch = data.weights / np.where((u > 0) & (u < 1), u * (1 - u), np.inf)
            slopes = np.concatenate([part[1] for part in parts], 1) * stretch
            scores[parts[0][0]] += margin_effect(u, slopes, tie_share)
    if ranks:
        scores -= scores.mean(1, keepdims=True)
        meat = scores @ scores.T
    return data.total(bread) if hessian is None else -hessian, data.total(meat)


def _inputs(data: Observations) -> Iterator[tuple[int, np.ndarray, float]]:
    """Each slot that an empirical margin fills, its values, and how much a tie counts."""
    for variable, u in enumerate(data.u.T):
        if data.cells is None or not data.cells.discrete[variable]:
            yield variable if data.cells is None else 2 * variable, u, 0.5
        else:
            yield 2 * variable, data.cells.upper[:, variable], 1.0
            yield 2 * variable + 1, data.cells.lower[:, variable], 0.0


def margin_effect(u: np.ndarray, slopes: np.ndarray, tie_share: float = 0.5) -> np.ndarray:
    """For each row `i`, the mean over rows `k` of `slopes[:, k]` where `u[k] >= u[i]`.

    In average ranks, ties count half. One sort and one running sum replace the double loop.
    """
    order = np.argsort(u)
    below = np.pad(np.cumsum(slopes[:, order], 1), ((0, 0), (1, 0)))
    first, last = (np.searchsorted(u[order], u, side) for side in ("left", "right"))
    total = below[:, -1:] - tie_share * below[:, first] - (1 - tie_share) * below[:, last]
    # A row's own average rank is certain to count it.
    return (total + (tie_share == 0.5) * slopes / 2) / len(u)
