"""From a moving Kendall's tau to the parameters of any family."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.models.vine.copulas import families_of
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.logits import at_least, at_most
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.kinds import Kind

_FULL_RANGE = 0.98
"""A family whose tau gets this close to 1 or -1 has no limit on that side."""


class TauRange(NamedTuple):
    """For each unrotated edge its own tau, and the lowest and highest that it can move to."""

    centre: Array
    lowest: Array
    highest: Array

    def admit(self, tau: Array) -> Array:
        """Bend `tau` smoothly into the range, leaving its value and slope at the centre alone.

        With `room` the way from the centre to the end on the side of `tau`, the result is
        `centre + room tanh((tau - centre) / room)`. An edge without room stays at its centre.
        """
        below = tau < self.centre
        end = jnp.where(below, self.lowest, self.highest)
        room = end - self.centre
        used = (tau - self.centre) / (room + jnp.where(below, -1e-10, 1e-10).astype(tau.dtype))
        bent = end - room * (1 - jnp.tanh(at_least(used, 0.0)))
        return jnp.where(jnp.abs(end) > _FULL_RANGE, tau, bent)


def moving_parameter(pair: AbstractPairCopula) -> str:
    """The parameter that follows tau: the last that tau determines."""
    return [name for name in pair.domains if name not in type(pair).tau_defaults()][-1]


def moving_edges(vine: VineCopula) -> np.ndarray:
    """Which edges have a parameter to follow tau."""
    return np.array([bool(k.size and not k.tables) for k in vine.layout.edge_kinds], bool)


def tau_range(vine: VineCopula) -> TauRange:
    """The `TauRange` of all edges; one that cannot move has no room."""
    taus = jnp.zeros((3, len(vine.edges)), vine.parameters.dtype)
    for edges, pairs in families_of(vine):
        name = moving_parameter(pairs)
        own = getattr(pairs, name)
        values = jnp.stack([own, *(jnp.full_like(own, end) for end in pairs.domains[name].search)])
        wide = {key: jnp.broadcast_to(getattr(pairs, key), values.shape) for key in pairs.domains}
        taus = taus.at[:, edges].set(pairs.with_fields(**{**wide, name: values}).unrotated_tau())
    return TauRange(*taus)


def tau_signs(vine: VineCopula, dtype: Any) -> np.ndarray:
    """What each edge's rotation multiplies its tau by: -1 for 90 and 270 degrees, else 1."""
    return vine.layout.signs.prod(1).astype(dtype)


def with_tau(pair: AbstractPairCopula, tau: Array) -> AbstractPairCopula:
    """The unrotated pair with the admitted `tau`; a pair without parameters stays as it is."""
    if not pair.domains or Kind.of(pair).tables:
        return pair
    name = moving_parameter(pair)
    others = {k: jnp.broadcast_to(getattr(pair, k), tau.shape) for k in pair.domains if k != name}
    low, high = pair.domains[name].search
    return pair.with_fields(
        **{name: at_most(at_least(type(pair).invert_tau(tau, others), low), high)}
    )


def with_taus(vine: VineCopula, taus: Array) -> VineCopula:
    """The vine whose unrotated edges have the admitted `taus`, of shape `(..., edges)`."""
    flat = jnp.broadcast_to(vine.parameters, taus.shape[:-1] + vine.parameters.shape)
    for edges, pairs in families_of(vine):
        name = moving_parameter(pairs)
        positions = vine.layout.parameter_index[edges, list(pairs.domains).index(name)]
        flat = flat.at[..., positions].set(getattr(with_tau(pairs, taus[..., edges]), name))
    return vine.with_flat(flat)
