"""Whether the correlation of an edge's arguments is the same all over its conditioning variables.

This is the statistic of Kurz and Spanhel (2022). For a partition `G` of the rows by their
conditioning values, `T(G)` is Wald's statistic for equal correlations in all groups, here on
Fisher's scale. The default partition `G0` has two halves, and a decision tree finds another, `G1`:

    statistic = max(T(G0), T(G1) - sqrt(n)).

If the correlation is constant, the penalty comes to outweigh whatever the tree has found by
chance, and the statistic is chi-squared with one degree of freedom.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxvine.data.cells import centres
from jaxvine.data.gaps import rows_with
from jaxvine.data.observations import Observations
from jaxvine.structure.edges import Edge

SMALLEST_HALF = 20
_SMALLEST_LEAF = 50
_DEPTH = 2
_QUARTILES = np.array([0.25, 0.5, 0.75])
_MOMENTS = 5
"""Two means, two variances and a covariance: the degrees of freedom that each group loses."""


class Group(NamedTuple):
    """The rows that meet some conditions.

    Attributes:
        conditions: Each is a variable, or `None` for the mean of all conditioning variables;
            whether it lies above a limit; and that limit.
        members: A mask over the rows.
    """

    conditions: tuple[tuple[int | None, bool, float], ...]
    members: np.ndarray


class EdgeStatistic(NamedTuple):
    """The outcome for one edge.

    Attributes:
        statistic: The penalised statistic.
        groups: The partition that gave it.
        correlations: The correlation in each of its groups.
        influence: Each row's share in the error of the difference between the default halves,
            scaled to a sum of squares of 1.
    """

    statistic: float
    groups: list[Group]
    correlations: np.ndarray
    influence: np.ndarray


Correction = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the rows' own shares in some estimates, `(estimates, rows)`, and the slopes of those in the
logits of both arguments, `(2, estimates, rows)`, to shares that allow for errors in the logits."""


def has_cells(edge: Edge, data: Observations) -> bool:
    """Whether an argument is discrete or censored: correlations then vary under any copula."""
    return data.cells is not None and any(data.cells.discrete[v] for v in edge.conditioned)


def compare_correlations(
    edge: Edge, arguments: np.ndarray, data: Observations, correction: Correction | None = None
) -> EdgeStatistic | None:
    """The statistic of an edge beyond the first tree; `None` if it has too few distinct rows.

    `arguments` holds the logits of its two arguments, `(2, rows)`, or both ends of them. Without a
    `correction`, they are taken as known.
    """
    weights = data.weights
    if data.gaps is not None:
        weights = weights * rows_with(data.gaps, edge.variables)
    given = data.values[:, list(edge.conditioning_set)].T
    features: dict[int | None, np.ndarray] = dict(zip(edge.conditioning_set, given, strict=True))
    if len(given) > 1:
        # Equal sums of ranks must fall on the same side of a limit, however they were rounded.
        features[None] = given.mean(0).round(12)
    u = expit(centres(arguments))
    rows, everything = _Rows(u, weights), Group((), weights > 0)
    default = rows.halves(everything, *list(features.items())[-1])
    if not default:
        return None
    leaves = [everything]
    for _ in range(_DEPTH):
        leaves = [part for leaf in leaves for part in rows.best_split(leaf, features) or [leaf]]

    members = np.array([group.members for group in default + leaves])
    z, influence, slopes = rows.linearised(members)
    if correction is not None:  # du / d logit = u (1 - u)
        influence = correction(influence, slopes * (u * (1 - u))[:, None])
    influence -= np.outer(influence.sum(1), weights / weights.sum())
    influence *= (1 - _MOMENTS / rows.sizes(members))[:, None] ** -0.5
    plain = _wald(z[:2], influence[:2])
    penalised = _wald(z[2:], influence[2:]) - np.sqrt(everything.members.sum())
    difference = influence[1] - influence[0]
    difference /= np.linalg.norm(difference)
    if penalised > plain:
        return EdgeStatistic(penalised, leaves, np.tanh(z[2:]), difference)
    return EdgeStatistic(plain, default, np.tanh(z[:2]), difference)


def _wald(z: np.ndarray, influence: np.ndarray) -> float:
    """`d' V^-1 d`, for the differences `d` between consecutive groups and their covariance `V`."""
    steps, errors = np.diff(z), np.diff(influence, axis=0)
    return float(steps @ np.linalg.solve(errors @ errors.T, steps))


class _Rows:
    """Weighted points `(x, y)`. The sums of `1, x, y, x^2, y^2, x y` give a group's correlation."""

    def __init__(self, u: np.ndarray, weights: np.ndarray) -> None:
        self.x, self.y = x, y = u - 0.5
        self.weights = weights
        self.terms = np.array([np.ones_like(x), x, y, x * x, y * y, x * y]) * weights
        # Summed over a group, these estimate the covariance of its six sums.
        self.products = (self.terms[:, None] * self.terms).reshape(36, -1)

    def sizes(self, members: np.ndarray) -> np.ndarray:
        """Kish's effective number of rows in each group, `(sum w)^2 / sum w^2`."""
        squares = np.maximum(members @ self.weights**2, 1e-300)
        return ((members @ self.weights) ** 2 / squares).round(6)

    def fisher_z(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's `atanh(r)`, and its gradient in the sums; NaN if its points form a line."""
        sums = self.terms @ members.T
        with np.errstate(all="ignore"):
            _, x, y, xx, yy, xy = means = sums / sums[0]
            variances = np.array([xx - x * x, yy - y * y])
            first, second = np.where(variances > 1e-12, variances, np.nan)
            by_xy = (first * second) ** -0.5
            r = (xy - x * y) * by_xy
            r = np.where(np.abs(r) < 1 - 1e-12, r, np.nan)
            by_xx, by_yy = -r / (2 * first), -r / (2 * second)
            by_means = np.array(
                [-2 * x * by_xx - y * by_xy, -2 * y * by_yy - x * by_xy, by_xx, by_yy, by_xy]
            )
            gradient = np.vstack([-np.sum(by_means * means[1:], 0), by_means])
            return np.arctanh(r), (gradient / (sums[0] * (1 - r * r))).T

    def linearised(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`fisher_z`, each row's share in its error, and its slopes in each row's `x` and `y`."""
        z, gradient = self.fisher_z(members)
        _, by_x, by_y, by_xx, by_yy, by_xy = gradient.T[..., None]
        slopes = [
            by_x + 2 * by_xx * self.x + by_xy * self.y,
            by_y + 2 * by_yy * self.y + by_xy * self.x,
        ]
        return z, gradient @ self.terms * members, np.array(slopes) * (members * self.weights)

    def cuts(self, group: Group, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The values up to which the group has most nearly these shares of its weight."""
        distinct, place = np.unique(values[group.members], return_inverse=True)
        below = np.cumsum(np.bincount(place, self.weights[group.members]))
        # The nudge settles a draw between two values in the same way for any scale of weights.
        return distinct[np.abs(below / below[-1] - shares[:, None] + 1e-12).argmin(1)]

    def halves(self, group: Group, variable: int | None, values: np.ndarray) -> list[Group]:
        """The two sides of the median, if both have a correlation."""
        if not group.members.any():
            return []
        parts = _sides(group, variable, values, self.cuts(group, values, np.array([0.5]))[0])
        members = np.array([part.members for part in parts])
        is_large = self.sizes(members).min() >= SMALLEST_HALF
        return parts if is_large and np.isfinite(self.fisher_z(members)[0]).all() else []

    def best_split(self, group: Group, features: dict[int | None, np.ndarray]) -> list[Group]:
        """The two sides of the quartile of a feature between which correlations differ most."""
        splits = [
            _sides(group, variable, values, limit)
            for variable, values in features.items()
            for limit in self.cuts(group, values, _QUARTILES)
        ]
        members = np.array([part.members for parts in splits for part in parts], float)
        z, gradient = self.fisher_z(members)
        products = (members @ self.products.T).reshape(-1, 6, 6)
        variances = np.einsum("gi,gij,gj->g", gradient, products, gradient)
        variances[(self.sizes(members) < _SMALLEST_LEAF) | ~(variances > 0)] = np.nan
        scores = (z[::2] - z[1::2]) ** 2 / (variances[::2] + variances[1::2])
        return [] if np.isnan(scores).all() else splits[np.nanargmax(scores)]


def _sides(group: Group, variable: int | None, values: np.ndarray, limit: float) -> list[Group]:
    return [
        Group((*group.conditions, (variable, is_above, float(limit))), group.members & side)
        for is_above, side in ((False, values <= limit), (True, values > limit))
    ]
