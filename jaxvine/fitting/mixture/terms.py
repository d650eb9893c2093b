"""The log density of a vine in each row of validated data, in float64 on the host."""

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.engine.expansion import forward, row_blocks
from jaxvine.models.vine.model import VineCopula, arrays_of


def vine_terms(model: VineCopula, data: Observations) -> np.ndarray:
    """With gaps, a row has the terms of those edges whose variables it has."""
    vine = arrays_of(model)
    if data.is_plain:
        return np.asarray(vine.log_density(data.logits.T))
    terms = np.empty(len(data.u))
    for block in row_blocks(vine, len(terms)):
        gaps = None if data.gaps is None else data.gaps[block]
        terms[block] = forward(vine, data.logits[..., block], gaps)[0]
    return terms
