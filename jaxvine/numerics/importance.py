"""Integrals of, and draws from, a different density in each of many rows, all at once.

Each row's proposal `q` is adapted to its target `p` by importance sampling. It then serves
quasi-Monte Carlo integration, and Metropolis-Hastings chains. Only the rows that need more work
get it, and all of it is NumPy's, so that nothing is compiled.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxvine.numerics import t_mixture
from jaxvine.numerics.masses import log_sum
from jaxvine.numerics.t_mixture import COMPONENTS, DF, TMixture

RowLogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""`log_p(rows, points)` for some rows and their points `(rows, n, width)`: finite, unnormalised."""


_BLOCK_POINTS = 2**15
_ADAPTATION = 8, 16, 32, 32, 64, 64, 128, 128, 256
"""The points of each component in each round."""
_INTEGRATION, _COPIES = (16, 64, 256, 1024), 4
_MOST_STEPS, _ROUGH_STEPS = 300, 3


class Weighted(NamedTuple):
    """Equally many points from each component, with the weights `w = p / mean_c(q_c)`."""

    points: np.ndarray
    log_target: np.ndarray
    log_weights: np.ndarray
    log_components: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """The weights, scaled to a sum of 1 in each row."""
        return np.exp(self.log_weights - log_sum(self.log_weights, 1)[:, None])


class Adapted(NamedTuple):
    """The proposals, their efficiencies `1 / E_p(p / q)`, and points at which chains can start."""

    mixture: TMixture
    efficiency: np.ndarray
    starts: np.ndarray
    log_target: np.ndarray


def blocks(rows: np.ndarray, points: int) -> Iterator[np.ndarray]:
    """Runs of rows that are small enough to get so many points each."""
    size = max(1, _BLOCK_POINTS // max(1, points))
    return (rows[k : k + size] for k in range(0, len(rows), size))


def weighted(
    log_p: RowLogDensity, mixture: TMixture, rows: np.ndarray, count: int, copies: range
) -> Weighted:
    """An importance sample for some rows, from `count` points of each copy of each component."""
    own, width = mixture.take(rows), mixture.means.shape[-1]
    standard = np.concatenate([t_mixture.standard_points(count, width, k) for k in copies], 1)
    points = own.placed(standard).reshape(len(rows), -1, width)
    log_target, log_components = log_p(rows, points), own.log_components(own.standardized(points))
    log_weights = log_target - log_sum(log_components, 1) + np.log(COMPONENTS)
    return Weighted(points, log_target, log_weights, log_components)


def _efficiency(mixture: TMixture, sample: Weighted) -> np.ndarray:
    """`1 / E_p(p / q)`, the effective share of draws from `q`, as `(sum w)^2 / (n sum w p / q)`."""
    log_ratio = sample.log_target - mixture.log_density(sample.log_components)
    log_total, count = log_sum(sample.log_weights, 1), log_ratio.shape[1]
    return np.exp(2 * log_total - np.log(count) - log_sum(sample.log_weights + log_ratio, 1))


def _clipped(sample: Weighted) -> np.ndarray:
    """The weights; where a few have all the mass, the largest are made equal."""
    weights, logs = sample.weights, sample.log_weights
    least = int(np.sqrt(logs.shape[1]) / 2) + 1
    flat = np.exp(np.minimum(logs - np.partition(logs, -least, 1)[:, -least, None], 0))
    is_degenerate = (weights**2).sum(1, keepdims=True) > 1 / least
    return np.where(is_degenerate, flat / flat.sum(1, keepdims=True), weights)


def resampled(weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """For each uniform number `(rows, n)`, an index drawn with its row's weights."""
    offset = np.arange(len(weights))[:, None]  # it parts the rows, so that one search serves all
    found = np.searchsorted((np.cumsum(weights, 1) + 2 * offset).ravel(), uniform + 2 * offset)
    return np.minimum(found - offset * weights.shape[1], weights.shape[1] - 1)


class Aim(NamedTuple):
    """When a proposal is good enough.

    Attributes:
        efficiency: What it must reach at first; each round asks a tenth less.
        points: Those of each component for each dimension, with which that must be measured.
    """

    efficiency: float
    points: int


THOROUGH, QUICK, AT_ONCE = Aim(0.7, 8), Aim(0.25, 1), Aim(0, 0)
"""Adaptation pays where many points follow. For a few, longer chains cost less."""


def adapt(
    log_p: RowLogDensity, mixture: TMixture, aim: Aim = THOROUGH, uniform: np.ndarray | None = None
) -> Adapted:
    """Refit each row's proposal until it meets the `aim`. `uniform` `(rows, n)` picks starts."""
    count, _, width = mixture.means.shape
    uniform = np.zeros((count, 0)) if uniform is None else uniform
    mixture, is_active = mixture.take(np.arange(count)), np.ones(count, bool)
    found = Adapted(mixture, np.zeros(count), np.zeros((*uniform.shape, width)), uniform.copy())
    for turn, points in enumerate(_ADAPTATION):
        for rows in blocks(np.flatnonzero(is_active), COMPONENTS * points):
            own = mixture.take(rows)
            sample = weighted(log_p, mixture, rows, points, range(turn, turn + 1))
            picks = np.arange(len(rows))[:, None], resampled(sample.weights, uniform[rows])
            found.starts[rows] = sample.points[picks]
            found.log_target[rows] = sample.log_target[picks]
            found.efficiency[rows] = efficiency = _efficiency(own, sample)
            # Few points cannot show the faults of a proposal in many dimensions.
            is_good = (efficiency >= aim.efficiency * 0.9**turn) & (points >= aim.points * own.size)
            is_active[rows] = is_poor = ~is_good & (turn + 1 < len(_ADAPTATION))
            sample = Weighted(*(field[is_poor] for field in sample))
            better = t_mixture.refitted(
                own.take(is_poor), sample.points, _clipped(sample), sample.log_components
            )
            for field, new in zip(mixture, better, strict=True):
                field[rows[is_poor]] = new
    return found


def log_integrals(
    log_p: RowLogDensity, mixture: TMixture, tolerance: float, aim: Aim = THOROUGH
) -> tuple[np.ndarray, np.ndarray]:
    """`log` of the integral of each target, and its standard error from shifted copies."""
    mixture, count = adapt(log_p, mixture, aim).mixture, len(mixture.size)
    logs, errors = np.zeros(count), np.full(count, np.inf)
    copies = range(len(_ADAPTATION), len(_ADAPTATION) + _COPIES)
    for points in _INTEGRATION:
        for rows in blocks(np.flatnonzero(errors > tolerance), COMPONENTS * _COPIES * points):
            sample = weighted(log_p, mixture, rows, points, copies)
            logs[rows] = log_sum(sample.log_weights, 1) - np.log(sample.log_weights.shape[1])
            shares = sample.weights.reshape(len(rows), COMPONENTS, _COPIES, points).sum((1, 3))
            errors[rows] = np.sqrt(_COPIES) * shares.std(1, ddof=1)
    return logs, errors


def _log_proposal(mixture: TMixture, points: np.ndarray) -> np.ndarray:
    return mixture.log_density(mixture.log_components(mixture.standardized(points)))


def _components(
    odds: np.ndarray, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """An index into `(rows, components, count)`: each chain's component, drawn with the `odds`."""
    uniform = generator.random((len(odds), 1, count))
    component = (np.cumsum(odds[:, :-1], 1) < uniform).sum(1)
    return np.arange(len(odds))[:, None], component, np.arange(count)


def _independent_draws(mixture: TMixture, count: int, generator: np.random.Generator) -> np.ndarray:
    """Independent draws `(rows, count, width)` from `q`."""
    chosen = _components(mixture.shares[..., None], count, generator)
    shape = len(mixture.size), 1, count
    spread = np.sqrt(DF / generator.chisquare(DF, (*shape, 1)))
    return mixture.placed(spread * generator.normal(size=(*shape, mixture.means.shape[-1])))[chosen]


def _local_move(
    mixture: TMixture, points: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """New points by a local move that is reversible for `q`, and its autocorrelation `rho`.

    It draws the component and the t's variance `s` given the old point, and takes the
    Crank-Nicolson step `y' = rho y + sqrt((1 - rho^2) s) noise` in that component's standard
    coordinates.
    """
    shape, size = points.shape[:2], mixture.size[:, None]
    standard = mixture.standardized(points)
    odds = mixture.responsibilities(mixture.log_components(standard))
    chosen = _components(odds, shape[1], generator)
    old = standard[chosen]
    variance = (DF + (old**2).sum(-1)) / generator.chisquare(DF + size, shape)
    step = np.minimum(1.5 / np.sqrt(size), 1) * 6 ** -generator.random(shape)
    rho, noise = np.sqrt(1 - step**2), generator.standard_normal(old.shape)
    moved = rho[..., None] * old + (step * np.sqrt(variance))[..., None] * noise
    return mixture.placed(moved[:, None])[chosen], rho


def sample(
    log_p: RowLogDensity,
    mixture: TMixture,
    generator: np.random.Generator,
    draws: int,
    aim: Aim = THOROUGH,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws `(rows, draws, width)`, each from a chain of its own, and their memory of its start.

    A chain starts at a resampled point. The less efficient its proposal is, the more steps it
    takes, and the more of them are local moves and not fresh draws. Its memory is the product of
    the autocorrelations of the moves that it accepted. Draws `AT_ONCE` get a few steps whatever the
    efficiency, and so stay somewhat nearer to the first proposal.
    """
    uniform = generator.random((len(mixture.size), draws))
    mixture, efficiency, points, log_target = adapt(log_p, mixture, aim, uniform)
    steps = np.clip(
        7 / efficiency.clip(1e-3) ** 1.25, 8, _ROUGH_STEPS if aim == AT_ONCE else _MOST_STEPS
    )
    local_steps = np.round(steps * np.clip(0.6 - efficiency, 0, 0.5))
    log_weights, memory = log_target - _log_proposal(mixture, points), np.ones(uniform.shape)

    def offer(rows: np.ndarray, new: np.ndarray, logs: np.ndarray, rho: np.ndarray | int) -> None:
        is_taken = -generator.standard_exponential(logs.shape) < logs - log_weights[rows]
        points[rows] = np.where(is_taken[..., None], new, points[rows])
        log_weights[rows] = np.where(is_taken, logs, log_weights[rows])
        memory[rows] *= np.where(is_taken, rho, 1)

    # Fresh draws do not depend on where a chain is, so one call evaluates those of many steps.
    turns, owners = np.nonzero(np.arange(steps.max(initial=0))[:, None] < steps - local_steps)
    for block in blocks(np.arange(len(owners)), max(draws, points.shape[-1])):
        rows = owners[block]
        new = _independent_draws(own := mixture.take(rows), draws, generator)
        logs = log_p(rows, new) - _log_proposal(own, new)
        for turn in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(turns[block])) + 1):
            offer(rows[turn], new[turn], logs[turn], 0)
    for step in range(int(local_steps.max(initial=0))):
        rows = np.flatnonzero(local_steps > step)
        new, rho = _local_move(own := mixture.take(rows), points[rows], generator)
        offer(rows, new, log_p(rows, new) - _log_proposal(own, new), rho)
    return points, memory
