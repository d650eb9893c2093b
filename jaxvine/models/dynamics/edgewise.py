"""What vines share in which the tau of each edge has a process of its own."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.core.parameters import require_inside, tagged
from jaxvine.data.arrays import as_parameter, is_traced
from jaxvine.models.dynamics.base import AbstractDynamicVine
from jaxvine.models.dynamics.tau_link import moving_edges
from jaxvine.models.vine.copulas import checked_vine
from jaxvine.models.vine.model import VineCopula


class AbstractEdgewiseVine(AbstractDynamicVine):
    """A `vine`, and parameters in `domains` of which each is one for all edges or one per edge."""

    vine: eqx.AbstractVar[VineCopula]

    def _assign(self, vine: Any, **values: ArrayLike) -> None:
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
        moving = moving_edges(self.vine)
        return np.asarray(~(moving if value.ndim else moving.any()))

    def unused_parameters(self) -> np.ndarray:
        own = (self._idle(getattr(self, name)).ravel() for name in self.domains)
        return np.concatenate([np.zeros(self.vine.parameters.size, bool), *own])

    def _with_fixed_taus(self, taus: Array) -> Array:
        """Put those of kernel estimates among the taus `(steps, edges)` of the other edges."""
        for edge, kind in enumerate(self.vine.layout.edge_kinds):
            if kind.tables:
                own = self.vine.arrays.pair(edge).tau()
                taus = taus.at[:, edge].set(own.astype(taus.dtype))
        return taus
