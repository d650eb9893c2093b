"""The uncertainty of one estimate: by the sandwich, or by the bootstrap."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import cast

import jax
import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.data.options import require_count
from jaxvine.engine.curvature import require_dense
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.bootstrap import replicate, simulate_like, why_not_simulated
from jaxvine.fitting.estimator import BOOTSTRAPS, Estimator
from jaxvine.fitting.likelihood import working_scale
from jaxvine.fitting.sandwich import Covariance, sandwich
from jaxvine.fitting.ties import Ties


class Inference:
    """An `estimate` that `estimator` made from `data`. Covariances are computed on demand.

    Attributes:
        estimates: The flat parameters.
        on_bound: Which of them ended on an end of their search interval.
        free: Which of them have a standard error.
    """

    def __init__(self, estimator: Estimator, estimate: Estimate, data: Observations) -> None:
        self.estimator = dataclasses.replace(estimator, progress=False)
        self.estimate, self.model, self.data = estimate, estimate.model, data
        self.estimates, self.fixed = np.asarray(self.model.parameters), estimate.fixed
        self.ties = estimator.ties or Ties.none(len(self.fixed))
        self.scale = working_scale(self.model, data.covariates)
        on_bound = self.scale.on_bound(self.estimates) & ~self.fixed
        self.on_bound = on_bound[self.ties.leaders][self.ties.group]
        self.unmeasurable = estimator.unmeasurable(self.model)
        self.free = ~(self.on_bound | self.fixed | self.unmeasurable)
        self._found: dict[tuple[str, int, int], Covariance] = {}

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that information criteria charge for."""
        return int(np.sum(~self.fixed[self.ties.leaders])) + self.model.nonparametric_df()

    @property
    def bic_penalty(self) -> float:
        """The sum over the parameters of the log of the number of rows behind each."""
        is_charged, start, total = np.zeros(len(self.fixed), bool), 0, 0.0
        is_charged[self.ties.leaders] = ~self.fixed[self.ties.leaders]
        for part, rows in self.estimator.row_counts(self.model, self.data):
            stop = start + len(part.flat_domains)
            size = int(is_charged[start:stop].sum()) + part.nonparametric_df()
            start, total = stop, total + size * math.log(max(rows, 1))
        return total

    @property
    def default_kind(self) -> str:
        """The kind of covariance that is valid for this estimator and these data."""
        return self.estimator.default_kind(self.model, self.data)

    def _simulates(self, kind: str) -> bool:
        is_preferred = self.model.is_bootstrapped_by_simulation and self.data.gaps is None
        return kind == "parametric_bootstrap" or (kind == "bootstrap" and is_preferred)

    def kind_label(self, kind: str) -> str:
        """A kind of covariance, as the summary names it."""
        source = "simulated from the model" if self._simulates(kind) else "of resampled rows"
        return self.estimator.kinds(self.model).get(kind, f"bootstrap ({source})")

    @property
    def batch_size(self) -> int:
        """How many samples `refits` does well to take at once."""
        return self.estimator.batch_size(self.model, self.data)

    def refits(self, samples: Sequence[Observations]) -> list[Estimate | None]:
        """The same estimator on other data, under `jax.enable_x64()`; `None` where it fails."""
        try:
            estimates = self.estimator.each(self.model, samples, self.fixed)
        except (ValueError, FloatingPointError):  # such as a rare level that a sample lacks
            return [x for own in samples for x in self.refits([own])] if samples[1:] else [None]
        return [None if found.failures else found for found in estimates]

    def covariance(self, kind: str, repetitions: int, seed: int) -> Covariance:
        """The full matrix: 0 for a frozen parameter, and NaN where there is no variance."""
        kinds = (*self.estimator.kinds(self.model), *BOOTSTRAPS)
        if kind != "auto" and kind not in kinds:
            raise ValueError(f"kind must be 'auto' or one of {kinds}; got {kind!r}.")
        key = (self.default_kind if kind == "auto" else kind, repetitions, seed)
        if key not in self._found:
            with jax.enable_x64(), np.errstate(all="ignore"):
                self._found[key] = self._computed(*key)
        return self._found[key]

    def _computed(self, kind: str, repetitions: int, seed: int) -> Covariance:
        """The covariance of the `free` parameters, with one coordinate for each group of ties."""
        if self.data.distributed and kind in ("ranks", *BOOTSTRAPS):
            raise ValueError(f"kind={kind!r} needs all rows in one process; use 'sandwich'.")
        require_dense(len(self.free), "The covariance")
        matrix, notes = np.zeros((len(self.free),) * 2), tuple[str, ...]()
        lacking = {
            "On a bound, so held there and given no standard error: {}.": self.on_bound,
            "No float can hold the variances of {}; for them, rescale the column.": (
                self.unmeasurable
            ),
        }
        if self.free.any() and kind in BOOTSTRAPS:
            part, notes = self._bootstrap(self._simulates(kind), repetitions, seed)
            matrix[np.ix_(self.free, self.free)] = part
        elif self.free.any():
            bread, meat, is_symmetric = self.estimator.information(self.estimate, self.data, kind)
            is_idle = self.free & (np.diag(bread) == 0)
            lacking["Without effect at the estimate, so given no standard error: {}."] = is_idle
            used = self.free & ~is_idle
            groups = np.unique(self.ties.group[used])
            block = np.ix_(groups, groups)
            meat = None if meat is None else self.ties.collect(meat)[block]
            part, notes = sandwich(self.ties.collect(bread)[block], meat, symmetric=is_symmetric)
            places = np.searchsorted(groups, self.ties.group[used])
            matrix[np.ix_(used, used)] = part[np.ix_(places, places)]
        for sentence, mask in lacking.items():
            matrix[mask] = matrix[:, mask] = np.nan
            if mask.any():
                names = [self.model.parameter_names[k] for k in np.flatnonzero(mask)]
                more = f" and {len(names) - 5} more" if names[5:] else ""
                notes = (sentence.format(", ".join(names[:5]) + more), *notes)
        return Covariance(matrix, notes)

    def _bootstrap(self, simulates: bool, repetitions: int, seed: int) -> Covariance:
        """Refit to new samples, which are ranked again if the data were ranks."""
        require_count(repetitions, "repetitions", 2)
        if self.model.serial and not simulates:
            raise ValueError(
                "Resampling rows would shuffle a time series; use kind='parametric_bootstrap'."
            )
        if simulates and (obstacle := why_not_simulated(self.data)):
            raise ValueError(f"The fit {obstacle}; use kind='nonparametric_bootstrap'.")
        generator, rows = np.random.default_rng(seed), len(self.data.weights)
        keys = jax.random.split(jax.random.key(seed), repetitions) if simulates else ()

        def sample(index: int) -> Observations:
            if simulates:
                return simulate_like(keys[index], self.model, self.data)
            return self.data.resampled(generator.integers(rows, size=rows))

        def estimates(indices: range) -> Iterator[np.ndarray | None]:
            for fit in self.refits(list(map(sample, indices))):
                yield None if fit is None else self.scale.working(np.asarray(fit.model.parameters))

        draws, notes = replicate(estimates, repetitions, self.batch_size, None)
        if len(draws) < 2:
            return Covariance(np.full((self.free.sum(),) * 2, np.nan), notes)
        # On the natural scale, one sample with a huge df would swamp the variance. So it is taken
        # on the working scale, and carried back by the delta method.
        linear = (draws * self.scale.slope(self.estimates))[:, self.free]
        return Covariance(np.atleast_2d(np.cov(linear.T)), notes)


class StoredInference(Inference):
    """A fit without its data, of which the default covariance is known."""

    def __init__(
        self, estimator: Estimator, estimate: Estimate, rows: int, known: Covariance
    ) -> None:
        facts = SimpleNamespace(count=rows, covariates=(), gaps=None)
        super().__init__(estimator, estimate, cast(Observations, facts))
        self.known = known

    def _computed(self, kind: str, repetitions: int, seed: int) -> Covariance:
        if kind != self.default_kind:
            raise ValueError(f"kind={kind!r} needs the data, which a model file does not hold.")
        return self.known
