"""How far copula data are from a model, by five measures."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import chdtr, chdtrc, log_expit, logit, ndtri_exp

from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator
from jaxvine.data.ranks import pseudo_observations, with_margins
from jaxvine.engine.expansion import forward
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.bootstrap import simulate
from jaxvine.fitting.estimator import Estimator, as_fitted_to
from jaxvine.fitting.inference import Inference
from jaxvine.fitting.joint.likelihood import copula_data
from jaxvine.fitting.sandwich import meat_of
from jaxvine.margins.base import AbstractMargin
from jaxvine.measures.empirical import count_below, kendall_transform, share_up_to
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.masses import between, bounded
from jaxvine.structure.structure import VineStructure

_REFERENCE_SAMPLES = 10
"""So many samples stand in for the model's distribution; they add a tenth to the variance."""
_TINY = np.finfo(np.float64).tiny


def _dependence(estimator: Estimator, model: Any, data: Any) -> tuple[Any, Observations]:
    """The copula and its data. A margin's has one variable; any other model stands for its own."""
    if isinstance(model, JointDistribution):
        ranks = estimator.method == "ranks"
        return model.copula, copula_data(model.margins, data, ranks=ranks, copula=model.copula)
    if isinstance(model, AbstractMargin):
        return VineCopula(VineStructure.dvine([0]), []), copula_data([model], data, ranks=False)
    if model.is_copula:
        return model, data
    return model, Observations(pseudo_observations(data.points), data.weights)


class Discrepancies:
    """The statistics of one fit, which share their work. Use it under `jax.enable_x64()`.

    Args:
        key: For the samples that stand in for the model.
        estimate: The fit.
        data: Its data.
        original: The fit that this one is or repeats, which knows the estimator.
    """

    def __init__(
        self, key: Array, estimate: Estimate, data: Observations, original: Inference
    ) -> None:
        self.key, self.estimate, self.fitted_data, self.original = key, estimate, data, original
        self.copula, self.data = _dependence(original.estimator, estimate.model, data)

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """Of `A^-1 B`: the outer product of the scores, relative to minus the Hessian."""
        model, fixed, ties = self.estimate.model, self.estimate.fixed, self.original.ties
        free = ~(fixed | self.original.scale.on_bound(np.asarray(model.parameters)))[ties.leaders]
        likelihood = self.original.estimator.likelihood(model, self.fitted_data, fixed)
        equations = likelihood.equations(hessian=self.estimate.hessian, with_slopes=False)
        bread, meat = map(ties.collect, (equations.bread, meat_of(equations, self.fitted_data)))
        if not free.any():
            return np.ones(1)
        bread, meat = bread[np.ix_(free, free)], meat[np.ix_(free, free)]
        scale = np.sqrt(np.maximum(np.diag(meat), _TINY))
        sizes, axes = np.linalg.eigh(meat / np.outer(scale, scale))
        identified = sizes > 1e-10
        whiten = axes[:, identified] / np.sqrt(sizes[identified]) / scale[:, None]
        # Away from a joint maximum A may be indefinite, whereas B always has a square root.
        return 1 / np.linalg.eigvalsh(whiten.T @ bread @ whiten)

    @cached_property
    def _ranks(self) -> np.ndarray:
        return pseudo_observations(self.data.values)

    @cached_property
    def _references(self) -> list[np.ndarray]:
        """Samples with the size and the ties of the data, so that both have the same bias."""
        keys = jax.random.split(self.key, _REFERENCE_SAMPLES)
        data, copula = self.data, as_fitted_to(self.copula, self.data)
        samples = (simulate(key, copula, data.count, data.covariates) for key in keys)
        return [with_margins(sample, self._ranks) for sample in samples]

    def white(self) -> float:
        """`n` times the trace of `(A^-1 B - I)^2`, which needs no Hessian of single rows."""
        return self.data.count * float(np.sum((self._eigenvalues - 1) ** 2))

    def information_ratio(self) -> float:
        """The trace of `A^-1 B` over the number of parameters; near 1 for the right model."""
        return float(np.mean(self._eigenvalues))

    def rosenblatt(self) -> float:
        """The Anderson-Darling distance of the rows' sums of squared normal scores from chi^2.

        With the sums `s_i` in ascending order, and `F` the chi-squared cdf with `dim` degrees of
        freedom, it is `-n - sum_i (2 i - 1) (log F(s_i) + log(1 - F(s_(n + 1 - i)))) / n`.
        """
        n, dim = self.data.values.shape
        if isinstance(self.copula, VineCopula):
            vine = self.copula.arrays
            logits = forward(vine, self.data.logits)[1][vine.layout.plan.final]
        else:
            logits = logit(
                np.asarray(self.copula.rosenblatt(self.data.values, *self.data.covariates)).T
            )
        if logits.ndim == 3:  # a step becomes a uniform draw between its ends
            noise = host_generator(self.key).logistic(size=(dim, n))
            logits = between(bounded(logits[:, 1]), bounded(logits[:, 0]), noise)
        sums = np.sort(np.sum(ndtri_exp(log_expit(-np.abs(logits))) ** 2, 0))
        tails = np.maximum([chdtr(dim, sums), chdtrc(dim, sums[::-1])], _TINY)
        return float(-n - np.arange(1, 2 * n, 2) @ np.log(tails).sum(0) / n)

    def empirical_copula(self) -> float:
        """The sum over the rows of the squared gap between the empirical and the fitted copula."""
        u = self._ranks
        fitted = np.mean([count_below(sample, u) for sample in self._references], 0)
        return float(np.sum((count_below(u, u) - fitted) ** 2) / len(u) ** 2)

    def kendall(self) -> float:
        """`n` times the integral of `(K_n - K)^2 dK`, where `K` is the distribution of `C(U)`."""
        fitted = np.sort(np.concatenate([kendall_transform(u) for u in self._references]))
        gap = share_up_to(kendall_transform(self._ranks), fitted) - share_up_to(fitted, fitted)
        return self.data.count * float(np.mean(gap**2))
