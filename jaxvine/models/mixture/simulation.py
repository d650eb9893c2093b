"""Drawing from a mixture: first a component for each row, and then the row."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvine.data.probabilities import logistic_noise, to_interior_probability
from jaxvine.models.mixture.weights import draw_labels, picked
from jaxvine.models.vine.copulas import is_continuous_vine
from jaxvine.numerics.host import host_or_jit, on_host, without_rounding

pick = host_or_jit(picked)


def sample(
    key: Array,
    components: Sequence[Any],
    weights: Any,
    shape: tuple[int, ...],
    batch: tuple[int, ...],
    dtype: Any,
) -> Array:
    """Draws `(*shape, *batch, dim)`, which are the same whether or not the call is traced."""
    label_key, key = jax.random.split(key)
    labels = draw_labels(label_key, weights, (*shape, *batch), dtype)
    if not all(map(is_continuous_vine, components)):
        # Each row keeps the draw of one component only, so they can all have the same key.
        sizes = ((*shape, *batch[: len(batch) - len(own.batch_shape)]) for own in components)
        draws = [own.sample(key, n) for own, n in zip(components, sizes, strict=True)]
        if not on_host(labels, draws):
            return pick(labels, draws)
        return without_rounding(picked(np.asarray(labels), list(map(np.asarray, draws))))
    vines = [component.arrays for component in components]
    noise = logistic_noise(key, (*labels.shape, vines[0].dim), dtype)
    if batch or not on_host(labels, vines):
        return to_interior_probability(pick(labels, [v.inverse_rosenblatt(noise) for v in vines]))
    logits = np.array(noise)
    for k, vine in enumerate(vines):
        if (rows := np.asarray(labels) == k).any():
            logits[rows] = vine.inverse_rosenblatt(logits[rows])
    return to_interior_probability(logits)
