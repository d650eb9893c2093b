"""A margin's formulas and their derivatives on the host, and its maximum likelihood estimate.

A family compiles once for all columns and tables. Call everything here under `jax.enable_x64()`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvine.kernels.calls import batch
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.column import Column
from jaxvine.margins.derived import AbstractDerived
from jaxvine.margins.evaluation import kernel_of, padded_series
from jaxvine.margins.scales import UnitScale
from jaxvine.numerics.jets import Jet
from jaxvine.numerics.newton import Derivatives, maximize
from jaxvine.numerics.runs import runs

_RUN = 2048


class MarginFit(NamedTuple):
    """A fitted margin. The log-likelihood is not finite if the fit has failed altogether."""

    margin: AbstractMargin
    loglik: float
    converged: bool
    fixed: np.ndarray

    @property
    def n_parameters(self) -> float:
        return np.sum(~self.fixed) + self.margin._effective_parameters()


@jax.jit(static_argnums=1)
def _jet_kernel(margin: AbstractMargin, formula: str, x: Array) -> tuple[Array, Array, Array]:
    def value(flat: Array) -> tuple[Array, Array]:
        result = getattr(margin._with_flat(flat), formula)(x)
        return result, result

    def gradient(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes, result = jax.jacfwd(value, has_aux=True)(flat)
        return slopes, (result, slopes)

    curvature, (result, slopes) = jax.jacfwd(gradient, has_aux=True)(margin.parameters)
    return result, slopes.T, curvature.T


class _Moving:
    """Stands in for the base of a derived margin, and gives jets in the place of values."""

    def __init__(self, margin: AbstractMargin) -> None:
        self.margin = margin

    def __getattr__(self, name: str) -> Any:
        return getattr(self.margin, name)

    def _at(self, formula: str, x: np.ndarray) -> Jet:
        return jet(self.margin, formula, x)


def jet(margin: AbstractMargin, formula: str, x: np.ndarray) -> Jet:
    """One of the margin's formulas for each row, with derivatives in the margin's parameters."""
    if not margin.domains:
        return Jet.constant(margin._at(formula, x), 0)
    if isinstance(margin, AbstractDerived):
        with np.errstate(all="ignore"):
            return getattr(margin._replace(base=_Moving(margin.base)), formula)(x)
    if (kernel := kernel_of(margin, formula)) is not None:
        size, theta = kernel.uniform, np.asarray(margin.parameters, np.float64)
        second = kernel.derivatives(2, range(1, 1 + size), optimised=False)
        return Jet(batch(second, x[None], np.zeros((1, 1), int), theta[None])[0], size)
    parts = [padded_series(x)] if margin._serial else runs(x, _RUN)
    outputs = [_jet_kernel(margin, formula, part) for part in parts]
    return Jet.assembled(
        *(np.concatenate(pieces, -1)[..., : len(x)] for pieces in zip(*outputs, strict=True))
    )


def is_extreme(unit: float) -> bool:
    """Whether second derivatives in parameters that have such units may overflow."""
    return not 1e-60 < abs(unit) < 1e60


def unit_scale(margins: Sequence[AbstractMargin], further_domains: Sequence[Any] = ()) -> UnitScale:
    """The optimiser's coordinates for the margins' parameters, followed by any others."""
    domains = [margin.domains[name] for margin in margins for name, _ in margin._slots]
    units = [margin._units().get(name, 1.0) for margin in margins for name, _ in margin._slots]
    return UnitScale([*domains, *further_domains], units + [1.0] * len(further_domains))


def estimate(
    margin: AbstractMargin, column: Column, fixed: np.ndarray | None = None, max_steps: int = 100
) -> MarginFit:
    """Maximise the likelihood in the parameters that are not `fixed`, from the best start."""
    given = np.asarray(margin.parameters, np.float64)
    held = np.zeros(len(given), bool) if fixed is None else fixed
    if held.all():
        loglik = float(margin._at("_log_prob", column.x) @ column.weights)
        return MarginFit(margin, loglik, bool(np.isfinite(loglik)), held)
    unit = 2.0 ** round(np.log2(column.deviation()))
    if is_extreme(unit) and (scaled := margin._in_units(1 / unit)) is not None:
        found = estimate(scaled, column._replace(x=column.x / unit), fixed, max_steps)
        loglik = found.loglik - np.log(unit) * column.weights.sum()
        return found._replace(margin=found.margin._in_units(unit) or margin, loglik=loglik)
    values, weights = column.frequencies()[:2] if margin._has_atoms else column[:2]
    starts = [jax.tree.map(lambda x: np.asarray(x, np.float64), m) for m in margin._starts(column)]
    template, scale = starts[0], unit_scale(starts[:1])
    x = np.unique([scale.working(np.where(held, given, m.parameters)) for m in starts], axis=0)

    def model(point: np.ndarray) -> AbstractMargin:
        return template._with_flat(np.where(held, given, scale.natural(point)))

    def derivatives(_rows: np.ndarray, points: np.ndarray) -> Derivatives:
        parts = [jet(model(point), "_log_prob", values).parts @ weights for point in points]
        sums = Jet(np.transpose(parts), len(given))
        value, gradient, hessian = sums.value, sums.gradient.T, sums.hessian.T
        natural = scale.natural(points)
        return value, gradient * scale.slope(natural), scale.hessian(natural, gradient, hessian)

    with np.errstate(all="ignore"):
        bounds = np.where(held, x, scale.lower), np.where(held, x, scale.upper)
        optimum = maximize(derivatives, x, *bounds, max_steps=max_steps, tolerance=1e-10)
    best = np.nan_to_num(optimum.value + 1e-6 * optimum.converged, nan=-np.inf).argmax()
    loglik, converged = float(optimum.value[best]), bool(optimum.converged[best])
    fitted = model(optimum.x[best])
    idle = fitted._idle_parameters(column)
    return MarginFit(fitted, loglik, converged, held | [name in idle for name, _ in fitted._slots])
