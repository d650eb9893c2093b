"""The average, with equal weights, of vines that were each fitted to all the data."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import numpy as np
from scipy.linalg import block_diag

from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import RowCounts
from jaxvine.fitting.likelihood import Equations
from jaxvine.fitting.mixture.estimator import MixtureEstimator
from jaxvine.fitting.result import FitResult, fit_result
from jaxvine.fitting.sandwich import RankedEquations, ranked_slots
from jaxvine.fitting.vine import VineEstimator, VineLikelihood, on_censoring, on_pairwise
from jaxvine.models.mixture.model import Mixture

_EACH = VineEstimator("sequential")


@dataclasses.dataclass(frozen=True, eq=False)
class AverageEstimator(MixtureEstimator):
    """Each component solves its own equations, tree by tree. The weights stay as they are."""

    method: str = "sequential"

    methods: ClassVar[dict[str, str]] = {
        "sequential": "each component alone, by maximum likelihood, tree by tree"
    }

    def __call__(self, model: Mixture, data: Observations, fixed: np.ndarray) -> Estimate:
        parts = zip(model.components, model.submodel_spans, strict=True)
        return _averaged([_EACH(vine, data, fixed[span]) for vine, span in parts], data)

    def is_stepwise(self, model: Mixture) -> bool:
        return True

    def kinds(self, model: Mixture) -> dict[str, str]:
        # The estimate is no maximum of the mixture's likelihood, whose Hessian so says nothing.
        return {kind: label for kind, label in super().kinds(model).items() if kind != "hessian"}

    def equations(self, estimate: Estimate, data: Observations, kind: str) -> RankedEquations:
        """The components' equations are stacked, so that the meat holds their covariances."""
        model, spans = estimate.model, estimate.model.submodel_spans
        parts = [
            VineLikelihood(vine, data, estimate.fixed[span]).equations(stepwise=True)
            for vine, span in zip(model.components, spans, strict=True)
        ]
        # The weights are held, so their equations are zeros.
        idle = (0, len(spans) - 1)
        bread = np.pad(block_diag(*(part.bread for part in parts)), idle)
        scores = np.concatenate([np.hstack(list(part.scores)) for part in parts])

        def slopes(slot: int) -> tuple[np.ndarray, np.ndarray]:
            affected, by_logit = zip(*(part.slopes(slot) for part in parts), strict=True)
            places = [own + span.start for own, span in zip(affected, spans, strict=True)]
            return np.concatenate(places), np.concatenate(by_logit)

        ranked = ranked_slots(data, range(model.dim) if kind == "ranks" else ())
        return Equations(bread, [np.pad(scores, (idle, (0, 0)))], slopes), ranked

    def row_counts(self, model: Mixture, data: Observations) -> RowCounts:
        return [count for vine in model.components for count in _EACH.row_counts(vine, data)]

    def remarks(self, model: Mixture, data: Observations) -> tuple[str, ...]:
        vines = model.components
        censoring = [own for vine in vines for own in on_censoring(vine, data.censored_columns)]
        remarks = [*on_pairwise(vines[0], data), *censoring[:1]]
        if len(vines) == 1:
            return tuple(remarks)
        remarks.append(
            "The AIC and BIC of an average count the parameters of every component, which "
            "overstates its cost. Compare it with other models by the likelihood of held-out rows."
        )
        if data.gaps is not None:
            remarks.append(
                "In the log-likelihood, each component gives an incomplete row the terms of the "
                "edges whose variables it has. For the density of the observed values, use "
                "log_prob(u, missing='marginalize')."
            )
        return tuple(remarks)


def _averaged(estimates: Sequence[Estimate], data: Observations) -> Estimate:
    model = Mixture([estimate.model for estimate in estimates])
    failures = tuple(
        f"Component {k}: {failure}" for k, own in enumerate(estimates) for failure in own.failures
    )
    fixed = np.concatenate([*(own.fixed for own in estimates), np.ones(len(estimates) - 1, bool)])
    return Estimate(model, AverageEstimator().expectation(model, data)[0], failures, fixed)


def average_result(
    estimates: Sequence[Estimate], data: Observations, notes: tuple[str, ...]
) -> FitResult:
    """The result whose model is the mixture of these vines, with equal and fixed weights.

    Each was fitted to `data`, tree by tree. Where those have gaps, a component's density is that of
    its pairwise likelihood: the product over the edges whose variables the row has.
    """
    with jax.enable_x64():
        return fit_result(AverageEstimator(), _averaged(estimates, data), data, notes)
