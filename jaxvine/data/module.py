"""The base class of models."""

import equinox as eqx
import jax
import numpy as np

from jaxvine.data.arrays import is_readable


class HashableModule(eqx.Module):
    """A module that hashes by value, so that plain `jax.jit(model.log_prob)` works."""

    def __hash__(self) -> int:
        leaves, definition = jax.tree.flatten(self)
        return hash((definition, *map(_fingerprint, leaves)))


def _fingerprint(leaf: object) -> object:
    if not is_readable(leaf):
        return id(leaf)
    return np.asarray(leaf).tobytes()
