"""Maximum likelihood for a mixture on the scale of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvine.data.arrays import as_columns
from jaxvine.data.column import Column
from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import FitInput
from jaxvine.fitting.joint.reading import read_raw
from jaxvine.fitting.mixture.estimator import (
    LEAST_MEMBERSHIP,
    MixtureEstimator,
    component_weights,
    has_sparse_components,
)
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.ordinal import Ordinal
from jaxvine.models.mixture.model import Mixture

_SETTLED = 1e-4
"""EM for the shares of levels ends when the log-likelihood changes by less."""


class TableMixtureEstimator(MixtureEstimator):
    """Estimates a mixture of joint distributions, of margins, or of users' models of raw data."""

    def observe(self, model: Mixture, given: FitInput) -> Observations:
        if not has_sparse_components(model):
            return super().observe(model, given)
        if model.dim == 1 and not isinstance(given.data, Mapping):
            given = given._replace(data=as_columns(given.data))
        if model.dim == 1 and not (given.censored is None or isinstance(given.censored, Mapping)):
            given = given._replace(censored={0: given.censored})
        return read_raw(given, model.full_components[0]).data

    def local(self, model: Mixture, data: Observations, fixed: np.ndarray) -> Estimate:
        """The shares of levels are no parameters, so EM steps for them take turns with Newton's."""
        found = super().local(model, data, fixed)
        if not any(margin.is_frequency_table for margin in _margins(model)):
            return found
        for _ in range(self.max_steps):
            if found.failures:
                return found
            previous, found = found, super().local(self._recounted(found.model, data), data, fixed)
            if abs(found.loglik - previous.loglik) < _SETTLED:
                return found
        failure = f"The shares of the levels did not settle (max_steps={self.max_steps})."
        return found._replace(failures=(*found.failures, failure))

    def _recounted(self, model: Mixture, data: Observations) -> Mixture:
        """The model in which each `Ordinal` has the frequencies among its component's rows."""
        weights = component_weights(self.expectation(model, data)[1], data)

        def recounted(margin: Any, column: Column) -> AbstractMargin:
            if not margin.is_frequency_table:
                return margin
            column = column.redistributed()
            counts = column.weights @ (column.x[:, None] == np.asarray(margin.levels))
            counts = np.maximum(counts, LEAST_MEMBERSHIP)
            return Ordinal(margin.levels, counts / counts.sum())

        components = []
        for component, own in zip(model.components, weights, strict=True):
            columns = data.with_weights(own / own.mean()).columns
            margins = tuple(map(recounted, component.margin_parts, columns))
            is_joint = bool(component.event_shape)
            components.append(component.with_fields(margins=margins) if is_joint else margins[0])
        return model.with_fields(components=tuple(components))

    def remarks(self, model: Mixture, data: Observations) -> tuple[str, ...]:
        own = (
            "Only the bootstrap allows for the estimated shares of levels."
            if margin.is_frequency_table
            else "Nonparametric margins are held while the likelihood is maximised."
            for margin in _margins(model)
            if margin.is_tabulated
        )
        return *super().remarks(model, data), *dict.fromkeys(own)


def _margins(model: Mixture) -> list[AbstractMargin]:
    return [margin for own in model.full_components for margin in own.margin_parts]
