"""First guesses at the memberships, from mixtures of normal distributions.

Those cost next to nothing, and tell clusters apart by their places or by their correlations.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, ndtri

from jaxvine.data.observations import Observations
from jaxvine.data.ranks import pseudo_observations

_TRIES = 4
"""Each start is the best of this many."""
_SAME = 0.02
"""Two starts are one if they differ in less than this share of the rows."""


def first_memberships(
    generator: Generator, data: Observations, components: int, starts: int
) -> Iterator[np.ndarray]:
    """Up to `starts` different arrays `(rows, components)`.

    They take turns between two views of the data. For a table those are its values and its normal
    scores, which outliers cannot lead astray. For copula data they are the normal scores with all
    means at 0, as a copula has them, and with free means, which part the two tails.
    """
    if components == 1:
        yield np.ones((len(data.weights), 1))
        return
    values = data.values[:, np.ptp(data.values, 0) > 0]  # a constant column tells no clusters apart
    scores = ndtri(pseudo_observations(values))
    views = [(scores, True), (scores, False)]
    if data.is_raw:
        views[0] = values / np.abs(values).max(0), False
    found: list[np.ndarray] = []
    for index in range(starts):
        points, is_centred = views[index % 2]
        points = (points - points.mean(0)) / points.std(0)
        tries = []
        for _ in range(_TRIES if index < 2 else 1):
            seeded = _seeded(generator, points, data.weights, components, is_centred)
            tries.append(_normal_mixture(points, data.weights, seeded, is_centred))
        best = max(tries, key=lambda pair: pair[0])[1]
        if all(np.abs(matched(best, old) - old).sum(1).mean() / 2 > _SAME for old in found):
            found.append(best)
            yield best


def matched(memberships: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The columns in the order in which they overlap most with those of `other`."""
    from scipy.optimize import linear_sum_assignment

    return memberships[:, linear_sum_assignment(other.T @ memberships, maximize=True)[1]]


def _seeded(
    generator: Generator, points: np.ndarray, weights: np.ndarray, components: int, is_centred: bool
) -> np.ndarray:
    """Each row goes to the nearest of some rows that lie far apart, as k-means++ seeds them.

    A row becomes a seed with a probability in proportion to its weight and its squared distance
    from the nearest seed. Centred clusters are symmetric, so a seed's mirror image counts too.
    """
    distances: list[np.ndarray] = []
    for _ in range(components):
        chances = weights * (np.min(distances, 0) + 1e-12 if distances else 1)
        seed = points[generator.choice(len(points), p=chances / chances.sum())]
        mirrored = (seed, -seed) if is_centred else (seed,)
        distances.append(np.min([np.sum((points - own) ** 2, 1) for own in mirrored], 0))
    return np.eye(components)[np.argmin(distances, 0)]


def _normal_mixture(
    points: np.ndarray, weights: np.ndarray, memberships: np.ndarray, is_centred: bool
) -> tuple[float, np.ndarray]:
    """The log-likelihood and the memberships where EM ends."""
    # Each component also has a prior of one row with variance 0.1, so that none is ever empty.
    # Without the floor, a component would collapse onto one value of a discrete column.
    steps = [np.median(np.diff(np.unique(column))) for column in points.T]
    floor, previous, loglik = np.diag(np.square(steps) / 4), -np.inf, -np.inf
    for _ in range(100):
        logs = []
        for own in memberships.T * weights:
            size = own.sum() + 1
            centred = points if is_centred else points - own @ points / size
            scatter = (centred.T * own) @ centred + 0.1 * np.eye(len(floor))
            root = np.linalg.cholesky(scatter / size + floor)
            distances = np.sum((centred @ np.linalg.inv(root).T) ** 2, 1)
            logs.append(np.log(size) - np.log(root.diagonal()).sum() - distances / 2)
        total = logsumexp(logs, 0)
        memberships, previous, loglik = np.exp(logs - total).T, loglik, float(total @ weights)
        if abs(loglik - previous) < 1e-5 * len(points):
            break
    return loglik, memberships
