"""Stochastic variational inference: independent normals along the axes of a whitening."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxvine.bayes.chains import CHUNK, Chains
from jaxvine.bayes.log_posterior import LogPosterior, Whitening
from jaxvine.numerics.host import Numbers

_ADAM = optax.scale_by_adam(b2=0.99)
_RATES = (0.1, 0.05, 0.02, 0.02)
"""The learning rate in each quarter of the steps. The last two quarters are averaged."""


class _State(NamedTuple):
    key: Array
    guide: Numbers
    """The means, and the logs of the standard deviations."""
    moments: optax.OptState


@jax.jit
def _advance(
    log_posterior: LogPosterior, whitening: Whitening, rate: Array, state: _State
) -> tuple[_State, dict[str, Array]]:
    def loss(guide: Array, noise: Array) -> Array:
        """One draw's estimate of minus the evidence lower bound, `log q(x) - log p(x | u)`."""
        x = guide[0] + jnp.exp(guide[1]) * noise
        # Holding the guide's own density fixed removes all noise from the gradient where the
        # guide is exact (Roeder et al., 2017).
        mean, log_spread = lax.stop_gradient(guide)
        scores = (x - mean) / jnp.exp(log_spread)
        return -log_posterior(whitening.place(x)) - jnp.sum(scores**2) / 2

    def step(state: _State, _: None) -> tuple[_State, dict[str, Array]]:
        key, noise_key = jax.random.split(state.key)
        gradient = jax.grad(loss)(state.guide, jax.random.normal(noise_key, whitening.mean.shape))
        usable = jnp.isfinite(gradient).all()
        direction, moments = _ADAM.update(jnp.where(usable, gradient, 0), state.moments)
        guide = state.guide - rate * direction
        return _State(key, guide, moments), {"guide": guide, "usable": usable}

    return lax.scan(step, state, length=CHUNK)


def run_variational(
    chain: Chains, log_posterior: LogPosterior, whitening: Whitening, copies: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Fit the guide in the warm-up of one chain; return `copies` chains of draws, and doubts."""
    guide, steps = np.zeros((2, len(whitening.mean))), chain.warmup
    states, averages, skipped = [_State(chain.keys[0], guide, _ADAM.init(guide))], [], 0
    for rate, count in zip(_RATES, chain.warmup_rounds(len(_RATES)), strict=True):
        shared = log_posterior, whitening, np.float64(rate)
        states, records = chain.run(_advance, shared, states, count)
        averages.append(records["guide"][0].mean(0))
        skipped += np.sum(~records["usable"])
    mean, log_spread = (averages[-2] + averages[-1]) / 2
    # How far the last quarter moved the means, in standard deviations, and the log spreads.
    drift = np.abs(averages[-1] - averages[-2]) / [np.exp(log_spread), np.ones_like(mean)]
    doubts = []
    if drift.max() > 1 or np.sqrt(np.mean(drift**2)) > 0.2 or steps < 4 * CHUNK:
        doubts.append(f"The variational fit has not settled in {steps} steps; raise warmup.")
    if skipped:
        doubts.append(f"{skipped} of {steps} variational steps had no finite gradient.")
    x = mean + np.exp(log_spread) * chain.generator.standard_normal(
        (copies, chain.draws, len(mean))
    )
    return whitening.place(x), tuple(doubts)
