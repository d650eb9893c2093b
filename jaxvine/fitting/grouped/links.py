"""The link under which a mixture of normal distributions has standard normal scores."""

import numpy as np
from scipy.special import ndtr, ndtri

from jaxvine.models.grouped.shifts import KNOTS

_BINS = 48, 5
"""Groups whose locations and log scales fall into the same of so many bins count as one."""
_REACH = 5.0
"""The knots cover so many standard deviations around each group."""
_LEAST_RISE = 1e-4
"""Of the scores from one knot to the next, so that float32 tells them apart."""


def _merged(loc: np.ndarray, log_scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The shares, means and standard deviations of a few components that stand for all rows."""
    first, second = (
        ((x - x.min()) * ((count - 1e-6) / max(np.ptp(x), 1e-9))).astype(int)
        for x, count in zip((loc, log_scale), _BINS, strict=True)
    )
    moments = 1, loc, loc**2 + np.exp(2 * log_scale)
    sums = np.array([np.bincount(first * _BINS[1] + second, weights * x) for x in moments])
    mass, total, square = sums[:, sums[0] > 0]
    return np.array([mass / mass.sum(), total / mass, np.sqrt(square / mass - (total / mass) ** 2)])


def link_of(loc: np.ndarray, log_scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The table `(3, KNOTS)` of `h = H^-1(Phi(z))`, where `H` mixes the normals of all rows."""
    shares, means, deviations = _merged(loc, log_scale, weights)

    def scores(h: np.ndarray) -> np.ndarray:
        standard = (h[:, None] - means) / deviations
        tail, is_above = ndtr(-np.abs(standard)), standard > 0
        below, above = (np.where(side, 1 - tail, tail) @ shares for side in (is_above, ~is_above))
        return np.where(below < above, ndtri(below), -ndtri(above))

    # Knots at even steps along the curve resolve narrow groups, and the space between them.
    h = np.linspace(min(means - _REACH * deviations), max(means + _REACH * deviations), KNOTS)
    for _ in range(2):
        length = h + scores(h)
        h = np.interp(np.linspace(length[0], length[-1], KNOTS), length, h)
    floor = _LEAST_RISE * np.arange(KNOTS)
    z = np.maximum.accumulate(scores(h) - floor) + floor
    standard = (h[:, None] - means) / deviations
    slopes = 1 / np.maximum(
        np.exp((z[:, None] ** 2 - standard**2) / 2) @ (shares / deviations), 1e-9
    )
    secants = np.pad(np.diff(h) / np.diff(z), 1, "edge")
    return np.array([z, h, np.minimum(slopes, 3 * np.maximum(secants[1:], secants[:-1]))])


def linked(link: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The link at scores `z`, on straight lines between its knots and beyond them."""
    (knots, values, slopes), inside = link, z.clip(link[0, 0], link[0, -1])
    return np.interp(inside, knots, values) + (z - inside) * np.where(z < 0, *slopes[[0, -1]])
