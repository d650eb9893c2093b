"""How far copula data are from a vine, by five measures."""

from functools import cached_property

import jax
import numpy as np
from jax import Array
from scipy.special import chdtr, chdtrc, log_expit, ndtri_exp

from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator
from jaxvine.data.ranks import pseudo_observations
from jaxvine.fitting.influence import bread_and_meat
from jaxvine.fitting.ties import TiedInference
from jaxvine.fitting.vine_inference import VineInference
from jaxvine.measures.empirical import count_below, kendall_transform, share_up_to
from jaxvine.measures.ranked import with_margins
from jaxvine.measures.simulation import simulate
from jaxvine.numerics.masses import between, bounded
from jaxvine.vine.expansion import forward
from jaxvine.vine.model import VineCopula

_REFERENCE_SAMPLES = 10
"""So many samples stand in for the model's distribution; they add a tenth to the variance."""
_TINY = np.finfo(np.float64).tiny


class Discrepancies:
    """The statistics of one fit, which share their work. Use it under `jax.enable_x64()`.

    Args:
        key: For the samples that stand in for the model.
        vine: The fitted vine.
        data: The data of the fit.
        original: The fit that this one is or repeats, which knows what is frozen or tied.
    """

    def __init__(
        self, key: Array, vine: VineCopula, data: Observations, original: VineInference
    ) -> None:
        self.key, self.vine, self.data, self.original = key, vine, data, original

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """Of `A^-1 B`: the outer product of the scores, relative to minus the Hessian."""
        original = self.original
        free = ~(original.fixed | original.scale.on_bound(np.asarray(self.vine.parameters)))
        bread, meat = bread_and_meat(self.vine, self.data, stepwise=False, ranks=False)
        if isinstance(original, TiedInference):
            ties = original.ties
            bread, meat, free = ties.collect(bread), ties.collect(meat), free[ties.leaders]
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
        return pseudo_observations(self.data.u)

    @cached_property
    def _references(self) -> list[np.ndarray]:
        """Samples with the size and the ties of the data, so that both have the same bias."""
        keys = jax.random.split(self.key, _REFERENCE_SAMPLES)
        samples = (simulate(k, self.vine, self.data.count, self.data.cells) for k in keys)
        return [with_margins(sample, self._ranks) for sample in samples]

    def white(self) -> float:
        """`n` times the trace of `(A^-1 B - I)^2`, which needs no Hessian of single rows."""
        return self.data.count * float(np.sum((self._eigenvalues - 1) ** 2))

    def information_ratio(self) -> float:
        """The trace of `A^-1 B` over the number of parameters; near 1 for the right model."""
        return float(np.mean(self._eigenvalues))

    def rosenblatt(self) -> float:
        """The Anderson-Darling distance of the rows' sums of squared normal scores from chi^2."""
        n, dim = self.data.u.shape
        logits = forward(self.vine, self.data.logits)[1][self.vine._layout.plan.final]
        if logits.ndim == 3:  # a step becomes a uniform draw between its ends (Brockwell, 2007)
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
