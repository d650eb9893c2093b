"""The likelihood of a mixture to second order, from the sparse derivatives of its components.

With memberships `r_k`, and `g_k` and `H_k` the derivatives of `log(w_k f_k)`, a row's score is
`g = sum_k r_k g_k`, and its Hessian is `sum_k r_k (H_k + g_k g_k') - g g'`, by Louis's identity.
Call everything here under `jax.enable_x64()`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.engine.chain_rule import add_hessian
from jaxvine.engine.curvature import score_rows, score_slopes
from jaxvine.engine.expansion import Expansion
from jaxvine.fitting.estimator import estimator_for
from jaxvine.fitting.likelihood import Equations, Likelihood, SparseLikelihood, input_slopes
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.mixture.weights import bayes_rule

_NEGLIGIBLE = 1e-30
"""A component is not expanded in rows with a smaller membership, where it may have no density."""


class _Part(NamedTuple):
    """A component: the places of its parameters and of the shares, its `r_k`, and `g_k` there."""

    places: np.ndarray
    memberships: np.ndarray
    scores: np.ndarray
    blocks: Sequence[tuple[np.ndarray, Expansion]]


class MixtureLikelihood(Likelihood[Mixture]):
    """The likelihood of a mixture whose components each have a `SparseLikelihood`."""

    def __init__(self, model: Mixture, data: Observations, fixed: np.ndarray) -> None:
        super().__init__(model, data, fixed)
        self.spans = model.submodel_spans
        self.shares = np.arange(self.spans[-1].stop, len(fixed))

    def _expanded(self, flat: np.ndarray) -> tuple[float, np.ndarray, list[_Part]]:
        """The log-likelihood, the scores `g` as `(parameters, rows)`, and the components."""
        mixture, shares, parts = self.model.with_flat(flat), flat[self.shares], []
        logs, memberships = bayes_rule(shares, component_log_densities(mixture, self.data))
        for k, (model, span) in enumerate(zip(mixture.full_components, self.spans, strict=True)):
            rows, size = np.flatnonzero(memberships[:, k] > _NEGLIGIBLE), span.stop - span.start
            scores, blocks = np.zeros((size + len(shares), len(logs))), []
            scores[size:] = _share_slopes(shares, k)[:, None]
            if len(rows):
                own = self.data if len(rows) == len(logs) else self.data.take(rows)
                likelihood = estimator_for(model).likelihood(model, own, self.fixed[span])
                assert isinstance(likelihood, SparseLikelihood)
                blocks = [(rows[block], e) for block, e in likelihood.expansions(model, False)]
            for block, expansion in blocks:
                scores[:size, block] = score_rows(expansion, size)
            parts.append(_Part(np.r_[span, self.shares], memberships[:, k], scores, blocks))
        total = np.zeros((len(flat), len(logs)))
        for part in parts:
            total[part.places] += part.memberships * part.scores
        return float(logs @ self.data.weights), total, parts

    def _hessian(self, scores: np.ndarray, parts: Sequence[_Part]) -> np.ndarray:
        matrix = -(scores * self.data.weights) @ scores.T
        for part in parts:
            size = len(part.places) - len(self.shares)
            weights = part.memberships * self.data.weights
            own = np.zeros((len(part.places),) * 2)
            for block, expansion in part.blocks:
                add_hessian(own[:size, :size], expansion, weights[block])
            # The second derivative of log s, and of log(1 - s), is minus the square of the first.
            own[size:, size:] = -np.diag(part.scores[size:, 0] ** 2) * weights.sum()
            own += (part.scores * weights) @ part.scores.T
            matrix[np.ix_(part.places, part.places)] += own
        return (matrix + matrix.T) / 2

    def derivatives(self, flat: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, scores, parts = self._expanded(flat)
        return value, scores @ self.data.weights, self._hessian(scores, parts)

    def equations(
        self, *, stepwise: bool = False, hessian: np.ndarray | None = None, with_slopes: bool = True
    ) -> Equations:
        _, scores, parts = self._expanded(np.asarray(self.model.parameters))

        def slopes(slot: int) -> tuple[np.ndarray, np.ndarray]:
            """An input moves each `g_k`, and the memberships through each `log f_k`."""
            found, mean = np.zeros(scores.shape), np.zeros(scores.shape[1])
            for places, own, own_scores, blocks in parts:
                for block, expansion in blocks:
                    affected, by_logit = score_slopes(expansion, slot)
                    found[np.ix_(places[affected], block)] += own[block] * by_logit
                    moved = own[block] * input_slopes(expansion, [slot])[slot]
                    found[np.ix_(places, block)] += moved * own_scores[:, block]
                    mean[block] += moved
            return np.arange(len(scores)), (found - mean * scores) * self.data.weights

        hessian = self._hessian(scores, parts) if hessian is None else hessian
        return Equations(-hessian, [scores], slopes)


def _share_slopes(shares: np.ndarray, component: int) -> np.ndarray:
    """The gradient of `log w_k`; 0 in a share that leaves the component no weight."""
    places = np.arange(len(shares))
    factors = np.where(places == component, shares, shares - 1)
    counts = (places <= component) & (factors != 0)
    return np.divide(1, factors, np.zeros(len(shares)), where=counts)


def component_log_densities(model: Mixture, data: Observations) -> list[np.ndarray]:
    """Each component's log density in every row."""
    return [estimator_for(own).log_densities(own, data) for own in model.full_components]
