"""Stochastic EM for margins and a copula."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxvine.core.covariates import own_covariates
from jaxvine.core.protocol import spans_of, with_fields
from jaxvine.data.column import Sample
from jaxvine.fitting.imputation.stochastic_em import StochasticEM, stacking
from jaxvine.fitting.joint.estimator import JointEstimator, gap_pattern
from jaxvine.fitting.joint.likelihood import copula_data
from jaxvine.fitting.margins.choice import fit_family
from jaxvine.fitting.sequential import starved_parameters
from jaxvine.models.joint import imputation
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.margins.access import is_tabulated
from jaxvine.models.vine.model import VineCopula


@dataclasses.dataclass(frozen=True, eq=False)
class JointEM(StochasticEM):
    """Its draws are on the scale of the data."""

    def start(self, model: JointDistribution, data: Sample, fixed: np.ndarray) -> JointDistribution:
        pairwise, copula = JointEstimator("ranks", self.max_steps), model.copula
        margins = tuple(fit.margin for fit in pairwise.of_margins(model, data, fixed))
        if isinstance(copula, VineCopula):
            held = fixed[spans_of(model)[-1]] | starved_parameters(copula, gap_pattern(data))
            copula = pairwise.given_margins(margins, data, copula, held).model
        return with_fields(model, margins=margins, copula=copula)

    def drawn(
        self, model: Any, data: Any, latest: Any, generator: np.random.Generator, draws: int
    ) -> np.ndarray:
        own = data.take(data.gaps.any(1))
        given = own_covariates(model, own.covariate_names, own.covariates)
        model = model.at(*given) if given else model
        return imputation.completed(model, own.x, generator, draws, own.sides)

    def improved(self, model: Any, data: Any, completed: Any, fixed: np.ndarray) -> Any:
        if self.method == "mle":
            return super().improved(model, data, completed, fixed)
        (*spans, last), margins = spans_of(model), list(model.margins)
        for j in np.flatnonzero(data.gaps.any(0)).tolist():  # the others stay as they are
            column = completed.for_margin(j)
            margins[j] = fit_family(margins[j], column, self.max_steps, fixed[spans[j]]).margin
        copula = self.inner.given_margins(margins, completed, model.copula, fixed[last]).model
        return with_fields(model, margins=tuple(margins), copula=copula)

    def completed(self, data: Sample, filled: np.ndarray) -> Sample:
        origins, weights = stacking(data, len(filled))
        found, x = data.take(origins), data.x[origins]
        x[len(x) - filled.shape[0] * filled.shape[1] :] = np.concatenate(filled)
        columns = [
            c._replace(x=own, weights=weights) for c, own in zip(found.columns, x.T, strict=True)
        ]
        return dataclasses.replace(found, columns=columns, origins=origins)

    def observed_loglik(self, model: JointDistribution, data: Sample, latest: Any) -> float:
        censored: Any = {j: data.columns[j].sides for j in data.censored_columns}
        rows = model.log_prob(data.x, *data.covariates, censored=censored, missing="marginalize")
        return float(np.asarray(rows) @ data.weights)

    def values(self, data: Sample) -> np.ndarray:
        return data.x

    def margin_scores(self, model: JointDistribution, data: Sample, completed: Any) -> np.ndarray:
        u = copula_data(model.margins, completed, ranks=True).u
        return ndtri(u.T[np.array(list(map(is_tabulated, model.margins)))])

    def remarks(self, model: JointDistribution, data: Sample) -> tuple[str, ...]:
        complete = data.having(np.nan_to_num(data.x))
        return super().remarks(model, data) + self.inner.remarks(model, complete)
