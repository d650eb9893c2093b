"""The Rosenblatt transform of a mixture of vines that can all be simulated in one order.

With `f_k` the density of the earlier variables under component `k`,
`F(x_j | earlier) = sum_k w_k f_k F_k(x_j | earlier) / sum_k w_k f_k`.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxvine.data.matching import variable_key
from jaxvine.data.probabilities import to_probability
from jaxvine.engine import evaluation
from jaxvine.models.mixture.weights import bayes_rule
from jaxvine.models.vine.assembly import restricted
from jaxvine.models.vine.copulas import is_continuous_vine
from jaxvine.numerics.host import host_or_jit, namespace

_FEW_VARIABLES = 5
"""Up to this many, all sampling orders of the first vine are tried."""


def common_order(components: Sequence[Any]) -> list[int] | None:
    """An order in which all can be simulated, if they are continuous vines and one is found."""
    vines = [own.copula_part for own in components]
    has_atoms = any(own.margin_parts and any(own.discrete) for own in components)
    if has_atoms or not all(map(is_continuous_vine, vines)):
        return None
    orders = [vine.structure.order[::-1] for vine in vines]
    if vines[0].dim <= _FEW_VARIABLES:
        orders += vines[0].structure.sampling_orders()
    for order in orders:
        with contextlib.suppress(ValueError):
            for vine in vines:
                vine.structure.reorder(order)
            return list(order)
    return None


def _parts(component: Any, order: Sequence[int], points: Any) -> tuple[Any, list[Any]]:
    """Its own transform, and the log density of the first 0, 1, ... variables of the order."""
    keys = [variable_key(component.names, j) for j in order]
    vine, logits, own = component.copula_part.reorder(keys).arrays, points, None
    if component.margin_parts:
        from jaxvine.models.joint import columnwise

        logits, own = (
            columnwise.apply(component, f, points) for f in ("_upper_logit", "_log_prob")
        )
    kinds, program = vine.program()
    programs = (restricted(vine, program, order[:k]) for k in range(len(order)))
    heads = [evaluation.log_density(kinds, head, logits) for head in programs]
    if own is not None:
        heads = [head + own[..., np.array(order[:k], int)].sum(-1) for k, head in enumerate(heads)]
    return to_probability(vine.rosenblatt(logits)), heads


@host_or_jit
def _combined(shares: Any, parts: Any, places: Any) -> Array:
    """The formula above, for all variables; `places` says where each stands in the order."""
    xp = namespace(places)
    logs = [xp.stack(heads, -1)[..., places] for _, heads in parts]
    memberships = bayes_rule(shares[..., None, :], logs)[1]
    return (memberships * xp.stack([own for own, _ in parts], -1)).sum(-1).clip(0, 1)


def rosenblatt(components: Sequence[Any], shares: Any, order: Sequence[int], points: Any) -> Array:
    """At the logits of a copula's points, or at values on the scale of the data."""
    parts = [_parts(component, order, points) for component in components]
    return _combined(shares, parts, np.argsort(order))
