"""Maximum likelihood for a mixture on the scale of the data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvine.core.protocol import in_float64, named
from jaxvine.data.arrays import as_columns
from jaxvine.data.column import Sample
from jaxvine.data.gaps import Gaps
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator
from jaxvine.fitting.joint.columns import read_sample
from jaxvine.fitting.joint.estimator import JointEstimator, checked_ranks
from jaxvine.fitting.joint.likelihood import JointLikelihood, log_densities
from jaxvine.fitting.likelihood import Likelihood
from jaxvine.fitting.mixture.estimator import MixtureEstimator
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.margins.access import is_tabulated
from jaxvine.models.mixture.model import Mixture, full_components
from jaxvine.models.vine.model import VineCopula


@dataclasses.dataclass(frozen=True, eq=False)
class TableMixtureEstimator(MixtureEstimator):
    """Its components are joint distributions, margins, or users' models of raw data."""

    def read(
        self,
        model: Any,
        data: Any,
        weights: Any,
        missing: Gaps,
        censored: Any = None,
        argument: str = "data",
    ) -> tuple[Any, Any]:
        components = full_components(model)
        if not all(map(self.is_sparse, components)):
            return super().read(model, data, weights, missing, censored, argument)
        if model.dim == 1 and not isinstance(data, Mapping):
            data = as_columns(data)
        if model.dim == 1 and not (censored is None or isinstance(censored, Mapping)):
            censored = {0: censored}
        sample = read_sample(data, argument, components[0], weights, missing, censored)[0]
        if model.dim > 1:
            checked_ranks(components[0].margins, sample, argument)
        return named(in_float64(model), sample.names), sample

    def is_sparse(self, component: Any) -> bool:
        return isinstance(component, JointDistribution) and isinstance(component.copula, VineCopula)

    def component_likelihood(self, component: Any, data: Sample, fixed: np.ndarray) -> Likelihood:
        return JointLikelihood(component, data, fixed)

    def component_terms(self, component: Any, data: Sample) -> np.ndarray:
        if isinstance(component, JointDistribution):
            return log_densities(component, data)
        return super().component_terms(component, data)

    def component_fit(self, component: Any, data: Any, weights: np.ndarray, fixed: Any) -> Estimate:
        is_joint = isinstance(component, JointDistribution)
        estimator = JointEstimator("ifm") if is_joint else Estimator()
        return estimator(component, reweighted(data, weights), fixed)

    def remarks(self, model: Mixture, data: Sample) -> tuple[str, ...]:
        margins = (m for own in full_components(model) for m in getattr(own, "margins", ()))
        held = "Nonparametric margins are taken as known, in the estimates and their errors."
        return super().remarks(model, data) + (held,) * any(map(is_tabulated, margins))


def reweighted(sample: Sample, weights: np.ndarray) -> Sample:
    """The same rows with other weights, which must have mean 1."""
    return dataclasses.replace(
        sample, columns=[c._replace(weights=weights) for c in sample.columns]
    )
