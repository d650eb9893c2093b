"""Proposals for importance sampling, fitted by the cross-entropy method.

For the mean of `f(Z)` over standard normal `Z`, draw `Z = mean + root E` instead, and weight by
the ratio of the densities. `E` has heavier tails than a normal, which keeps the weights bounded.
The mean and the root move towards the moments of weighted pilot draws, whose largest weights are
clipped so that no few of them decide.

The formulas serve NumPy arrays and traced ones. Draws lie along the first axis.
"""

import math
from typing import NamedTuple

from jaxvine.numerics.host import Numbers, namespace
from jaxvine.numerics.masses import log_sum, log_tails
from jaxvine.numerics.student import LOG_ROOT_TWO_PI

_CLIPPED = 1 / 16
"""The share of the pilot draws whose weights are made equal."""
_LEAST_SPREAD = 0.05
"""No refit narrows a proposal by more than this factor."""
_WIDENING = 1.2
"""A proposal is `1 + _WIDENING / dim` times as wide as its target, to cover a curved one."""


class Noise(NamedTuple):
    """Draws of `E`, `(draws, dim)`, with about unit variance, and their log density."""

    values: Numbers
    log_density: Numbers


class Proposal(NamedTuple):
    """The mean and the lower triangular root of a proposal, for each integral of a batch."""

    mean: Numbers
    root: Numbers


def heavy_noise(logits: Numbers, scores: Numbers) -> Noise:
    """A blend of the logits and the normal scores of uniform draws.

    Each coordinate's heavy tails cost a little efficiency, so many coordinates get less of them.
    With the share `k`, `E = k t sqrt(3) / pi + (1 - k) z` for the logit `t` and the score `z`.
    Its density is the logistic one over the slope `dE / dt`.
    """
    xp, heavy = namespace(logits), min(1.0, 2 / math.sqrt(logits.shape[-1]))
    per_logit = heavy * math.sqrt(3) / math.pi
    logistic = xp.add(*log_tails(logits))
    slope = per_logit + (1 - heavy) * xp.exp(logistic + scores**2 / 2 + LOG_ROOT_TWO_PI)
    return Noise(per_logit * logits + (1 - heavy) * scores, (logistic - xp.log(slope)).sum(-1))


def wide_proposal(like: Numbers, dim: int) -> Proposal:
    """The first proposal for a batch shaped `like` this. In few dimensions it reaches far out."""
    xp, spread = namespace(like), 1 + 3 / dim
    mean = xp.zeros((*like.shape, dim), like.dtype)
    return Proposal(mean, mean[..., None] + spread * xp.eye(dim, dtype=like.dtype))


def propose(proposal: Proposal, noise: Noise) -> tuple[Numbers, Numbers]:
    """Draws `(draws, *batch, dim)`, and the log of the normal density over the proposal's."""
    xp, (mean, root) = namespace(noise.values), proposal
    draws = xp.tensordot(noise.values, root, (1, root.ndim - 1)) + mean
    log_volume = xp.log(xp.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    log_normal = -xp.einsum("...i,...i", draws, draws) / 2 - mean.shape[-1] * LOG_ROOT_TWO_PI
    own = noise.log_density.reshape(-1, *[1] * (mean.ndim - 1))
    return draws, log_normal + log_volume - own


def effective_share(log_weights: Numbers) -> Numbers:
    """Kish's effective sample size, as a share of the draws."""
    ratio = 2 * log_sum(log_weights) - log_sum(2 * log_weights)
    return namespace(log_weights).exp(ratio) / len(log_weights)


def _shrinkage(squares: Numbers, expected: Numbers) -> Numbers:
    """James and Stein's factor: the share of a sum of squares that noise does not explain."""
    return 1 - expected / namespace(squares).maximum(squares, expected)


def refitted(proposal: Proposal, noise: Noise, log_weights: Numbers) -> Proposal:
    """The proposal with the moments of its weighted draws, as far as those are more than noise."""
    xp, (count, dim) = namespace(log_weights), noise.values.shape
    cap = xp.sort(log_weights, axis=0)[-math.ceil(_CLIPPED * count)]
    weights = xp.exp(xp.minimum(log_weights - cap, 0))
    weights = weights / weights.sum(0)
    variance, values = (weights**2).sum(0), noise.values

    shift = xp.tensordot(weights, values, (0, 0))
    second = xp.tensordot(weights, values[:, :, None] * values[:, None, :], (0, 0))
    covariance = second - shift[..., :, None] * shift[..., None, :]
    spread = xp.sqrt(xp.maximum(xp.diagonal(covariance, axis1=-2, axis2=-1), _LEAST_SPREAD**2))
    unit = xp.eye(dim, dtype=spread.dtype)
    correlation = covariance / (spread[..., :, None] * spread[..., None, :]) * (1 - unit)

    # Many coordinates that do not matter would otherwise fill the proposal with noise.
    shift *= _shrinkage(((shift / spread) ** 2).sum(-1), dim * variance)[..., None]
    spread **= _shrinkage((xp.log(spread) ** 2).sum(-1), dim * variance)[..., None]
    correlation *= _shrinkage((correlation**2).sum((-2, -1)), dim**2 * variance)[..., None, None]
    root = (1 + _WIDENING / dim) * spread[..., None] * xp.linalg.cholesky(unit + correlation)
    step = (proposal.root @ shift[..., None])[..., 0]
    return Proposal(proposal.mean + step, proposal.root @ root)
