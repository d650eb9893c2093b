"""Kernel density estimation on a grid, on the host.

Data are smoothed on a scale that pulls in long tails, with a normal kernel that is reflected
at bounds. Of the scales on offer, the one with the best leave-one-out likelihood is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermeval

from jaxvine.data.column import Column

KNOTS = 512
_STRAY_SHARE, _STRAYS = 0.007, (3.0, 7.0)
"""An end may be sharp if the density has this share beyond it, or the nearest of so many rows.

If it rightly expects three rows beyond all values, the chance of none is 1 in 20.
"""
_Map = Callable[[np.ndarray], np.ndarray]


class Smoothed(NamedTuple):
    """A log density at knots, its leave-one-out log-likelihood, and how optimistic it is."""

    knots: np.ndarray
    log_density: np.ndarray
    score: float
    effective_parameters: float


class _Scale(NamedTuple):
    """An increasing map of the data, its inverse and its derivative."""

    transform: _Map
    inverse: _Map
    slope: _Map


def _centred(centre: float, width: float) -> _Scale:
    return _Scale(
        lambda x: np.arcsinh((x - centre) / width),
        lambda y: centre + width * np.sinh(y),
        lambda x: 1 / np.hypot(width, x - centre),
    )


def _logarithmic(a: float, b: float, centre: float) -> _Scale:
    """`log((x - a) / (b - x))`, without the factor of a pole that is infinite."""
    if np.isfinite(a) and np.isfinite(b):
        return _Scale(
            lambda x: np.log((x - a) / (b - x)),
            lambda y: a + (b - a) / (1 + np.exp(-y)),
            lambda x: 1 / (x - a) + 1 / (b - x),
        )
    sign, pole, unit = (1, a, centre - a) if np.isfinite(a) else (-1, b, b - centre)
    return _Scale(
        lambda x: sign * np.log(sign * (x - pole) / unit),
        lambda y: pole + sign * unit * np.exp(sign * y),
        lambda x: sign / (x - pole),
    )


def _scales(column: Column, lower: float, upper: float) -> list[_Scale]:
    low, centre, high = column.quantile([0.05, 0.5, 0.95])
    scales = [_centred(centre, 2 * column.spread())]
    if np.isfinite([lower, upper]).any():
        # Poles close to the bounds suit a density that peaks there; distant ones, a level one.
        for first, last in ((low, high), (centre, centre)):
            scales.append(_logarithmic(2 * lower - first, 2 * upper - last, centre))
        # Values such as p-values lie many orders of magnitude closer to a bound than the rest.
        ends = column.x.min(), column.x.max()
        if low - lower > 1e3 * (ends[0] - lower) or upper - high > 1e3 * (upper - ends[1]):
            scales.append(_logarithmic(2 * lower - ends[0], 2 * upper - ends[1], centre))
    for sign, outer, inner in (1, low, column.quantile(0.25)), (-1, high, column.quantile(0.75)):
        # Far from its centre this scale is a logarithm, which suits skewed values with no bound.
        far, width = column.quantile(0.5 + sign * 0.45), abs(inner - outer)
        is_open = np.isinf(lower if sign > 0 else upper)
        if is_open and width and sign * (far - centre) > 2 * sign * (centre - outer):
            scales += [_centred(outer - sign * width / 4, width * share) for share in (0.1, 1)]
    return scales


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _binned(column: Column, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Each value's weight shared between its two grid points, and the upper one's share."""
    position = (column.x - first) / (last - first) * (KNOTS - 1)
    left = np.clip(position.astype(int), 0, KNOTS - 2)
    share, weights = np.clip(position - left, 0, 1), column.weights / column.weights.sum()
    lower = np.bincount(left, weights * (1 - share), KNOTS)
    return lower + np.bincount(left + 1, weights * share, KNOTS), share


def _bandwidth(column: Column) -> float:
    """The two-stage plug-in rule of Sheather and Jones, but no finer than the rounding.

    `h = (2 sqrt(pi) R2 n)^(-1/5)`, where `Rk` is the integral of the squared `k`th derivative of
    the density. A normal density's `R4` gives the pilot bandwidth that estimates `R3`, and that
    the one for `R2`. With weights, `n` is the effective number of rows.
    """
    n, sigma = column.weights.sum() ** 2 / (column.weights @ column.weights), column.spread()
    counts = _binned(column, column.x.min(), column.x.max())[0]
    products, step = np.correlate(counts, counts, "full"), np.ptp(column.x) / (KNOTS - 1) / sigma
    roughness = 105 / (32 * np.sqrt(np.pi))
    for order, peak in ((6, 30), (4, 6)):
        pilot = max(step, (peak / np.sqrt(2 * np.pi) / roughness / n) ** (1 / (order + 3)))
        z = np.arange(1 - KNOTS, KNOTS) * step / pilot
        derivative = hermeval(z, [0] * order + [1]) * _normal(z) / pilot ** (order + 1)
        roughness = abs(products @ derivative)
    plug_in = sigma * (2 * np.sqrt(np.pi) * roughness * n) ** -0.2
    return max(plug_in, 0.6 * np.median(np.diff(np.unique(column.x))), 1.5 * step * sigma)


def _smooth(column: Column, bounds: np.ndarray, scale: _Scale, smoothing: float) -> Smoothed:
    y = column._replace(x=scale.transform(column.x))
    h, ends, total = smoothing * _bandwidth(y), scale.transform(bounds), column.weights.sum()
    first, last = max(ends[0], y.x.min() - 3 * h), min(ends[1], y.x.max() + 3 * h)
    grid, (counts, share) = np.linspace(first, last, KNOTS), _binned(y, first, last)
    kernel = _normal(np.arange(1 - KNOTS, KNOTS) * (grid[1] - first) / h) / h
    peak, beside = kernel[KNOTS - 1 : KNOTS + 1]
    # What a value adds to the binned estimate at itself, which leaving it out takes away.
    own = peak + 2 * share * (1 - share) * (beside - peak)
    mirrored, reflects = np.pad(counts, KNOTS - 1), ends == (first, last)
    for side in np.flatnonzero(reflects):
        mirrored[slice(-KNOTS, None) if side else slice(KNOTS)] += counts[::-1]
        own += _normal(2 * (y.x - ends[side]) / h) / h
    # One row's worth of uniform mass keeps gaps in the data from having no density at all.
    floor = 1 / (last - first) / (len(y.x) + 1)
    density = np.convolve(mirrored, kernel, "valid")
    norm = np.trapezoid(density + floor, grid)
    seen = np.interp(y.x, grid, density)
    part = np.minimum(y.weights / total, 0.5)
    unseen = np.log(np.maximum(seen - own * part, 0) / (1 - part) + floor)
    knots = np.clip(scale.inverse(grid), *bounds)
    knots[[0, -1]] = np.where(reflects, bounds, knots[[0, -1]])
    return Smoothed(
        knots,
        np.log((density + floor) / norm * scale.slope(knots)),
        y.weights @ (unseen + np.log(scale.slope(column.x) / norm)),
        max(1.0, y.weights @ (np.log(seen + floor) - unseen)),
    )


def smooth(column: Column, bounds: tuple[float, float], smoothing: float) -> Smoothed:
    """The density of values that lie strictly inside `bounds`."""
    fits = [_smooth(column, np.array(bounds), s, smoothing) for s in _scales(column, *bounds)]
    return max(fits, key=lambda fit: fit.score)


def smooth_to_ends(
    column: Column, bounds: tuple[float, float], smoothing: float
) -> tuple[Smoothed, np.ndarray]:
    """`smooth`, and for each end whether it was reflected there, as the values stop abruptly."""
    plain, levels = smooth(column, bounds, smoothing), np.unique(column.x)
    density = np.exp(plain.log_density)
    cdf = np.cumsum(np.r_[0, np.diff(plain.knots) * (density[1:] + density[:-1]) / 2])
    below = np.interp(levels[[0, -1]], plain.knots, cdf / cdf[-1])
    count = min(10, len(levels) - 1)
    ends = levels[[0, -1]] + (levels[[0, -1]] - levels[[count, -1 - count]]) / (2 * count)
    rows = len(column.x)
    is_sharp = rows * abs(below - [0, 1]) > np.clip(_STRAY_SHARE * rows, *_STRAYS)
    is_sharp &= (bounds[0] < ends) & (ends < bounds[1]) & (ends != levels[[0, -1]])
    if is_sharp.any():
        cut = smooth(column, tuple(np.where(is_sharp, ends, bounds)), smoothing)
        if cut.score > plain.score:
            return cut, is_sharp
    return plain, np.zeros(2, bool)
