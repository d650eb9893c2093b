"""Draws and means under a costly density, by way of a cheap one that is close to it.

The work of `importance` is done on the cheap *guide*. The costly density is evaluated at a few of
the guide's draws, and their ratios correct the result. A row in which those ratios differ much is
done again without the guide.
"""

import numpy as np
from scipy.special import softmax

from jaxvine.numerics import importance
from jaxvine.numerics.importance import RowLogDensity
from jaxvine.numerics.masses import log_sum
from jaxvine.numerics.t_mixture import TMixture

_FEWEST_TRIES, _CHECKS = 4, 12
"""The guide's draws for a row's own draws, and for its mean."""
_WIDEST_RANGE = 1.0
"""Of the log ratios at those draws, in a row that keeps the guide."""


def of_some(log_p: RowLogDensity, chosen: np.ndarray) -> RowLogDensity:
    """The density of the `chosen` rows, which are numbered anew."""
    return lambda rows, points: log_p(chosen[rows], points)


def sample(
    log_p: RowLogDensity,
    guide: RowLogDensity,
    mixture: TMixture,
    generator: np.random.Generator,
    draws: int,
    aim: importance.Aim,
) -> tuple[np.ndarray, np.ndarray]:
    """As `importance.sample`. Each draw ends a Metropolis chain through several of the guide's."""
    tries, rows = max(2, -(-_FEWEST_TRIES // draws)), np.arange(len(mixture.size))
    offers, memory = importance.sample(guide, mixture, generator, tries * draws, aim)
    ratios = log_p(rows, offers) - guide(rows, offers)
    points, held = offers[:, :draws], ratios[:, :draws]
    for start in range(draws, tries * draws, draws):
        own = slice(start, start + draws)
        is_taken = -generator.standard_exponential(held.shape) < ratios[:, own] - held
        points = np.where(is_taken[..., None], offers[:, own], points)
        held = np.where(is_taken, ratios[:, own], held)
    memory = memory[:, :draws]
    if len(far := np.flatnonzero(np.ptp(ratios, 1) > _WIDEST_RANGE)):
        again = importance.sample(of_some(log_p, far), mixture.take(far), generator, draws, aim)
        points[far], memory[far] = again
    return points, memory


def _checked(
    log_p: RowLogDensity, rows: np.ndarray, found: importance.Weighted
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The places of a systematic sample of the guide's nodes, and the log ratios there."""
    marks = np.tile((np.arange(_CHECKS) + 0.5) / _CHECKS, (len(rows), 1))
    picks = np.arange(len(rows))[:, None], importance.resampled(found.weights, marks)
    return picks, log_p(rows, found.points[picks]) - found.log_target[picks]


def corrected(
    log_p: RowLogDensity, rows: np.ndarray, found: importance.Weighted
) -> tuple[np.ndarray, np.ndarray]:
    """Weights for the guide's nodes that give means under `log_p`, and the rows where they hold.

    The guide's own mean at the checked nodes serves as a control variate.
    """
    weights, (picks, logs) = found.weights, _checked(log_p, rows, found)
    np.add.at(weights, picks, softmax(logs, 1) - 1 / _CHECKS)
    return weights, np.ptp(logs, 1) <= _WIDEST_RANGE


def log_integrals(
    log_p: RowLogDensity, rows: np.ndarray, found: importance.Weighted
) -> tuple[np.ndarray, np.ndarray]:
    """The logs of the integrals of `log_p`, to a few hundredths, and the rows where they hold."""
    logs, count = _checked(log_p, rows, found)[1], found.log_weights.shape[1]
    total = log_sum(found.log_weights, 1) + log_sum(logs, 1) - np.log(count * _CHECKS)
    return total, np.ptp(logs, 1) <= _WIDEST_RANGE
