"""Maximum likelihood from one compiled gradient.

Second derivatives are central differences of that exact gradient. They are good to about
seven digits, and compiling exact ones through a recursion would take longer than the fit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, minimize

from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Maximum
from jaxvine.ml.base import AbstractVineModel
from jaxvine.numerics.newton import Derivatives, maximize
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.reporting import show_step

_STEP = 1e-5
_SAME_CURVATURE = 1e-3
"""Within this distance on the working scale, a Hessian is used again."""


class Evaluation(NamedTuple):
    """Each row's log density, and the log-likelihood's gradients in parameters and logits."""

    rows: np.ndarray
    gradient: np.ndarray
    by_logit: np.ndarray


@jax.jit
def _evaluate(model: AbstractVineModel, flat: Any, logits: Any, weights: Any, given: Any) -> Any:
    def loglik(flat: jax.Array, logits: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = model._with_flat(flat)._log_prob(logits, *given)
        return jnp.sum(weights * rows), rows

    gradients, rows = jax.grad(loglik, (0, 1), has_aux=True)(flat, logits)
    return rows, *gradients


class Likelihood:
    """A model's log-likelihood on one data set, as a function of the flat parameters."""

    def __init__(
        self, model: AbstractVineModel, data: Observations, covariates: tuple[np.ndarray, ...]
    ) -> None:
        # Names would give each table a compiled program of its own.
        self.model, self.data, self.covariates = model._named(None), data, covariates
        self.scale = WorkingScale([domain for _, domain in model._labels()])
        self.units = model._units(*covariates)

    def __call__(self, flat: np.ndarray) -> Evaluation:
        arguments = flat, self.data.logits.T, self.data.weights, self.covariates
        with jax.enable_x64():
            return Evaluation(*map(np.asarray, _evaluate(self.model, *arguments)))

    def differences(self, flat: np.ndarray, which: np.ndarray) -> Iterator[Evaluation]:
        """The derivative of an `Evaluation` in each of the parameters that `which` marks."""
        x = self.scale.working(flat)
        above, below = (self.scale.natural(x + sign * _STEP * self.units) for sign in (1, -1))
        for k in np.flatnonzero(which):
            here = np.arange(len(flat)) == k
            ends = zip(*(self(np.where(here, end, flat)) for end in (above, below)), strict=True)
            yield Evaluation(*((high - low) / (above[k] - below[k]) for high, low in ends))

    def maximum(self, start: np.ndarray, fixed: np.ndarray, max_steps: int, bar: Any) -> Maximum:
        """The best of the climbs from `start` and from the model's `_restarts`."""
        best = self._climb(start, fixed, max_steps, bar)
        for other in self.model._restarts(best.parameters):
            found = self._climb(np.where(fixed, start, other), fixed, max_steps, bar)
            if not found.failures and found.loglik > best.loglik + 1e-6:
                best = found
        return best

    def _climb(self, start: np.ndarray, fixed: np.ndarray, max_steps: int, bar: Any) -> Maximum:
        """Quasi-Newton steps from `start`; only Newton's method can then declare convergence."""
        search = _Search(self, start, fixed, bar)
        x, bounds = search.start, (search.lower, search.upper)
        value, gradient = search.value_and_gradient(x)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise FloatingPointError("The likelihood or its gradient is not finite at the start.")
        if fixed.all():
            return Maximum(start, value, ())
        with np.errstate(all="ignore"):
            options = {"maxiter": 5 * max_steps, "maxcor": 40, "ftol": 1e-14, "gtol": 1e-9}
            x = minimize(
                search.cost, x, jac=True, method="L-BFGS-B", bounds=Bounds(*bounds), options=options
            ).x
            found = maximize(search.newton, x[None], *bounds, max_steps=max_steps, tolerance=1e-8)
            x = found.x[0]
            failures: tuple[str, ...] = ()
            if not found.converged[0]:
                failures = (f"Maximum likelihood did not converge (max_steps={max_steps}).",)
            elif search.is_saddle(x):
                failures = ("Maximum likelihood ended on a saddle; start from other parameters.",)
        return Maximum(search.parameters(x), search.value_and_gradient(x)[0], failures)


class _Search:
    """The likelihood in the free parameters, on the working scale and in their `units`."""

    def __init__(
        self, likelihood: Likelihood, flat: np.ndarray, fixed: np.ndarray, bar: Any
    ) -> None:
        self.likelihood, self.flat, self.free, self.bar = likelihood, flat, ~fixed, bar
        self.scale, self.units = likelihood.scale, likelihood.units[~fixed]
        self.start, self.lower, self.upper = (
            working[~fixed] / self.units
            for working in (self.scale.working(flat), self.scale.lower, self.scale.upper)
        )
        self.last: tuple[np.ndarray, np.ndarray] | None = None

    def parameters(self, x: np.ndarray) -> np.ndarray:
        working = self.scale.working(self.flat)
        working[self.free] = x * self.units
        return np.where(self.free, self.scale.natural(working), self.flat)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        flat = self.parameters(x)
        rows, gradient, _ = self.likelihood(flat)
        value = float(self.likelihood.data.weights @ rows)
        show_step(self.bar, value)
        return value, gradient[self.free] * self.scale.slope(flat)[self.free] * self.units

    def cost(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.value_and_gradient(x)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e6, np.zeros_like(x)  # the line search retreats from this, but not from NaN
        rows = len(self.likelihood.data.weights)
        return -value / rows, -gradient / rows

    def hessian(self, x: np.ndarray) -> np.ndarray:
        if self.last is None or np.abs(x - self.last[0]).max() > _SAME_CURVATURE:
            flat, natural = self.parameters(x), np.zeros((len(self.free),) * 2)
            natural[self.free] = [d.gradient for d in self.likelihood.differences(flat, self.free)]
            working = self.scale.hessian(flat, self.likelihood(flat).gradient, natural)
            part = working[np.ix_(self.free, self.free)] * np.outer(self.units, self.units)
            self.last = x.copy(), (part + part.T) / 2
        return self.last[1]

    def newton(self, _rows: np.ndarray, points: np.ndarray) -> Derivatives:
        value, gradient = self.value_and_gradient(points[0])
        return np.array([value]), gradient[None], self.hessian(points[0])[None]

    def is_saddle(self, x: np.ndarray) -> bool:
        inside = (x > self.lower) & (x < self.upper)
        curvatures = np.linalg.eigvalsh(self.hessian(x)[np.ix_(inside, inside)])
        return bool(curvatures.max(initial=0) > 1e-3 + 1e-6 * np.abs(curvatures).max(initial=0))
