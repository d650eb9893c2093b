"""Joint maximum likelihood for a vine."""

from functools import partial

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import ascend
from jaxvine.fitting.gradients import Gradient, local_gradient
from jaxvine.fitting.sequential import Estimate
from jaxvine.fitting.ties import Ties
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.vine.curvature import derivatives
from jaxvine.vine.model import VineCopula

_NEWTON_LIMIT = 400
"""With more parameters than this, a Hessian costs many gradients and is reused."""


def fit_jointly(
    start: VineCopula,
    data: Observations,
    fixed: np.ndarray,
    ties: Ties | None = None,
    *,
    gradient: Gradient | None,
    max_steps: int,
    progress: bool | None,
) -> Estimate:
    """Maximise the joint likelihood, with one coordinate for each tied group."""
    groups = ties or Ties(np.arange(len(fixed)), np.zeros(len(fixed)))

    def model(values: np.ndarray) -> VineCopula:
        return start._with_leaf(groups.expand(values))

    def first_order(gradient: Gradient, values: np.ndarray) -> tuple[float, np.ndarray]:
        loglik, slopes = gradient(model(values))
        return loglik, groups.collect(slopes)

    def second_order(values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        loglik, slopes, hessian = derivatives(model(values), data)
        return loglik, groups.collect(slopes), groups.collect(hessian)

    if gradient is None and len(groups.leaders) > _NEWTON_LIMIT:
        gradient = local_gradient(data)
    found = ascend(
        second_order,
        groups.typical(np.asarray(start.parameters)),
        fixed[groups.leaders],
        WorkingScale([start._layout.domains[k] for k in groups.leaders]),
        first_order=None if gradient is None else partial(first_order, gradient),
        max_steps=max_steps,
        tolerance=1e-10,
        progress=progress,
    )
    return Estimate(
        model(found.parameters), found.loglik, found.failures, None if ties else found.hessian
    )
