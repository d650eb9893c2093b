"""Randomised quasi-random points."""

import warnings
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxvine.numerics.host import Numbers, host_or_jit, namespace


@lru_cache(maxsize=4)
def sobol_bits(count: int, dim: int) -> np.ndarray:
    """The first points of a scrambled Sobol sequence, as 32-bit fractions."""
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.Sobol(dim, bits=32, seed=0).random(count)
    return (points * 2.0**32).astype(np.uint32)


def shifted_logits(key: Array, bits: Numbers, copies: tuple[int, ...], dtype: DTypeLike) -> Array:
    """The logits `(count, *copies, dim)` of the points under independent digital shifts.

    A shift makes each point uniform, and keeps the even spread of the set.
    """
    return _shifted(dtype, bits, jax.random.bits(key, (*copies, bits.shape[1]), jnp.uint32))


@partial(host_or_jit, static=1)
def _shifted(dtype: DTypeLike, bits: Array, shifts: Array) -> Array:
    xp = namespace(bits)
    moved = xp.expand_dims(bits, tuple(range(1, shifts.ndim))) ^ shifts
    return xp.log((moved.astype(dtype) + 0.5) / ((~moved).astype(dtype) + 0.5))
