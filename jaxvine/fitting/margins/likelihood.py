"""A margin's likelihood and its maximum. Call everything here under `jax.enable_x64()`.

A family compiles once for all columns and tables.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxvine.core.protocol import effective_parameters, in_float64, with_flat
from jaxvine.data.column import Column, Sample
from jaxvine.fitting.ascent import ascend
from jaxvine.fitting.likelihood import Equations, Likelihood
from jaxvine.models.margins.access import formula_at, idle_of, in_units, jet, starts_of
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.numerics.jets import Jet


class MarginFit(NamedTuple):
    """A fitted margin. The log-likelihood is not finite if the fit has failed altogether."""

    margin: AbstractMargin
    loglik: float
    converged: bool
    fixed: np.ndarray

    @property
    def n_parameters(self) -> float:
        return np.sum(~self.fixed) + effective_parameters(self.margin)


class MarginLikelihood(Likelihood):
    """Exact derivatives, from the jets of the log density. Equal values of a count share one."""

    def __init__(self, model: AbstractMargin, data: Sample, fixed: np.ndarray) -> None:
        super().__init__(model, data, fixed)
        (column,) = data.columns
        self.values, self.weights = column.frequencies()[:2] if model.has_atoms else column[:2]

    def derivatives(self, flat: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        sums = jet(with_flat(self.model, flat), "_log_prob", self.values).parts @ self.weights
        total = Jet(sums[:, None], len(flat))
        return total.value[0], total.gradient[:, 0], total.hessian[..., 0]

    def equations(self, **_options: Any) -> Equations:
        rows = jet(self.model, "_log_prob", self.data.columns[0].x)
        nothing = np.zeros(0, int), np.zeros((0, self.data.count))
        return Equations(-rows.hessian @ self.data.weights, [rows.gradient], lambda _: nothing)


def is_extreme(unit: float) -> bool:
    """Whether second derivatives in parameters that have such units may overflow."""
    return not 1e-60 < abs(unit) < 1e60


def estimate(
    margin: AbstractMargin, column: Column, fixed: np.ndarray | None = None, max_steps: int = 100
) -> MarginFit:
    """Maximise the likelihood in the parameters that are not `fixed`, from the best start."""
    given = np.asarray(margin.parameters, np.float64)
    held = np.zeros(len(given), bool) if fixed is None else fixed
    if held.all():
        loglik = float(formula_at(margin, "_log_prob", column.x) @ column.weights)
        return MarginFit(margin, loglik, bool(np.isfinite(loglik)), held)
    unit = 2.0 ** round(np.log2(column.deviation()))
    if is_extreme(unit) and (scaled := in_units(margin, 1 / unit)) is not None:
        found = estimate(scaled, column._replace(x=column.x / unit), fixed, max_steps)
        loglik = found.loglik - np.log(unit) * column.weights.sum()
        return found._replace(margin=in_units(found.margin, unit) or margin, loglik=loglik)
    starts, maxima = list(map(in_float64, starts_of(margin, column))), []
    likelihood = MarginLikelihood(starts[0], Sample([column]), held)
    for start in np.unique([np.where(held, given, own.parameters) for own in starts], axis=0):
        with contextlib.suppress(FloatingPointError):
            maxima.append(ascend(likelihood, start, max_steps=max_steps))
    if not maxima:
        return MarginFit(starts[0], np.nan, False, held)
    best = max(maxima, key=lambda found: found.loglik + 1e-6 * (not found.failures))
    return MarginFit(best.model, best.loglik, not best.failures, held | idle_of(best.model, column))
