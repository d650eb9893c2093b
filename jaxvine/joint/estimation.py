"""The estimators of a joint distribution. Call everything here under `jax.enable_x64()`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.fitting.ascent import ascend
from jaxvine.fitting.fit import estimate as estimate_copula
from jaxvine.joint.likelihood import Sample, copula_data, derivatives
from jaxvine.joint.model import JointDistribution
from jaxvine.margins.choice import failures_of, fit_family
from jaxvine.margins.likelihood import MarginFit, unit_scale
from jaxvine.vine.curvature import require_dense
from jaxvine.vine.model import VineCopula


class Estimate(NamedTuple):
    """A fitted model, which parameters were held, and a sentence for each failure to converge."""

    model: JointDistribution
    fixed: np.ndarray
    failures: tuple[str, ...]
    hessian: np.ndarray | None = None


class Settings(NamedTuple):
    """How to estimate."""

    method: str
    max_steps: int
    progress: bool | None


def assemble(
    fits: Sequence[MarginFit], sample: Sample, vine: VineCopula, vine_fixed: np.ndarray
) -> Estimate:
    """Join fitted margins to a fitted copula."""
    model = JointDistribution(vine, [fit.margin for fit in fits], sample.names)
    failures = sum(map(failures_of, fits, sample.columns), ())
    return Estimate(model, np.concatenate([*(fit.fixed for fit in fits), vine_fixed]), failures)


def given_margins(
    fits: Sequence[MarginFit], sample: Sample, vine: VineCopula, fixed: np.ndarray, how: Settings
) -> Estimate:
    """Estimate the copula tree by tree."""
    data = copula_data([fit.margin for fit in fits], sample, ranks=how.method != "ifm")
    copula = estimate_copula(vine, data, "sequential", fixed, progress=how.progress)
    found = assemble(fits, sample, copula.vine, fixed)
    return found._replace(failures=found.failures + copula.failures)


def jointly(start: Estimate, sample: Sample, how: Settings) -> Estimate:
    """Maximise the joint likelihood by Newton's method, if that is the method asked for."""
    if how.method != "mle" or start.fixed.all():
        return start
    template, fixed = start.model, start.fixed
    require_dense(len(fixed), "Joint maximum likelihood")
    found = ascend(
        lambda flat: derivatives(template.with_parameters(flat), sample),
        np.asarray(template.parameters),
        fixed,
        unit_scale(template.margins, template.copula._layout.domains),
        max_steps=how.max_steps,
        tolerance=1e-9,
        progress=how.progress,
    )
    return Estimate(
        template.with_parameters(found.parameters), fixed, found.failures, found.hessian
    )


def estimate(
    model: JointDistribution, sample: Sample, fixed: np.ndarray, how: Settings
) -> Estimate:
    """Estimate a model of the same families and structure."""
    *spans, last = model._spans
    fits = [
        fit_family(margin, column, how.max_steps, fixed[span])
        for margin, column, span in zip(model.margins, sample.columns, spans, strict=True)
    ]
    return jointly(given_margins(fits, sample, model.copula, fixed[last], how), sample, how)
