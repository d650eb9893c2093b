"""Running several Markov chains side by side."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxvine.data.options import host_generator, require_count, require_key
from jaxvine.numerics.threads import in_parallel

CHUNK = 25
"""Transitions in one compiled call, whose shapes then do not depend on the number of draws."""


def checked_lengths(key: Any, chains: int, draws: int, warmup: int) -> tuple[int, int]:
    """The leading shape of the draws."""
    require_key(key)
    require_count(chains, "chains", 1)
    require_count(draws, "draws", 4)  # R-hat needs a variance in each half
    require_count(warmup, "warmup", 4)
    return chains, draws


def run_chains(
    advance: Any, shared: Sequence[Any], states: Sequence[Any], count: int, bar: Any
) -> tuple[list[Any], Any]:
    """Make at least `count` transitions of each chain.

    Chains get threads rather than `vmap`, under which all would wait for the longest
    trajectory, and every family would be evaluated on every edge.

    Args:
        advance: A jitted `(*shared, state) -> (state, records)` of `CHUNK` transitions.
        shared: Its other arguments.
        states: One for each chain.
        count: The number of records to keep.
        bar: A progress bar, which counts transitions.

    Returns:
        The last states, and the records with leading axes `(chains, count)`.
    """
    with jax.disable_jit(False):
        compiled, shared = advance.lower(*shared, states[0]).compile(), jax.device_put(shared)

    def proceed(state: Any) -> Any:
        with jax.disable_jit(False):
            return jax.block_until_ready(compiled(*shared, state))

    chunks = []
    for done in range(0, count, CHUNK):
        results = in_parallel(proceed, states)
        states, records = zip(*results, strict=True)
        chunks.append(jax.tree.map(lambda *chains: np.stack(chains), *records))
        bar.update(len(states) * min(CHUNK, count - done))
    return list(states), jax.tree.map(lambda *parts: np.concatenate(parts, 1)[:, :count], *chunks)


def chain_keys(key: Any, chains: int) -> tuple[list[Any], np.random.Generator]:
    """A key for each chain, and a generator for what the host draws."""
    *keys, last = jax.random.split(key, chains + 1)
    return keys, host_generator(last)


def thinned(values: np.ndarray, draws: int | None) -> tuple[tuple[int, ...], np.ndarray]:
    """At most `draws` evenly spaced draws of each chain: their leading shape, and all in a row."""
    if draws is not None:
        require_count(draws, "draws", 1)
        length = values.shape[1]
        values = values[:, np.arange(min(draws, length)) * length // min(draws, length)]
    chains, kept, *rest = values.shape
    return (chains, kept), values.reshape(chains * kept, *rest)
