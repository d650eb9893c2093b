"""What a Gaussian copula says of the gaps of each row, which makes a first proposal for them.

Rows are given by the logits `(rows, dim, 2)` of upper and lower ends. A row has its gaps in its
first *slots*, and a bound counts as a gap that is confined to its cell.
"""

import numpy as np

from jaxvine.numerics import t_mixture
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.logits import finite
from jaxvine.numerics.masses import between, bounded, log_mass, logits_of_scores, normal_scores
from jaxvine.numerics.t_mixture import TMixture


def correlation_of(logits: Numbers) -> np.ndarray:
    """That of the normal scores of draws."""
    correlation = np.atleast_2d(np.corrcoef(normal_scores(finite(np.asarray(logits))).T))
    # Shrinking it a little keeps it invertible under perfect dependence.
    return (1 - 1e-9) * correlation + 1e-9 * np.eye(len(correlation))


def _central(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    # 1.67 is the logit of Phi(1).
    return np.array([normal_scores(between(low, high, np.array(t))) for t in (-1.67, 1.67)])


def central_scores(ends: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Two quantiles of the normal scores in each cell, which stand for their mean -+ deviation."""
    known = np.where(is_seen[..., None], ends, 0)
    known = bounded(np.where(known[..., :1] == known[..., 1:], finite(known), known))
    return _central(known[..., 1], known[..., 0])


def as_measurement(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the variance of the error of a measurement that is as good as a cell.

    If the cell's scores have the mean `m` and the variance `v`, those are `m / (1 - v)` and
    `v / (1 - v)`, which give a standard normal these moments.
    """
    rest = np.maximum(1 - ((last - first) / 2) ** 2, 0.01)
    return (first + last) / 2 / rest, 1 / rest - 1


def covariance_of_seen(
    correlation: np.ndarray, is_seen: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """That of each row's measurements, filled up with the identity."""
    identity = np.eye(is_seen.shape[1])
    inner = correlation + identity * noise[:, None]
    return np.where(is_seen[:, None] & is_seen[..., None], inner, identity)


def _confined(
    mean: np.ndarray, covariance: np.ndarray, slot: int, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moments of normal scores of which one lies in a cell, and then gives its place there.

    The others follow it by regression.
    """
    (high, low), centre, deviation = cells.T, mean[:, slot], np.sqrt(covariance[:, slot, slot])
    limits = (logits_of_scores((normal_scores(end) - centre) / deviation) for end in (low, high))
    standard = _central(*limits)
    slopes = covariance[:, slot] / deviation[:, None]
    shrunk = np.clip((standard[1] - standard[0]) / 2, 1e-3, 1)
    mean = mean + slopes * standard.mean(0)[:, None]
    covariance = covariance - slopes[..., None] * slopes[:, None] * (1 - shrunk**2)[:, None, None]
    logits = logits_of_scores(centre + deviation * standard)
    places = normal_scores(log_mass(logits, low) - log_mass(high, logits)).clip(-8, 8)
    mean[:, slot], stretch = places.mean(0), np.ones(mean.shape)
    stretch[:, slot] = np.maximum((places[1] - places[0]) / 2, 1e-4) / (shrunk * deviation)
    return mean, covariance * stretch[..., None] * stretch[:, None]


def proposal(
    correlation: np.ndarray, ends: np.ndarray, is_gap: np.ndarray, is_bound: np.ndarray
) -> TMixture:
    """The conditional distribution of the gaps; the `correlation` may differ by row."""
    size, rows = is_gap.sum(1), np.arange(len(ends))[:, None]
    slots = np.argsort(~is_gap, 1, kind="stable")[:, : size.max()]
    value, noise = as_measurement(*central_scores(ends, ~is_gap))
    of_gaps = np.broadcast_to(correlation, (len(ends), *correlation.shape[-2:]))[rows, slots]
    across, prior = of_gaps * ~is_gap[:, None], np.take_along_axis(of_gaps, slots[:, None], 2)
    slopes = np.linalg.solve(covariance_of_seen(correlation, ~is_gap, noise), across.mT).mT
    mean, covariance = (slopes @ value[..., None])[..., 0], prior - slopes @ across.mT
    for slot, columns in enumerate(slots.T if is_bound.any() else ()):
        own = np.flatnonzero(is_bound[rows[:, 0], columns])
        cells = bounded(ends[own, columns[own]])
        mean[own], covariance[own] = _confined(mean[own], covariance[own], slot, cells)
    return t_mixture.around(size, mean * is_gap[rows, slots], covariance, prior)


def in_columns(scores: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Scores `(rows, n, slots)` in the columns of their gaps, with zeros in the others."""
    whole = np.zeros((*is_gap.shape, scores.shape[1]))
    whole[is_gap] = scores.mT[np.arange(scores.shape[-1]) < is_gap.sum(1, keepdims=True)]
    return whole.mT
