"""Random-walk Metropolis, one parameter at a time (Czado, 2010, section 3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvine.bayes.chains import CHUNK, Chains, Trace
from jaxvine.bayes.log_posterior import LogPosterior, Whitening

_BEST_ACCEPTANCE = 0.44
"""The rate at which a random walk on one normal variable is most efficient."""
_GAINS = (0.3, 0.05)
"""How fast the log widths follow the acceptances, in each half of the warm-up."""

_Point = tuple[Array, ArrayLike]


class _Chain(NamedTuple):
    key: Array
    z: Array
    value: ArrayLike
    widths: Array


@jax.jit
def _advance(
    log_posterior: LogPosterior, gain: Array, chain: _Chain
) -> tuple[_Chain, dict[str, Array]]:
    def sweep(chain: _Chain, _: None) -> tuple[_Chain, dict[str, Array]]:
        key, step_key, test_key = jax.random.split(chain.key, 3)
        steps = chain.widths * jax.random.normal(step_key, chain.z.shape)
        thresholds = -jax.random.exponential(test_key, chain.z.shape)

        def update(current: _Point, k: Array) -> tuple[_Point, Array]:
            z, value = current
            proposal = z.at[k].add(steps[k])
            proposed = log_posterior(proposal)
            accept = thresholds[k] < proposed - value  # false if the proposal's value is NaN
            return (jnp.where(accept, proposal, z), jnp.where(accept, proposed, value)), accept

        (z, value), accepted = lax.scan(update, (chain.z, chain.value), jnp.arange(len(steps)))
        widths = chain.widths * jnp.exp(gain * (accepted - _BEST_ACCEPTANCE))
        return _Chain(key, z, value, widths), {"z": z, "acceptance_rate": accepted.mean()}

    return lax.scan(sweep, chain, length=CHUNK)


def run_metropolis(chains: Chains, log_posterior: LogPosterior, whitening: Whitening) -> Trace:
    """Draws of `z`, one for each sweep over the parameters, and the sweeps' acceptance rates."""
    # 2.4 conditional standard deviations are best for a normal target.
    widths = 2.4 / np.linalg.norm(np.linalg.inv(whitening.matrix), axis=0)
    starts = whitening.place(chains.generator.standard_normal((len(chains.keys), len(widths))))
    # A value of -inf makes the first proposal the start, whose value is then known.
    unknown = np.float64(-np.inf)
    states = [_Chain(key, z, unknown, widths) for key, z in zip(chains.keys, starts, strict=True)]
    for gain, count in zip(_GAINS, chains.warmup_rounds(len(_GAINS)), strict=True):
        states = chains.run(_advance, (log_posterior, np.float64(gain)), states, count)[0]
    return chains.run(_advance, (log_posterior, np.float64(0)), states, chains.draws)[1]
