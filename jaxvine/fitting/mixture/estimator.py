"""Maximum likelihood for a mixture of copulas, with new starts where the given one fails."""

import contextlib
import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.data.validation import observe
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.autodiff import AutodiffLikelihood
from jaxvine.fitting.estimator import Estimator, FitInput, as_fitted_to, estimator_for
from jaxvine.fitting.likelihood import Likelihood
from jaxvine.fitting.mixture.degeneracy import degeneracies
from jaxvine.fitting.mixture.likelihood import MixtureLikelihood, component_log_densities
from jaxvine.fitting.mixture.starts import first_memberships, matched
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.mixture.weights import bayes_rule, to_shares

_RESTARTS = 4
LEAST_MEMBERSHIP = 1e-12
"""Every row counts a little in each component, so that all see the same levels and supports."""


def component_weights(memberships: np.ndarray, data: Observations) -> np.ndarray:
    """The weight of each row in each component, `(components, rows)`, for the M step of EM."""
    return np.maximum(memberships, LEAST_MEMBERSHIP).T * data.weights


@dataclasses.dataclass(frozen=True, eq=False)
class MixtureEstimator(Estimator[Mixture]):
    """Newton's method from the model's parameters. A degenerate maximum counts as a failure."""

    def observe(self, model: Mixture, given: FitInput) -> Observations:
        if not has_sparse_components(model):
            return super().observe(model, given)
        data, weights, missing, censored, argument = given
        read = partial(observe, dim=model.dim, names=model.names)
        return read(data, argument, weights=weights, missing=missing, censored=censored)

    def with_steps(self, model: Mixture, data: Observations) -> Mixture:
        return model.with_fields(components=tuple(as_fitted_to(x, data) for x in model.components))

    def likelihood(self, model: Mixture, data: Observations, fixed: np.ndarray) -> Likelihood:
        family = MixtureLikelihood if has_sparse_components(model) else AutodiffLikelihood
        return family(model, data, fixed)

    def expectation(self, model: Mixture, data: Observations) -> tuple[float, np.ndarray]:
        """The log-likelihood and the memberships, `(rows, components)`."""
        with np.errstate(all="ignore"):
            logs, memberships = bayes_rule(model.shares, component_log_densities(model, data))
        return float(logs @ data.weights), memberships

    def local(self, model: Mixture, data: Observations, fixed: np.ndarray) -> Estimate:
        """The maximum that the model's own parameters lead to."""
        found = self.ascend(self.likelihood(model, data, fixed), np.asarray(model.parameters))
        with np.errstate(all="ignore"):
            flaws = degeneracies(
                found.model, fixed, component_log_densities(found.model, data), data.weights
            )
        return found._replace(failures=flaws + found.failures)

    def __call__(self, model: Mixture, data: Observations, fixed: np.ndarray) -> Estimate:
        fixed, found = fixed | model.unused_parameters(), []
        with contextlib.suppress(FloatingPointError):
            found.append(self.local(model, data, fixed))
        if (not found or found[0].failures) and self.max_steps and not fixed.all():
            for start in self._restarts(model, data, fixed):
                with contextlib.suppress(FloatingPointError):
                    found.append(self.local(start, data, fixed))
        if not found:
            raise FloatingPointError(
                "The likelihood is not finite at the start; is some row outside the support of "
                "every component?"
            )
        sound = [own for own in found if not own.failures]
        return max(sound, key=lambda own: own.loglik) if sound else found[0]

    def _restarts(self, model: Mixture, data: Observations, fixed: np.ndarray) -> Iterator[Mixture]:
        """The components fitted to clusters, each to the one that is most like it."""
        given, spans = np.asarray(model.parameters), model.submodel_spans
        own = np.nan_to_num(self.expectation(model, data)[1])
        for guess in first_memberships(np.random.default_rng(0), data, len(spans), _RESTARTS):
            weights = component_weights(matched(guess, own), data)
            flat = given.copy()
            flat[spans[-1].stop :] = to_shares(weights.sum(1) / weights.sum(), len(spans))
            for component, span, rows in zip(model.full_components, spans, weights, strict=True):
                with contextlib.suppress(ValueError, FloatingPointError):
                    part = data.with_weights(rows / rows.mean())
                    fit = estimator_for(component, None)(component, part, fixed[span])
                    flat[span] = fit.model.parameters
            yield model.with_flat(np.where(fixed, given, flat))

    def remarks(self, model: Mixture, data: Observations) -> tuple[str, ...]:
        weights = ", ".join(f"{weight:.4f}" for weight in model.weights)
        return (f"The weights of the components are {weights}.",)


def has_sparse_components(model: Mixture) -> bool:
    """Whether all are vines, or have a vine for their copula."""
    return all(estimator_for(own).is_sparse(own) for own in model.full_components)
