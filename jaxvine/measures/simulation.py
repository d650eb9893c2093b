"""What a model implies, by simulation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array
from scipy.special import expit, logit

from jaxvine.core.covariates import own_covariates
from jaxvine.data.cells import Cells
from jaxvine.data.observations import Observations
from jaxvine.data.options import require_count
from jaxvine.data.probabilities import to_interior_probability
from jaxvine.data.ranks import pseudo_observations
from jaxvine.data.tables import Table
from jaxvine.fitting.bootstrap import simulate
from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.fitting.sandwich import long_run_variance
from jaxvine.fitting.unwrapping import Subject, copula_of, model_of
from jaxvine.kernels.placement import placed
from jaxvine.margins.logistic import Logistic
from jaxvine.measures.pairwise import kendall_tau
from jaxvine.models.vine.discrete import steps_of, with_steps
from jaxvine.models.vine.model import VineCopula
from jaxvine.structure.structure import VineStructure


class MonteCarloEstimate(NamedTuple):
    """A mean over draws, `value`, and its `std_error`, which shrinks like `1 / sqrt(draws)`."""

    value: float
    std_error: float


@runtime_checkable
class KeepsSteps(Protocol):
    """A copula that knows the steps of discrete variables, and widens points to those."""

    def cells(self, u: np.ndarray) -> Cells: ...


def variance_of_sum(terms: np.ndarray, is_serial: bool) -> float:
    """The variance of the sum of independent terms, or of those of a series."""
    centred, n = terms - terms.mean(), len(terms)
    variance = long_run_variance(centred[None])[0, 0] if is_serial else centred @ centred
    return variance * n / (n - 1)


def _covariates(subject: Subject, rows: int) -> tuple[np.ndarray, ...]:
    """The covariates that the copula was fitted to, if any, repeated to this many rows."""
    copula, model = copula_of(subject), model_of(subject)
    if isinstance(subject, FitResult):
        fitted = inference_of(subject).data.covariates
        given = own_covariates(copula, model.required_covariates, fitted)
        return tuple(np.resize(x, (rows, x.shape[1])) for x in given)
    if copula.required_covariates:
        raise TypeError(
            "model has no distribution without covariates. Pass model.at(x) for one row of them, "
            "or the result of its fit for the average over the fitted rows."
        )
    return ()


def draws_of(key: Array, subject: Subject, rows: int) -> np.ndarray:
    """Draws on the copula's scale, true to the likelihood; of a series, one path."""
    copula, model = copula_of(subject), model_of(subject)
    if any(margin.has_atoms for margin in model.margin_parts):
        # Only the steps of discrete margins matter here, and those take no covariates.
        margins = tuple(Logistic(0.0, 1.0) if m.required_covariates else m for m in model.margins)
        model = model.with_fields(margins=margins)
        with jax.enable_x64():
            return np.asarray(to_interior_probability(model.draw_logits(key, rows)))
    draws = simulate(key, copula, rows, _covariates(subject, rows))
    return draws if copula.is_copula else pseudo_observations(draws)


def _tied(u: np.ndarray, subject: Subject) -> np.ndarray:
    """The draws as data would show them: in a discrete column, as the middles of their steps."""
    model = model_of(subject)
    if model.margin_parts:
        columns = list(u.T)
        for j, margin in enumerate(model.margin_parts):
            if margin.has_atoms and not margin.required_covariates:
                with jax.enable_x64():
                    x = margin.formula_at("_quantile", logit(columns[j]))
                    ends = [margin.formula_at(end, x) for end in ("_upper_logit", "_lower_logit")]
                if np.isfinite(ends).any():  # one step from 0 to 1 is a constant: it is independent
                    columns[j] = expit(ends).mean(0)
        return np.column_stack(columns)
    data = inference_of(subject).data if isinstance(subject, FitResult) else None
    if isinstance(data, Observations) and not data.is_raw:  # a factor copula, say, keeps no steps
        model = with_steps(VineCopula(VineStructure.dvine(range(model.dim)), []), steps_of(data))
    for part in model, *model.submodels:
        if isinstance(part, KeepsSteps):
            cells = part.cells(u)
            return (cells.upper + cells.lower) / 2
    return u


@placed
def implied(
    key: Array, model: Subject, measure: Callable[..., Any] = kendall_tau, *, draws: int = 20_000
) -> Any:
    """A measure's value under a model's copula, for all pairs and not only those with an edge.

    Discrete columns have their ties, so that the value compares with that of the data. The
    standard error of a simulated tau is at most about `0.7 / sqrt(draws)`.

    Args:
        key: A JAX random key.
        model: Any model of several variables, or the result of fitting one. A series gives
            the measure of one long path.
        measure: A function of data, such as `spearman_rho` or `tail_dependence`.
        draws: The size of the sample.

    Returns:
        What `measure` gives for the sample, whose columns have the model's names.

    Examples:
        >>> from jaxvine import Clayton
        >>> round(float(implied(jax.random.key(0), Clayton(2.0))[0, 1]), 1)
        0.5
    """
    require_count(draws, "draws", 2)
    if not callable(measure):
        raise TypeError(f"measure must be a function, such as kendall_tau; got {measure!r}.")
    names, u = model_of(model).names, _tied(draws_of(key, model, draws), model)
    return measure(u if names is None else Table(u, names))


@placed
def mutual_information(key: Array, model: Subject, *, draws: int = 20_000) -> MonteCarloEstimate:
    """`E[log c(U)]` in nats: how far the variables are from being mutually independent.

    It does not depend on the margins. For a Gaussian copula with correlation matrix
    `R` it is `-log(det R) / 2`. For a series it is that of a row given the earlier ones, and so
    includes any dependence on them.

    Args:
        key: A JAX random key.
        model: Any model of several variables whose copula has a density, or the result of fitting
            one.
        draws: The size of the sample.

    Returns:
        The `value`, a mean over the draws, and its Monte Carlo `std_error`.

    Examples:
        >>> from jaxvine import Clayton
        >>> round(mutual_information(jax.random.key(0), Clayton(2.0)).value, 1)
        0.4
    """
    require_count(draws, "draws", 2)
    copula, given = copula_of(model), _covariates(model, draws)
    if not copula.is_copula:
        raise TypeError(
            f"A {copula.family_label} does not state its margins, so its copula has no known "
            "density."
        )
    with jax.enable_x64():
        terms = np.asarray(copula.log_prob(simulate(key, copula, draws, given), *given))
    error = math.sqrt(variance_of_sum(terms, copula.serial)) / draws
    return MonteCarloEstimate(float(terms.mean()), error)
