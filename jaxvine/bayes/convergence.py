"""Reasons to doubt a sampler's draws."""

from collections.abc import Sequence

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.reporting import warn

MAX_R_HAT = 1.01
MIN_ESS = 400
MIN_PROBABILITY = 0.05
"""Probabilities nearer to 0 or 1 than this rest on too few switches for R-hat to judge."""


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Those of the ranks among all chains, with Blom's offsets."""
    count = draws.shape[0] * draws.shape[1]
    ranks = rankdata(draws.reshape(count, -1), axis=0).reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (count + 1 / 4))


def split_r_hat(draws: np.ndarray) -> np.ndarray:
    """R-hat of the halves of `(chains, draws, ...)`; infinite if no chain has moved."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(gelman_rubin(_halves(draws)), nan=np.inf, posinf=np.inf)


def split_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the halves of `(chains, draws, ...)`; 0 if none has moved."""
    count = draws.shape[0] * draws.shape[1]
    with np.errstate(all="ignore"):
        time = np.nan_to_num(count / effective_sample_size(_halves(draws)), nan=np.inf)
    # Antithetic chains can make the estimate of the autocorrelation time tiny, or negative.
    return count / np.maximum(time, 1 / np.log10(count))


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R-hat, bulk ESS and tail ESS of `(chains, draws, size)`, after Vehtari et al. (2021).

    R-hat is the larger of those of the draws' normal scores and of the scores of their distances
    from the median. The tail's sample size is the smaller of those of the indicators of lying
    below the 5% and the 95% quantile.
    """
    if not draws.size:
        return np.zeros(0), np.zeros(0), np.zeros(0)
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], (0, 1))
    bulk, folded = _normal_scores(draws), _normal_scores(np.abs(draws - median))
    tails = [split_ess(1.0 * (draws <= limit)) for limit in (low, high)]
    return np.maximum(split_r_hat(bulk), split_r_hat(folded)), split_ess(bulk), np.minimum(*tails)


def mixing_doubts(r_hat: np.ndarray, ess: np.ndarray, labels: Sequence[str]) -> tuple[str, ...]:
    """A sentence for each of the two diagnostics that fails, naming the worst quantity."""
    doubts = []
    if (high := r_hat >= MAX_R_HAT).any():
        doubts.append(
            f"R-hat is {MAX_R_HAT} or more for {high.sum()} of {len(labels)} quantities, up to "
            f"{r_hat.max():.3f} for {labels[int(r_hat.argmax())]}; raise draws or warmup."
        )
    if (low := ess < MIN_ESS).any():
        doubts.append(
            f"The effective sample size is below {MIN_ESS} for {low.sum()} of {len(labels)} "
            f"quantities, down to {ess.min():.0f} for {labels[int(ess.argmin())]}; raise draws."
        )
    return tuple(doubts)


def indicator_doubts(happens: np.ndarray, labels: Sequence[str]) -> tuple[str, ...]:
    """The `mixing_doubts` of events `(chains, draws, events)` that are neither sure nor rare."""
    shares = happens.mean((0, 1))
    uncertain = np.flatnonzero((shares > MIN_PROBABILITY) & (shares < 1 - MIN_PROBABILITY))
    if not uncertain.size:
        return ()
    indicators, labels = 1.0 * happens[..., uncertain], [labels[k] for k in uncertain.tolist()]
    return mixing_doubts(split_r_hat(indicators), split_ess(indicators), labels)


def bound_doubts(
    draws: np.ndarray, domains: Sequence[Domain], labels: Sequence[str]
) -> tuple[str, ...]:
    """A sentence if draws pile up where a search interval, but not the family, ends."""
    scale, piled = WorkingScale(domains), []
    shares = (scale.working(draws) - scale.lower) / (scale.upper - scale.lower)
    # Piling up means a quarter of the draws in the last 0.5% of the interval.
    at_ends = np.stack([shares < 0.005, shares > 0.995]).mean((1, 2)) > 0.25
    for side, k in np.argwhere(at_ends):
        end = domains[k].search[side]
        # On the scale of 1 / df, the upper end is as good as infinity.
        is_limit = side == 1 and domains[k].scale == "reciprocal"
        is_closed = domains[k].closed in ("both", ("lower", "upper")[side])
        near_own_end = is_closed and abs(end - (domains[k].lower, domains[k].upper)[side]) < 0.01
        if not (is_limit or near_own_end):
            piled.append(f"{labels[k]} is pressed against {end:g}")
    return tuple(f"{sentence}, the end of its search interval." for sentence in piled[:3])


def warn_of(doubts: Sequence[str]) -> None:
    """Issue one `FitWarning` for all doubts, if there are any."""
    if doubts:
        warn(" ".join(doubts))
