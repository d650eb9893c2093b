"""Logits into probabilities, and random logits. Eager calls compile nothing for their shape."""

import math
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import expit

from jaxvine.numerics.host import host_or_jit, on_host
from jaxvine.numerics.logits import interior_probability, probability


@host_or_jit
def to_probability(logits: Any) -> Any:
    """`numerics.logits.probability`, for arrays of any kind."""
    return expit(logits) if isinstance(logits, np.ndarray) else probability(logits)


@host_or_jit
def to_interior_probability(logits: Any) -> Any:
    """`numerics.logits.interior_probability`, for arrays of any kind."""
    if not isinstance(logits, np.ndarray):
        return interior_probability(logits)
    limits = np.finfo(jax.dtypes.canonicalize_dtype(logits.dtype))
    return np.clip(expit(logits), limits.tiny, 1 - limits.epsneg)


@cache
def _logistic(sharding: Any) -> Any:
    return jax.jit(jax.random.logistic, static_argnums=(1, 2), out_shardings=sharding)


def logistic_noise(key: Array, shape: tuple[int, ...], dtype: Any, sharding: Any = None) -> Array:
    """The logits of independent uniform draws; they do not depend on the sharding."""
    if sharding is not None or not on_host(key) or not _counts_draws(key):
        return _logistic(sharding)(key, shape, dtype)
    count = math.prod(shape)
    # One of few lengths: each has a program of its own.
    length = max(2**14, 1 << (count - 1).bit_length())
    draws = np.asarray(_logistic(None)(key, (length,), dtype))
    return jax.device_put(draws[:count].reshape(shape))


def _counts_draws(key: Any) -> bool:
    """Whether each draw depends on its place alone, so that more draws begin with the same ones."""
    is_key = isinstance(key, Array | np.ndarray) and key.ndim == (key.dtype == np.uint32)
    if not is_key or not jax.config.jax_threefry_partitionable:
        return False
    return str(jax.random.key_impl(key)) == "threefry2x32"
