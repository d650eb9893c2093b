"""NumPyro's No-U-Turn sampler, in coordinates in which the posterior is nearly standard normal.

The integrator follows the standard normal part of the potential exactly, by a rotation, and
kicks only with the remainder (Shahbaba et al., 2014). In whitened coordinates (Casas et al., 2022)
its step size therefore depends on how far the posterior is from normal, and not, as leapfrog's
does, on the number of parameters.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy

from jaxvine.bayes.chains import CHUNK, Chains, Trace
from jaxvine.bayes.log_posterior import LogPosterior, Whitening
from jaxvine.fitting.likelihood import Likelihood
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers

_LONGEST_STEP = math.pi / 4
_HALF_TURN = 0.8 * math.pi
"""The shortest trajectory that counts as half a period of the normal part."""
_WARMUP_DEPTH, _MAX_DEPTH = 7, 10
_GAINS = (0.6, 0.4, 0.3, 0.15)
"""How fast the log step size follows the acceptance rate, in each round of the warm-up."""


class _Chain(NamedTuple):
    key: Array
    x: Numbers
    potential: ArrayLike
    gradient: Numbers
    step_size: ArrayLike


class _Settings(NamedTuple):
    gain: np.float64
    target_accept: np.float64
    max_depth: np.int64


def _depth(step_size: ArrayLike) -> Array:
    """The doublings that make half a period.

    In a nearly normal posterior a longer trajectory heads for the mirror image of its start,
    which costs more and tells nothing new about variances and tails.
    """
    return xp.ceil(xp.log2(_HALF_TURN / step_size)).astype(int)


@jax.jit
def _advance(
    log_posterior: LogPosterior, whitening: Whitening, settings: _Settings, chain: _Chain
) -> tuple[_Chain, dict[str, Array]]:
    potential = jax.value_and_grad(lambda x: -log_posterior(whitening.place(x)))

    def integrate(step_size: Array, _mass: Array, state: IntegratorState) -> IntegratorState:
        """Half a kick by the gradient of `potential - |x|^2 / 2`, a rotation, and another half."""
        x, r, _, gradient = state
        r = r - step_size / 2 * (gradient - x)
        cos, sin = jnp.cos(step_size), jnp.sin(step_size)
        x, r = cos * x + sin * r, cos * r - sin * x
        value, gradient = potential(x)
        return IntegratorState(x, r - step_size / 2 * (gradient - x), value, gradient)

    def transition(chain: _Chain, _: None) -> tuple[_Chain, dict[str, Array]]:
        key, momentum_key, tree_key = jax.random.split(chain.key, 3)
        momentum, depth = jax.random.normal(momentum_key, chain.x.shape), _depth(chain.step_size)
        tree = build_tree(
            integrate,
            euclidean_kinetic_energy,
            IntegratorState(chain.x, momentum, chain.potential, chain.gradient),
            jnp.ones_like(momentum),
            chain.step_size,
            tree_key,
            # Small steps betray a posterior far from normal, where only a U-turn is a guide.
            max_tree_depth=(jnp.where(depth > 3, settings.max_depth, depth), _MAX_DEPTH),
        )
        accepted = tree.sum_accept_probs / tree.num_proposals
        tuned = chain.step_size * jnp.exp(settings.gain * (accepted - settings.target_accept))
        moved = tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad
        return _Chain(key, *moved, jnp.minimum(tuned, _LONGEST_STEP)), {
            "x": tree.z_proposal,
            "gradient": tree.z_proposal_grad,
            "acceptance_rate": accepted,
            "diverging": tree.diverging,
            "energy": tree.z_proposal_energy,
            "n_steps": tree.num_proposals,
            "step_size": chain.step_size,
        }

    return lax.scan(transition, chain, length=CHUNK)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * sizes**exponent @ axes.T


def _refit(x: np.ndarray, gradient: np.ndarray) -> Whitening:
    """The whitening under which draws and their gradients have equal covariances.

    For a normal posterior that is exact however few the draws are, whereas their covariance
    alone would be far noisier than the Hessian that it is meant to improve.

    With `X` and `G` the scatter matrices of the draws and of the potential's gradients, the
    covariance `C` solves `C G C = X`, and the mean is `mean(x) - C mean(gradient)`. A ridge on both
    shrinks `C` towards the identity, which is the whitening so far.
    """
    ridge = (5 + x.shape[1] / 2) * np.eye(x.shape[1])
    spread, steepness = ((v - v.mean(0)).T @ (v - v.mean(0)) + ridge for v in (x, gradient))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    covariance = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
    return Whitening(x.mean(0) - covariance @ gradient.mean(0), _power(covariance, 0.5))


def run_nuts(
    chains: Chains,
    log_posterior: LogPosterior,
    whitening: Whitening,
    likelihood: Likelihood,
    target_accept: float,
) -> Trace:
    """Draws of `z`, and the sampler's statistics for each."""

    def start(key: Array) -> _Chain:
        x = chains.generator.standard_normal(len(whitening.mean))
        with np.errstate(all="ignore"):
            while True:  # ends, as the mode is finite
                value, gradient, _ = log_posterior.derivatives(likelihood, whitening.place(x))
                if np.isfinite(value + gradient.sum()):
                    break
                x = x / 2
        return _Chain(key, x, -value, -gradient @ whitening.matrix, np.float64(_LONGEST_STEP / 2))

    def run(gain: float, max_depth: int, count: int) -> tuple[list[_Chain], Trace]:
        settings = _Settings(np.float64(gain), np.float64(target_accept), np.int64(max_depth))
        return chains.run(_advance, (log_posterior, whitening, settings), states, count)

    states, counts = [start(key) for key in chains.keys], chains.warmup_rounds(len(_GAINS))
    for index, (gain, count) in enumerate(zip(_GAINS, counts, strict=True), 1):
        states, records = run(gain, _WARMUP_DEPTH, count)
        step_size = np.exp(np.log(records["step_size"][:, count // 2 :]).mean())
        if index < len(counts):
            x, gradient = (np.concatenate(records[k][:, count // 5 :]) for k in ("x", "gradient"))
            inner = _refit(x, gradient)
            whitening = Whitening(whitening.place(inner.mean), whitening.matrix @ inner.matrix)
            states = [
                state._replace(
                    x=np.linalg.solve(inner.matrix, np.asarray(state.x) - inner.mean),
                    gradient=np.asarray(state.gradient) @ inner.matrix,
                )
                for state in states
            ]
    # A trajectory of fixed length, 2^depth steps, should not run past half a period.
    if (depth := _depth(step_size)) <= 3:
        step_size = min(step_size, math.pi / 2**depth)
    states = [state._replace(step_size=np.float64(step_size)) for state in states]
    records = run(0.0, _MAX_DEPTH, chains.draws)[1]
    del records["gradient"]
    records["z"] = whitening.place(records.pop("x"))
    return records
