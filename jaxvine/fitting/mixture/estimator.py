"""Maximum likelihood for a mixture of copulas, with new starts where the given one fails."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.autodiff import AutodiffLikelihood
from jaxvine.fitting.estimator import Estimator, FitInput, as_fitted_to, estimator_for
from jaxvine.fitting.likelihood import Likelihood
from jaxvine.fitting.mixture.likelihood import MixtureLikelihood, component_log_densities
from jaxvine.fitting.mixture.starts import first_memberships, matched
from jaxvine.model import AbstractModel
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.mixture.weights import bayes_rule, to_shares
from jaxvine.models.vine.copulas import as_vine

_RESTARTS = 4
_SAME = 0.1
"""Two components are one if the root of `sum_rows (log f_j - log f_k)^2` is less."""
LEAST_MEMBERSHIP = 1e-12
"""Every row counts a little in each component, so that all see the same levels and supports."""


def component_weights(memberships: np.ndarray, data: Observations) -> np.ndarray:
    """The weight of each row in each component, `(components, rows)`, for the M step of EM."""
    return np.maximum(memberships, LEAST_MEMBERSHIP).T * data.weights


class MixtureEstimator(Estimator[Mixture]):
    """Estimates a mixture by Newton's method. A degenerate maximum counts as a failure."""

    def observe(self, model: Mixture, given: FitInput) -> Observations:
        if not has_sparse_components(model):
            return super().observe(model, given)
        return self.observe_copula(model, given, None)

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
            flaws = _degeneracies(found.model, data, fixed)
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


def _degeneracies(model: Mixture, data: Observations, fixed: np.ndarray) -> tuple[str, ...]:
    """A sentence for each flaw that keeps a maximum from being an estimate.

    The likelihood grows without limit as a component closes in on a few rows, and is flat where one
    is empty or two are the same.
    """
    spans, found = model.submodel_spans, []
    if len(spans) == 1:
        return ()
    log_densities, weights = component_log_densities(model, data), data.weights
    sizes = [int(np.sum(~fixed[span])) for span in spans]
    has_free_weights = not fixed[spans[-1].stop :].all()
    counts = weights @ bayes_rule(model.shares, log_densities)[1]
    for k, (component, span) in enumerate(zip(model.full_components, spans, strict=True)):
        if sizes[k] and counts[k] < sizes[k] + 1:
            found.append(
                f"Component {k} is left with {counts[k]:.1f} rows for {sizes[k]} parameter(s)."
            )
        elif not fixed[span].all() and _has_collapsed(component):
            found.append(f"Component {k} has collapsed onto a line, with perfect dependence.")
    for j, k in itertools.combinations(range(len(spans)), 2):
        is_equal = log_densities[j] == log_densities[k]  # also where both are infinite
        log_ratios = np.where(is_equal, 0, log_densities[j] - log_densities[k])
        if (has_free_weights or sizes[j] + sizes[k]) and weights @ log_ratios**2 < _SAME**2:
            found.append(f"Components {j} and {k} are the same.")
    return tuple(f"{sentence} Use fewer components, or another start." for sentence in found)


def _has_collapsed(model: AbstractModel) -> bool:
    """Whether only the end of a search interval keeps a pair from a tau of 1 or -1."""
    return any(
        abs(getattr(pair, name)) >= max(map(abs, domain.search)) and abs(pair.tau()) > 0.9
        for vine in model.vine_parts()
        for pair in itertools.chain(*as_vine(vine).pairs)
        for name, domain in pair.domains.items()
        if name != "df"
    )
