"""Empirical Bayes estimates of the effects of a label's levels on several variables at once.

In coordinates where the residuals are uncorrelated, the mean of a level with `n` rows has the
covariance `I / n` around its effect. The effects' own covariance comes from the spread of those
means, as in the analysis of variance. So what the variables have in common within groups, such as
a nearly exact relation, also holds between their effects, unless the data say otherwise.
"""

import numpy as np

_LARGE_GROUP, _FURTHEST = 30, 0.05
"""A level of so many rows stays within so many standard deviations of its observed means."""


def whitening(residuals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that makes the columns of `residuals` uncorrelated, and its inverse."""
    variances, axes = np.linalg.eigh((residuals.T * weights) @ residuals / weights.sum())
    deviations = np.sqrt(np.maximum(variances, 1e-9 * variances[-1] + 1e-18))
    return axes / deviations, (axes * deviations).T


def shrunken(
    means: np.ndarray, counts: np.ndarray, noise: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The effects behind centred `means`, and each level's mean share that is kept of them.

    `noise` is the `whitening` of one row.
    """
    (whiten, restore), free = noise, np.count_nonzero(counts) - 1
    if free < 1:
        return 0 * means, 0 * counts
    white, ratio = means @ whiten, means.shape[1] / free
    spreads, axes = np.linalg.eigh((white.T * counts) @ white / free)
    # Noise alone gives eigenvalues around `chance`, and up to the edge of Marchenko and Pastur.
    chance, edge = max(1, ratio), (1 + np.sqrt(ratio)) ** 2
    typical_count = (counts.sum() - counts @ counts / counts.sum()) / free
    signal = np.outer(counts / typical_count, np.where(spreads > edge, spreads - chance, 0))
    kept = signal / (signal + chance)
    return (white @ axes * kept) @ axes.T @ restore, kept.sum(1) / min(free, means.shape[1])


def limited(
    means: np.ndarray, counts: np.ndarray, effects: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The results of `shrunken`, with Efron and Morris's limited translation.

    The group that is unlike all others loses little, and large groups keep their means.
    """
    limit = _FURTHEST * np.maximum(1, _LARGE_GROUP / np.maximum(counts, 1e-9)) ** 2
    part = limit / np.maximum(np.abs(effects - means).max(1), limit)
    return means + part[:, None] * (effects - means), 1 - part * (1 - kept)
