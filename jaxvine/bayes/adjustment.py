"""A likelihood with the spread of its estimate (Ribatet et al., 2012).

On ranks, or with uneven weights, the estimate has the covariance `B^-1 M B^-1` of the sandwich,
but the log-likelihood `l` has the curvature `B`, so that a posterior made from it is too narrow.
With `x` the parameters on their working scale and `m` their estimate, the adjusted log-likelihood

    k l(m + C (x - m)),    where    k C' B C = B M^-1 B,

has the same peak and the right curvature. The *magnitude* `k` does what all directions have in
common, and all of it for one parameter; the *curvature* matrix `C` does the rest. Shaby (2014) uses
such a matrix on the finished draws, which would widen the prior as well.

A parameter whose estimate is on a bound has no curvature to speak of. As in `fit`, it stays out of
the sandwich of the others, and its own `B` is the sum of its squared scores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.linalg import eigh

from jaxvine.bayes.family_choices import Option, families_among
from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.likelihood import Likelihood
from jaxvine.fitting.vine import VineEstimator
from jaxvine.model import AbstractModel
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.selection.select import with_defaults
from jaxvine.selection.task import SelectionTask
from jaxvine.structure.structure import VineStructure

_LEAST_INFLATION = 0.1
"""With few rows for each parameter, the meat is nearly singular by chance."""

Vector = Float[np.ndarray, " parameters"]
Matrix = Float[np.ndarray, "parameters parameters"]


def flat_precision(scale: WorkingScale) -> np.ndarray:
    """What to add to the likelihood's precision, so that a flat direction gets a width."""
    return np.minimum((scale.upper - scale.lower) / 2, 1.5) ** -2.0


class Adjustment(eqx.Module):
    """The terms of the module's formula.

    Attributes:
        magnitude: `k`.
        curvature: `C`.
        peak: `m`, on the working scale without units.
        units: Those of the working scale.
        bread: `B`, by which `l` continues as a parabola where `C` leads out of the search box.
        tilt: The coefficients of a linear term, which gives the slope at a bound the same
            factor as the curvature.
    """

    magnitude: Float[np.ndarray, ""]
    curvature: Matrix
    peak: Vector
    units: Vector
    bread: Matrix
    tilt: Vector
    domains: tuple[Domain, ...] = eqx.field(static=True)

    def moved(self, theta: Array) -> tuple[Array, Array]:
        """The parameters at which to take `k l`, and what to add to it."""
        scale = WorkingScale(self.domains)
        with jax.default_matmul_precision("highest"):
            distance = (scale.working(theta) - self.peak) / self.units
            step = self.curvature @ distance
            target = self.peak + self.units * step
            inside = jnp.clip(target, scale.lower, scale.upper)
            excess = (target - inside) / self.units
            fall = excess @ self.bread @ (step - excess / 2)
            return scale.natural(inside), self.tilt @ distance - self.magnitude * fall

    def derivatives(self, likelihood: Likelihood, theta: Vector) -> tuple[float, Vector, Matrix]:
        """The adjusted log-likelihood with its gradient and Hessian, from the exact plain ones."""
        scale, peak, bread = likelihood.scale, self.peak / self.units, self.bread
        distance = scale.working(theta) - peak
        step = self.curvature @ distance
        excess = peak + step - np.clip(peak + step, scale.lower, scale.upper)
        moved, is_inside = scale.natural(peak + step), excess == 0
        value, gradient, hessian = likelihood.derivatives(moved)
        hessian, gradient = scale.hessian(moved, gradient, hessian), gradient * scale.slope(moved)
        # In the step, with the parabola beyond the box.
        value = value - excess @ bread @ (step - excess / 2)
        gradient = is_inside * (gradient + bread @ (step - excess)) - bread @ step
        hessian = np.outer(is_inside, is_inside) * (hessian + bread) - bread
        # In the working values, and then in the natural ones.
        slope = scale.slope(theta)
        gradient = (self.magnitude * gradient @ self.curvature + self.tilt) / slope
        hessian = self.magnitude * self.curvature.T @ hessian @ self.curvature
        hessian -= scale.hessian(theta, gradient, np.zeros_like(hessian))
        value = self.magnitude * value + self.tilt @ distance
        return value, gradient, hessian / np.outer(slope, slope)


class _Inflation(NamedTuple):
    """By how much the sandwich exceeds the inverse of the bread, on the working scale.

    Attributes:
        bread: `B`, made positive definite.
        axes: Columns `A` with `A' B A = I` and a diagonal `A' M A`.
        factors: That diagonal, the ratio of the two variances along each axis.
        typical: The median ratio of the diagonals of `M` and `B`.
        gradient: That of the log-likelihood in the parameters on a bound, whose axes are their own.
    """

    bread: Matrix
    axes: Matrix
    factors: Vector
    typical: float
    gradient: Vector


def _inflation(estimator: Estimator, likelihood: Likelihood, kind: str) -> _Inflation:
    model, data, scale = likelihood.model, likelihood.data, likelihood.scale
    theta = np.asarray(model.parameters)
    _, gradient, hessian = likelihood.derivatives(theta)
    estimate = Estimate(model, np.nan, (), likelihood.fixed, hessian)
    slope, on_bound, flat = scale.slope(theta), scale.on_bound(theta), flat_precision(scale)
    with np.errstate(all="ignore"):
        bread, meat, _ = estimator.information(estimate, data, kind)
        bread, meat = bread * np.outer(slope, slope), meat * np.outer(slope, slope)
    if not (np.isfinite(bread).all() and np.isfinite(meat).all()):
        raise FloatingPointError(
            "The sandwich is not finite at the estimate, so the likelihood cannot be adjusted; "
            "check that fit gives standard errors for this model."
        )
    own = np.abs(np.diag(bread))
    if on_bound.any():
        blocks = likelihood.equations(hessian=hessian, with_slopes=False).scores
        scores = np.hstack([np.asarray(part)[on_bound] for part in blocks]) * slope[on_bound, None]
        own[on_bound] = scores**2 @ data.weights
    ratios = np.diag(meat)[own > 0] / own[own > 0]
    typical = max(float(np.median(ratios)), _LEAST_INFLATION) if ratios.size else 1.0
    # A direction in which the likelihood is flat gets the typical ratio, and not one of two errors.
    meat = meat + np.diag(typical * flat)
    free, definite = np.ix_(~on_bound, ~on_bound), np.diag(own + flat)
    axes, factors = np.diag((own + flat) ** -0.5), np.maximum(np.diag(meat) / (own + flat), 1)
    if not on_bound.all():
        sizes, turn = np.linalg.eigh(bread[free])
        definite[free] = turn * np.abs(sizes) @ turn.T + np.diag(flat[~on_bound])
        factors[~on_bound], axes[free] = eigh(meat[free], definite[free])
    factors = np.maximum(factors, _LEAST_INFLATION)
    return _Inflation(definite, axes, factors, typical, on_bound * gradient * slope)


def effective_share(weights: Float[np.ndarray, " rows"]) -> float:
    """Kish's effective number of rows over their number, for weights of mean 1."""
    return float(weights.sum() / (weights @ weights))


def kind_of_adjustment(
    estimator: Estimator, model: AbstractModel, data: Observations
) -> str | None:
    """The kind of sandwich that `fit` would report, or `None` where it trusts the Hessian."""
    kind = estimator.default_kind(model, data)
    return None if kind == "hessian" else kind


def adjustment_of(estimator: Estimator, likelihood: Likelihood, kind: str) -> Adjustment:
    """The adjustment of a likelihood whose model is the estimate."""
    bread, axes, factors, typical, gradient = _inflation(estimator, likelihood, kind)
    shrinkage, scale = np.sqrt(typical / factors), likelihood.scale
    units = scale.units * np.ones(len(factors))
    return Adjustment(
        magnitude=np.array(1 / typical),
        curvature=axes * shrinkage @ axes.T @ bread,
        peak=scale.working(np.asarray(likelihood.model.parameters)) * units,
        units=units,
        bread=bread,
        tilt=(1 / factors - shrinkage / typical) * gradient,
        domains=likelihood.model.flat_domains,
    )


class Magnitudes(NamedTuple):
    """Factors for the log-likelihoods of rival vines, between which no matrix `C` can translate.

    Attributes:
        kind: That of the sandwich behind them, or `None` if all are 1.
        independence: The `effective_share` of the rows. It is the factor of an edge near
            independence, where ranks cost nothing, and no other exceeds it.
        vine: `p / trace(B^-1 M)` for `p` parameters, which gives a likelihood ratio its usual mean.
        edges: For each edge, the ratio of its parameters' variances by `B^-1` and by the sandwich.
    """

    kind: str | None
    independence: float
    vine: float
    edges: Float[np.ndarray, " edges"]


def magnitudes_of(
    data: Observations,
    structure: VineStructure,
    options: Sequence[Option],
    rotations: bool,
    adjust: bool,
) -> Magnitudes:
    """The factors at the vine on this structure that has the best dependent option on each edge."""
    estimator, count = VineEstimator(), len(structure.edges)
    kind = kind_of_adjustment(estimator, VineCopula(structure, []), data) if adjust else None
    if kind is None or not count:
        return Magnitudes(None, 1.0, 1.0, np.ones(count))
    given = {"families": families_among(options)[1:], "rotations": rotations, "criterion": "bic"}
    task = SelectionTask.of(data, **with_defaults({**given, "structure": structure}, "select"))
    vine = task.greedy(data, task.fresh_rules()).model
    nothing_fixed = np.zeros(len(vine.parameters), bool)
    vine = estimator(vine, data, nothing_fixed).model
    likelihood = estimator.likelihood(vine, data, nothing_fixed)
    _, axes, factors, *_ = _inflation(estimator, likelihood, kind)
    ratios, share = axes**2 @ factors / np.sum(axes**2, 1), effective_share(data.weights)
    by_edge = np.split(ratios, vine.layout.offsets[1:count])
    edges = np.array([min(share, 1 / own.mean()) for own in by_edge])
    return Magnitudes(kind, share, min(share, 1 / float(factors.mean())), edges)
