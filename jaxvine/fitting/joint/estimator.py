"""The estimators of margins and a copula together."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from jaxvine.core.model import AbstractModel
from jaxvine.core.protocol import effective_parameters, in_float64, named, spans_of
from jaxvine.data.codings import Schema
from jaxvine.data.column import Sample
from jaxvine.data.observations import Missing, Observations, warn_of_ties
from jaxvine.engine.curvature import require_dense
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator, Information
from jaxvine.fitting.inference import Inference
from jaxvine.fitting.joint.columns import read_sample
from jaxvine.fitting.joint.likelihood import (
    JointAutodiffLikelihood,
    JointLikelihood,
    copula_data,
    log_likelihood,
    stagewise,
)
from jaxvine.fitting.likelihood import Likelihood
from jaxvine.fitting.margins import choice
from jaxvine.fitting.margins.estimator import MarginEstimator
from jaxvine.fitting.margins.likelihood import MarginFit
from jaxvine.fitting.sandwich import meat_of, ranked_slots
from jaxvine.fitting.vine import copula_estimator
from jaxvine.models.joint.model import (
    JointDistribution,
    require_continuous,
    table_schema,
    with_schema,
)
from jaxvine.models.vine.model import VineCopula

_TIES_ADVICE = (
    "In fit_joint, give it the type 'count' or 'rounded' with types={...}, which keeps unseen "
    "values possible."
)


@dataclasses.dataclass(frozen=True, eq=False)
class JointEstimator(Estimator):
    """Each margin alone and then the copula; for `"mle"`, all parameters together from there."""

    methods: ClassVar[dict[str, str]] = {
        "ranks": "each margin alone, and the copula from ranks",
        "ifm": "inference functions for margins, then the copula",
        "mle": "maximum likelihood of margins and copula together",
    }

    def read(
        self, model: Any, data: Any, weights: Any, missing: Missing, argument: str = "data"
    ) -> tuple[Any, Any]:
        sample, rows, schema = read_sample(data, argument, model, weights, missing)
        for margin, column in zip(model.margins, sample.columns, strict=True):
            choice.require_unbroken(model.copula if model.copula.serial else margin, column, rows)
        checked_ranks(model.margins, sample, argument)
        return with_schema(named(in_float64(model), sample.names), schema), sample

    def likelihood(self, model: JointDistribution, data: Sample, fixed: np.ndarray) -> Likelihood:
        is_vine = isinstance(model.copula, VineCopula)
        return (JointLikelihood if is_vine else JointAutodiffLikelihood)(model, data, fixed)

    def of_copula(self, copula: AbstractModel) -> Estimator:
        """The estimator of the second stage."""
        method = "sequential" if isinstance(copula, VineCopula) else "mle"
        return copula_estimator(copula, method, self.max_steps, self.progress)

    def __call__(self, model: JointDistribution, data: Sample, fixed: np.ndarray) -> Estimate:
        *spans, last = spans_of(model)
        fits = [
            choice.fit_family(margin, column, self.max_steps, fixed[span])
            for margin, column, span in zip(model.margins, data.columns, spans, strict=True)
        ]
        copula = self.given_margins(fits, data, model.copula, fixed[last])
        return self.joined(fits, data, copula, table_schema(model))

    def given_margins(
        self, fits: Sequence[MarginFit], sample: Sample, copula: AbstractModel, fixed: np.ndarray
    ) -> Estimate:
        """The second stage."""
        margins = [fit.margin for fit in fits]
        require_continuous(copula, margins, sample.names)
        data = copula_data(margins, sample, ranks=self.method != "ifm")
        return self.of_copula(copula)(named(in_float64(copula), sample.names), data, fixed)

    def joined(
        self, fits: Sequence[MarginFit], sample: Sample, copula: Estimate, schema: Schema
    ) -> Estimate:
        """The estimate, from those of the two stages."""
        model = JointDistribution(copula.model, [fit.margin for fit in fits], sample.names)
        model, fixed = (
            with_schema(model, schema),
            np.concatenate([*(f.fixed for f in fits), copula.fixed]),
        )
        if self.method == "mle" and not fixed.all():
            require_dense(len(fixed), "Joint maximum likelihood")
            return self.ascend(self.likelihood(model, sample, fixed), np.asarray(model.parameters))
        failures = sum(map(choice.failures_of, fits, sample.columns), ()) + copula.failures
        return Estimate(model, log_likelihood(model, sample), failures, fixed)

    def method_label(self, model: JointDistribution) -> str:
        is_stepwise = self.method != "mle" and isinstance(model.copula, VineCopula)
        return self.methods[self.method] + ", tree by tree" * is_stepwise

    def kinds(self, model: JointDistribution) -> dict[str, str]:
        own = {"mle": ["hessian"], "ranks": ["ranks"], "ifm": []}[self.method]
        return {"sandwich": "sandwich (Godambe; allows for estimated margins)"} | {
            k: k for k in own
        }

    def _ranked(self, model: JointDistribution) -> list[int]:
        """To first order, a nonparametric margin affects the copula just as ranks do."""
        margins = enumerate(model.margins)
        return [
            j for j, margin in margins if self.method == "ranks" or effective_parameters(margin)
        ]

    def default_kind(self, model: JointDistribution, data: Sample) -> str:
        is_plain = self.method == "mle" and not self._ranked(model) and data.uneven_weights is None
        return "hessian" if is_plain else "sandwich"

    def simulates(self, model: JointDistribution) -> bool:
        return model.serial or super().simulates(model.copula)

    def information(self, estimate: Estimate, data: Sample, kind: str) -> Information:
        if kind == "hessian":
            return super().information(estimate, data, kind)
        model = estimate.model
        observed = copula_data(model.margins, data, ranks=self.method == "ranks")
        if self.method == "mle":
            likelihood = self.likelihood(model, data, estimate.fixed)
            equations = likelihood.equations(hessian=estimate.hessian)
        else:
            fixed = estimate.fixed[spans_of(model)[-1]]
            second = self.of_copula(model.copula).likelihood(model.copula, observed, fixed)
            own = second.equations(stepwise=True)
            equations = stagewise(model, data, observed, own, ranks=self.method == "ranks")
        ranked = ranked_slots(observed, self._ranked(model))
        meat = meat_of(equations, data, ranked, serial=model.copula.serial, weighted_ranks=True)
        return Information(equations.bread, meat, self.method == "mle")

    def remarks(self, model: JointDistribution, data: Sample) -> tuple[str, ...]:
        return sum(map(choice.remarks_on, model.margins, data.columns), ())

    def unmeasurable(self, model: JointDistribution) -> np.ndarray:
        own = map(MarginEstimator().unmeasurable, model.margins)
        return np.concatenate([*own, super().unmeasurable(model.copula)])


def checked_ranks(margins: Sequence[Any], sample: Sample, argument: str) -> Observations:
    """The ranks, with a warning for heavy ties in a column that counts as continuous."""
    ranks = copula_data(margins, sample, ranks=True)
    warn_of_ties(ranks, argument, _TIES_ADVICE)
    return ranks


def second_stage(joint: Inference) -> Inference:
    """The fit of the copula to ranks, which does not depend on the margins' parameters."""
    model, last = joint.model, spans_of(joint.model)[-1]
    with jax.enable_x64():
        ranks = copula_data(model.margins, joint.data, ranks=True)
    estimator = JointEstimator(max_steps=joint.estimator.max_steps).of_copula(model.copula)
    return Inference(estimator, Estimate(model.copula, np.nan, (), joint.fixed[last]), ranks)
