"""Vines in which Kendall's tau of each edge moves, and one parameter of its family follows."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvine.core.parameters import require_inside, tagged
from jaxvine.data.arrays import as_parameter, is_traced
from jaxvine.models.dynamics.base import AbstractPredictiveVine
from jaxvine.models.vine.copulas import checked_vine, families_of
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


def with_tau(pair: AbstractPairCopula, tau: Array) -> AbstractPairCopula:
    """The unrotated pair with the admitted `tau`; a pair without parameters stays as it is."""
    if not pair.domains or Kind.of(pair).tables:
        return pair
    name = moving_parameter(pair)
    others = {k: jnp.broadcast_to(getattr(pair, k), tau.shape) for k in pair.domains if k != name}
    low, high = pair.domains[name].search
    value = at_most(at_least(type(pair).invert_tau(tau, others), low), high)
    return pair.with_fields(**{name: value})


class AbstractEdgewiseVine(AbstractPredictiveVine):
    """A `vine`, and parameters in `domains` of which each is one for all edges or one per edge."""

    vine: eqx.AbstractVar[VineCopula]

    def _assign(self, vine: object, **values: ArrayLike) -> None:
        """Validate and set the fields, in a constructor."""
        object.__setattr__(self, "vine", checked_vine(vine))
        for name, value in values.items():
            object.__setattr__(self, name, value := as_parameter(value))
            if np.shape(value) not in ((), (len(self.vine.edges),)):
                raise ValueError(
                    f"{name} must be one number, or one for each of the {len(self.vine.edges)} "
                    f"edges; got shape {np.shape(value)}."
                )
        if not is_traced(self.vine.parameters, *(getattr(self, name) for name in values)):
            require_inside(self.domain_groups, self.parameters, lambda k: self.parameter_names[k])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Those of `vine`, and then those of the process."""
        labels = list(self.vine.parameter_names)
        for name in self.domains:
            by_edge = (tagged(name, edge.label(self.names)) for edge in self.vine.edges)
            labels += by_edge if getattr(self, name).ndim else [name]
        return tuple(labels)

    def _idle(self, value: Array) -> np.ndarray:
        """Which entries of a parameter belong to edges that cannot move."""
        return np.asarray(~(self._moving_edges if value.ndim else self._moving_edges.any()))

    def unused_parameters(self) -> np.ndarray:
        own = (self._idle(getattr(self, name)).ravel() for name in self.domains)
        return np.concatenate([np.zeros(self.vine.parameters.size, bool), *own])

    @property
    def _moving_edges(self) -> np.ndarray:
        """Which edges have a parameter to follow tau."""
        return np.array([bool(k.size and not k.tables) for k in self.vine.layout.edge_kinds], bool)

    def _tau_range(self) -> TauRange:
        """The `TauRange` of all edges; one that cannot move has no room."""
        taus = jnp.zeros((3, len(self.vine.edges)), self.vine.parameters.dtype)
        for edges, pairs in families_of(self.vine):
            name = moving_parameter(pairs)
            own, ends = getattr(pairs, name), pairs.domains[name].search
            values = jnp.stack([own, *(jnp.full_like(own, end) for end in ends)])
            wide = {k: jnp.broadcast_to(getattr(pairs, k), values.shape) for k in pairs.domains}
            moved = pairs.with_fields(**{**wide, name: values})
            taus = taus.at[:, edges].set(moved.unrotated_tau())
        return TauRange(*taus)

    def _tau_signs(self, dtype: DTypeLike) -> np.ndarray:
        """What each edge's rotation multiplies its tau by: -1 for 90 and 270 degrees, else 1."""
        return self.vine.layout.signs.prod(1).astype(dtype)

    def _with_taus(self, taus: Array) -> VineCopula:
        """The vine whose unrotated edges have the admitted `taus`, of shape `(..., edges)`."""
        flat = jnp.broadcast_to(self.vine.parameters, taus.shape[:-1] + self.vine.parameters.shape)
        for edges, pairs in families_of(self.vine):
            name = moving_parameter(pairs)
            positions = self.vine.layout.parameter_index[edges, list(pairs.domains).index(name)]
            flat = flat.at[..., positions].set(getattr(with_tau(pairs, taus[..., edges]), name))
        return self.vine.with_flat(flat)

    def _with_fixed_taus(self, taus: Array) -> Array:
        """Put those of kernel estimates among the taus `(steps, edges)` of the other edges."""
        for edge, kind in enumerate(self.vine.layout.edge_kinds):
            if kind.tables:
                own = self.vine.arrays.pair(edge).tau()
                taus = taus.at[:, edge].set(own.astype(taus.dtype))
        return taus
