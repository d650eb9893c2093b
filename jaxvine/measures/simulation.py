"""What a model implies, by simulation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import expit, logit

from jaxvine.data.cells import Cells
from jaxvine.data.observations import Observations
from jaxvine.data.options import require_count
from jaxvine.data.probabilities import logistic_noise, to_interior_probability
from jaxvine.data.tables import Table
from jaxvine.fitting.unwrapping import copula_of
from jaxvine.measures.concordance import kendall_tau
from jaxvine.measures.ranked import with_margins
from jaxvine.vine import cell_simulation
from jaxvine.vine.cell_simulation import Roles, conditions_on_cells
from jaxvine.vine.model import VineCopula


class MonteCarloEstimate(NamedTuple):
    """A mean over draws, and its standard error."""

    value: float
    std_error: float


def simulate(key: Array, vine: VineCopula, rows: int, cells: Cells | None = None) -> np.ndarray:
    """Draws in float64, on the host. Given the `cells` of data, they condition on such steps."""
    with jax.enable_x64():
        if cells is None or not conditions_on_cells(vine._layout, cells.discrete):
            return np.asarray(vine.sample(key, rows))
        noise = np.asarray(logistic_noise(key, (rows, vine.dim), np.float64))

        def rounding(variable: int, logits: np.ndarray, _further: Any) -> np.ndarray:
            u = expit(logits)
            ends = _steps(cells.upper[:, variable], cells.lower[:, variable], u)
            return np.where(ends[0] > ends[1], logit(ends), logits)

        with np.errstate(all="ignore"):
            arguments = vine._layout, vine._program()[1], Roles(cells.discrete), rounding
            logits = cell_simulation.simulate(*arguments, np.tile(noise, 3))
        return np.asarray(to_interior_probability(logits))


def _steps(upper: np.ndarray, lower: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The ends of the step, among those of a column of data, in which each `u` lies; else `u`."""
    steps = np.unique(np.stack([upper, lower], 1)[upper > lower], axis=0)
    if not len(steps):
        return np.stack([u, u])
    high, low = steps[np.searchsorted(steps[:-1, 0], u)].T
    return np.where((low < u) & (u <= high), [high, low], u)


def simulate_like(key: Array, vine: VineCopula, data: Observations) -> Observations:
    """As many draws as there are data, with their steps; and as ranks, if the data are ranks.

    Continuous ranks get exactly the data's values, and so their ties (Kojadinovic, 2017).
    """
    u = simulate(key, vine, data.count, data.cells)
    if (cells := data.cells) is None:
        return Observations(
            with_margins(u, data.u) if data.are_ranks else u, data.weights, data.names
        )
    ends = np.stack(list(map(_steps, cells.upper.T, cells.lower.T, u.T)), -1)
    drawn = Cells(ends[0], ends[1], cells.discrete, cells.names)
    found = Observations(ends.mean(0), data.weights, data.names, cells=drawn)
    return found.ranked_again() if data.are_ranks else found


def draws_of(key: Array, model: Any, rows: int) -> np.ndarray:
    """Draws on the copula's scale from a model or a result, true to its likelihood."""
    vine, joint = copula_of(model), getattr(model, "model", model)
    if any(getattr(joint, "discrete", ())):
        with jax.enable_x64():
            return np.asarray(to_interior_probability(joint._draw_logits(key, rows)))
    data = getattr(getattr(model, "_inference", None), "data", None)
    return simulate(key, vine, rows, getattr(data, "cells", None))


def implied(
    key: Array, model: Any, measure: Callable[[Any], Any] = kendall_tau, *, draws: int = 20_000
) -> Any:
    """A measure's value under a model's copula, for all pairs and not only those with an edge.

    The standard error of a simulated tau is at most about `0.7 / sqrt(draws)`.

    Args:
        key: A JAX random key.
        model: A vine, a pair copula, a joint distribution, or the result of fitting one.
        measure: A function of data, such as `spearman_rho` or `tail_dependence`.
        draws: The size of the sample.

    Examples:
        >>> from jaxvine import Clayton
        >>> round(float(implied(jax.random.key(0), Clayton(2.0))[0, 1]), 1)
        0.5
    """
    require_count(draws, "draws", 2)
    if not callable(measure):
        raise TypeError(f"measure must be a function, such as kendall_tau; got {measure!r}.")
    vine, u = copula_of(model), draws_of(key, model, draws)
    return measure(u if vine.names is None else Table(u, vine.names))


def mutual_information(key: Array, model: Any, *, draws: int = 20_000) -> MonteCarloEstimate:
    """`E[log c(U)]` in nats: how far the variables are from being mutually independent.

    It does not depend on the margins (Joe, 1989). For a Gaussian copula with correlation matrix
    `R` it is `-log(det R) / 2`. The arguments are those of `implied`.

    Examples:
        >>> from jaxvine import Clayton
        >>> round(mutual_information(jax.random.key(0), Clayton(2.0)).value, 1)
        0.4
    """
    require_count(draws, "draws", 2)
    vine = copula_of(model)
    with jax.enable_x64():
        terms = np.asarray(vine.log_prob(simulate(key, vine, draws)))
    return MonteCarloEstimate(float(terms.mean()), float(terms.std(ddof=1) / np.sqrt(draws)))
