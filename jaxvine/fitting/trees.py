"""What every tree-by-tree procedure does with a tree's data."""

from collections.abc import Sequence

import numpy as np

from jaxvine.data.cells import centres
from jaxvine.data.kendall import kendall_tau
from jaxvine.data.observations import Observations
from jaxvine.structure.edges import Edge


def edge_taus(
    edges: Sequence[Edge], slots: np.ndarray, state: np.ndarray, data: Observations
) -> np.ndarray:
    """Kendall's tau of each edge's arguments, which `state` holds in `slots`."""
    weights = None if np.ptp(data.weights) == 0 else data.weights
    logits = centres(state)
    tau = kendall_tau(logits, slots, weights)
    for index in np.flatnonzero(np.abs(tau) > 1 - 1e-12).tolist():
        edge, (a, b) = edges[index], logits[slots[index]]
        # Equal ranks arise by chance in a short or strongly dependent sample; equal values do not.
        if edge.tree == 0 and np.allclose(a, np.sign(tau[index]) * b, rtol=0, atol=1e-6):
            first, second = (v if data.names is None else data.names[v] for v in edge.conditioned)
            raise ValueError(
                f"Columns {first!r} and {second!r} are perfectly dependent (tau = "
                f"{tau[index]:.0f} over {len(data.u)} rows), so they have no joint density; "
                "leave one out."
            )
    return tau
