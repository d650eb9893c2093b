"""Measures of dependence that are 0 under independence alone, and their asymptotic tests.

All are near 1 for a monotone function, allow for ties and weights, and take O(n log n). In the
tests, weights count through Kish's effective sample size.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxvine.data.dominance import sums_below, sums_below_both
from jaxvine.numerics.chi_squares import chi_squares_tail

FEWEST_ROWS = 6
"""Hoeffding's D looks at five rows at a time."""
_BINS = 64
"""At most this many pooled values stand for a column in its spectrum."""
_EIGENVALUES = 60
"""The terms that are kept of the limit's sum of chi-squares."""
_SEED = 20_210_913


class Ranks:
    """One column's order, with the `shares` of the rows in the whole weight.

    Attributes:
        dense: The place of each row's value among the distinct ones.
        masses: The share of each of those.
        levels: The distribution function at each of those, in which ties count half.
        u: Each row's level.
        effective_rows: Kish's effective sample size, `1 / sum(shares^2)`.
        is_informative: Whether the column varies, and has enough of those rows for the measures.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.shares, self.dense = weights / weights.sum(), np.unique(values, return_inverse=True)[1]
        self.masses = np.bincount(self.dense, self.shares)
        self.levels = np.cumsum(self.masses) - self.masses / 2
        self.u, self.has_ties = self.levels[self.dense], len(self.masses) < len(values)
        self.effective_rows = 1 / float(self.shares @ self.shares)
        self.is_informative = len(self.masses) > 1 and self.effective_rows > FEWEST_ROWS - 1e-6

    @cached_property
    def own_hoeffding(self) -> float:
        """Hoeffding's D of the column and itself; 0 if all rows but one are tied."""
        value = _hoeffding(self, self) if self.has_ties else 1 / 30
        return value if value > 1e-14 else 0.0

    @cached_property
    def distances(self) -> "_Distances":
        """The moments of the distances between the values of `u`."""
        return _Distances.of(self.levels, self.masses)

    def spectrum(self, *, at_rows: bool) -> np.ndarray:
        """The leading eigenvalues of the covariance of the column's empirical process.

        Without ties they are `1 / (pi j)^2`. With ties, light neighbouring values are pooled.

        Args:
            at_rows: Whether the process is read at the rows, where ties count half, or between.
        """
        if not self.has_ties:
            return (np.pi * np.arange(1, _BINS)) ** -2.0
        few = len(self.masses) <= _BINS
        bins = np.unique(self.levels if few else self.levels * _BINS // 1, return_inverse=True)[1]
        masses = np.bincount(bins, self.masses)
        u = np.cumsum(masses) - masses / 2
        halves = at_rows * np.bincount(bins, self.masses**3) / masses**2 / 4
        kernel = -np.abs(u[:, None] - u) / 2 - np.diag(halves)
        centring = np.sqrt(masses)[:, None] * (np.eye(len(u)) - masses)
        return np.maximum(np.linalg.eigvalsh(centring @ kernel @ centring.T), 0)


class _Distances(NamedTuple):
    """Moments of `|U - U'|`: its mean from each level and overall, and its centred variance."""

    from_level: np.ndarray
    mean: float
    variance: float

    @classmethod
    def of(cls, levels: np.ndarray, masses: np.ndarray) -> "_Distances":
        centred = levels - masses @ levels
        means = centred * (2 * np.cumsum(masses) - 1) - 2 * np.cumsum(masses * centred)
        mean = masses @ means
        return cls(means, mean, 2 * masses @ centred**2 - 2 * masses @ means**2 + mean**2)


def _limit_tail(excess: float, x: Ranks, y: Ranks, *, at_rows: bool) -> float:
    """`P(sum_jk a_j b_k (Z_jk^2 - 1) > excess)`, with the spectra `a` and `b` of the columns."""
    first, second = (column.spectrum(at_rows=at_rows) for column in (x, y))
    weights = np.sort(np.outer(first, second), axis=None)[-_EIGENVALUES:]
    return chi_squares_tail(excess + weights.sum(), weights)


# Hoeffding's D.


def hoeffding(x: Ranks, y: Ranks) -> float:
    """`30 D`, with the unbiased estimate of `D = E (F(X, Y) - F1(X) F2(Y))^2` (Hoeffding, 1948).

    Ties count half. As in tau-b, it is then scaled by what each column gives with itself.
    """
    scale = math.sqrt(x.own_hoeffding * y.own_hoeffding)
    return float(np.clip(_hoeffding(x, y) / scale, -1, 1)) if scale else 0.0


def hoeffding_test(x: Ranks, y: Ranks) -> tuple[float, float]:
    """`hoeffding`, and its p-value by the limit of the Blum-Kiefer-Rosenblatt statistic."""
    n, value = x.effective_rows, hoeffding(x, y)
    # In the place of n, the factor that gives D exactly the limit's variance if nothing is tied.
    factor = math.sqrt(n * (n - 1) * (n - 3) * (n - 4) / (n * n + 5 * n - 32))
    scale = math.sqrt(x.own_hoeffding * y.own_hoeffding)
    return value, _limit_tail(factor * value * scale, x, y, at_rows=True) if scale else 1.0


def _hoeffding(x: Ranks, y: Ranks) -> float:
    """The weighted mean over distinct rows `i, j, k, l, m` of the product of two covariances:

        (a_j b_j - a_j b_k) (a_l b_l - a_l b_m),

    where `a_j` is 1, 1/2 or 0 as `x_j` lies below, at or above `x_i`, and `b_j` likewise in `y`.
    """
    w = x.shares * len(x.shares)
    is_even = np.ptp(w) == 0
    powers = w[None] if is_even else w ** np.arange(1, 5)[:, None]
    # Sums over the other rows. `only_x` has those that are level in x and below in y.
    below_x, below_y = sums_below(x.dense, powers), sums_below(y.dense, powers)
    quadrant, level_x, level_y = sums_below_both(x.dense, y.dense, powers), 0 * powers, 0 * powers
    only_x = only_y = both = 0 * powers
    if x.has_ties or y.has_ties:
        level_x = sums_below(x.dense, powers, strict=False) - below_x - powers
        level_y = sums_below(y.dense, powers, strict=False) - below_y - powers
        in_x, in_y = (
            np.unique(first.dense * len(w) + second.dense, return_inverse=True)[1]
            for first, second in ((x, y), (y, x))
        )
        before = sums_below(in_x, powers)
        only_x, only_y = before - below_x, sums_below(in_y, powers) - below_y
        both = sums_below(in_x, powers, strict=False) - before - powers

    @functools.cache
    def moment(p: int, q: int, k: int) -> np.ndarray:
        """For each `i`, the sum over the other rows of `a^p b^q w^k`."""
        k = 0 if is_even else k - 1
        if p and q:
            return quadrant[k] + only_x[k] / 2**p + only_y[k] / 2**q + both[k] / 2 ** (p + q)
        if p or q:
            return below_x[k] + level_x[k] / 2**p if p else below_y[k] + level_y[k] / 2**q
        return powers[k].sum() - powers[k]

    def over_distinct(*factors: tuple[int, int]) -> float:
        return sum(
            count * float(w @ functools.reduce(np.multiply, itertools.starmap(moment, blocks)))
            for blocks, count in _inclusion_exclusion(factors).items()
        )

    ab, a, b, one = (1, 1), (1, 0), (0, 1), (0, 0)
    total = over_distinct(ab, ab, one, one) - 2 * over_distinct(ab, a, b, one)
    return (total + over_distinct(a, a, b, b)) / over_distinct(one, one, one, one)


@functools.cache
def _inclusion_exclusion(factors: tuple[tuple[int, int], ...]) -> Counter:
    """A sum over distinct rows, one for each factor `a^p b^q w`, as products of plain sums.

    Each way to let groups of the rows coincide counts `prod (-1)^(size - 1) (size - 1)!` times.
    """
    terms: Counter = Counter()
    for groups in _partitions(factors):
        blocks = sorted((*map(sum, zip(*group, strict=True)), len(group)) for group in groups)
        terms[tuple(blocks)] += math.prod(-k for group in groups for k in range(1, len(group)))
    return terms


def _partitions(items: tuple[tuple[int, int], ...]) -> Iterator[list[list[tuple[int, int]]]]:
    if not items:
        yield []
        return
    for rest in _partitions(items[1:]):
        yield [[items[0]], *rest]
        for k, group in enumerate(rest):
            yield [*rest[:k], [items[0], *group], *rest[k + 1 :]]


# The Cramer-von Mises distance.


def cramer_von_mises(x: Ranks, y: Ranks) -> float:
    """`90 B`, where `B` is the integral of `(C_n(u, v) - u v)^2`.

    `4 B` is the squared distance covariance of the ranks, and is computed so. It is scaled by
    what each column gives with itself, which tends to 1/90 without ties.
    """
    w, u, v = x.shares, x.u - 0.5, y.u - 0.5
    values = w * np.array([np.ones_like(u), u, v, u * v])
    total, of_u, of_v, of_both = sums_below_both(x.dense, y.dense, values)
    concordant = 2 * w @ (u * v * total - v * of_u - u * of_v + of_both)
    # |du| |dv| is du dv for concordant pairs of rows, and its negative for the others.
    product = 2 * concordant - 2 * values[3].sum()
    first, second = x.distances, y.distances
    mixed = w @ (first.from_level[x.dense] * second.from_level[y.dense])
    covariance = product - 2 * mixed + first.mean * second.mean
    return float(np.clip(covariance / math.sqrt(first.variance * second.variance), 0, 1))


def cramer_von_mises_test(x: Ranks, y: Ranks) -> tuple[float, float]:
    """`cramer_von_mises`, and its p-value by the same limit as that of Hoeffding's D."""
    first, second, value = x.distances, y.distances, cramer_von_mises(x, y)
    scaled = (x.effective_rows - 1) * value * math.sqrt(first.variance * second.variance)
    return value, _limit_tail((scaled - first.mean * second.mean) / 4, x, y, at_rows=False)


# Chatterjee's xi.


def chatterjee(x: Ranks, y: Ranks, stream: int = 0) -> tuple[float, float]:
    """How nearly `y` is a function of `x`, and the standard error of that under independence.

    With the rows in the order of `x`, and `F` the distribution function of `y` (Chatterjee, 2021),

        xi = 1 - (mean step of F between neighbours) / (mean step between any two rows).

    Two rows count with the product of their weights. Ties in `x` are put in a random order, which
    is always the same for one `stream`.
    """
    order = np.arange(len(x.dense))
    if x.has_ties:
        order = np.random.default_rng([_SEED, stream]).permutation(order)
    order = order[np.argsort(x.dense[order], kind="stable")]
    w, place, levels = x.shares[order], y.dense[order], np.cumsum(y.masses)
    pairs, distances = w[:-1] * w[1:] / (w[:-1] @ w[1:]), _Distances.of(levels, y.masses)
    distinct = 1 - w @ w
    xi = 1 - distinct * (pairs @ np.abs(np.diff(levels[place]))) / distances.mean
    # Uneven weights give a row another share among neighbours than among all pairs.
    imbalance = (np.r_[0, pairs] + np.r_[pairs, 0] - 2 * w) * (np.ptp(w) > 0)
    linear = imbalance * (distances.from_level[place] - distances.mean)
    variance = distinct * distances.variance * (pairs @ pairs) + linear @ linear
    return float(xi), math.sqrt(variance) / distances.mean


def xi(x: Ranks, y: Ranks) -> float:
    """The larger of Chatterjee's xi in the two directions."""
    return max(chatterjee(x, y)[0], chatterjee(y, x, 1)[0])


def xi_test(x: Ranks, y: Ranks) -> tuple[float, float]:
    """`xi`, and the p-value of the larger of two independent normal scores."""
    found = chatterjee(x, y), chatterjee(y, x, 1)
    tail = float(ndtr(-max(value / error for value, error in found)))
    return max(value for value, _ in found), tail * (2 - tail)


class RankMeasure(NamedTuple):
    """A measure's name in reports, its value, and its value with a p-value.

    Both functions need columns that are `is_informative`.
    """

    label: str
    value: Callable[[Ranks, Ranks], float]
    test: Callable[[Ranks, Ranks], tuple[float, float]]


MEASURES = {
    "hoeffding": RankMeasure("Hoeffding's D", hoeffding, hoeffding_test),
    "xi": RankMeasure("Chatterjee's xi", xi, xi_test),
    "cramer_von_mises": RankMeasure("Cramer-von Mises", cramer_von_mises, cramer_von_mises_test),
}
