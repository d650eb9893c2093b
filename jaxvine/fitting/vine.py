"""Estimating a vine: tree by tree, and then all parameters together with the sparse Hessian."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxvine.data.cells import Cells
from jaxvine.data.frames import UserData
from jaxvine.data.matching import column_label
from jaxvine.data.observations import Observations
from jaxvine.data.tables import read_table
from jaxvine.data.validation import failing_together
from jaxvine.engine import curvature
from jaxvine.engine.curvature import Blocks
from jaxvine.engine.expansion import forward, row_blocks
from jaxvine.engine.sharded import ShardedRows
from jaxvine.engine.taped_point import TapedPoint, batch_derivatives
from jaxvine.engine.taped_rows import TapedRows, gpu_for_vine
from jaxvine.fitting.ascent import Estimate, ascend_each
from jaxvine.fitting.estimator import Estimator, FitInput, Information, RowCounts
from jaxvine.fitting.likelihood import Equations, Likelihood, SparseLikelihood
from jaxvine.fitting.sandwich import meat_of, ranked_slots
from jaxvine.fitting.sequential import INVERSIONS, fit_sequentially, starved_parameters
from jaxvine.fitting.solves import score_information
from jaxvine.fitting.trees import edge_counts
from jaxvine.model import AbstractModel
from jaxvine.models.vine.discrete import steps_of, with_steps
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.trust_region import Curvature

_NEWTON_LIMIT = 400
"""With more parameters than this, a Hessian costs many gradients, and a fit does without."""
_SENSITIVE_ROWS = 150
"""The most rows whose own scores shape the trust region."""
_SOLVED = 1e-4
"""An equation counts as solved if its squared sum is below this share of its variance."""
_PASSES_OF_A_FIT = {"mle": 100, "sequential": 30}
"""A fit is about as much work as this many evaluations of the density."""
_BATCH_ENTRIES = 2**23
"""Samples x (rows x variables + parameters squared) of a batch of fits."""
_TAPED_SCORES = 2**22
"""Rows x parameters from which the host takes scores from tapes, as it cannot keep expansions."""
_RANKED_ENTRIES = 2**27
"""Rows x parameters up to which a GPU holds the several copies that the rank correction makes."""
_NO_INVERSION = (
    "Its rank correlations are not those of the copula, so inverting them is biased; use "
    "method='sequential' or 'mle'."
)


class VineLikelihood(SparseLikelihood[VineCopula]):
    """The likelihood of a vine. Points without gaps go through tapes; if many, on a GPU."""

    def __init__(self, model: VineCopula, data: Observations, fixed: np.ndarray) -> None:
        super().__init__(model, data, fixed)
        if len(fixed) > _NEWTON_LIMIT:
            self.gradient = self._first_order
            self.curvature = self._curvature if self.rows and self.rows.has_curvature else None

    @cached_property
    def rows(self) -> TapedRows | None:
        """The data as tapes take them."""
        return curvature.taped_rows(self.model.arrays, self.data, _PASSES_OF_A_FIT["mle"])

    def expansions(self, model: VineCopula, stepwise: bool) -> Blocks:
        data = self.data
        return curvature.expansions(model.arrays, data.logits, data.gaps, stepwise=stepwise)

    def derivatives(self, flat: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        vine = self.model.arrays.with_parameters(flat)
        return curvature.derivatives(vine, self.data, self.rows)

    def _first_order(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        vine = self.model.arrays.with_parameters(flat)
        return curvature.derivatives(vine, self.data, self.rows, with_hessian=False)[:2]

    def _curvature(self, flat: np.ndarray) -> Curvature:
        assert self.rows is not None
        point, data = TapedPoint(self.rows, flat, False), self.data
        # All processes must take the same steps, so none may go by its own rows.
        most = 0 if data.distributed else _SENSITIVE_ROWS
        diagonal, rows = score_information(point.scores(), data.weights, most)
        return Curvature(
            lambda x: -data.total(point.products(x[None])[0]), data.total(diagonal), rows
        )

    def starts_tree_by_tree(self) -> bool:
        """Whether a large model is its own tree-by-tree estimate, as one from `select` is.

        Each free parameter then has a score of zero in its own edge's likelihood. Asking that takes
        a tenth of the time of estimating it again.
        """
        has_grids = any(kind.tables for kind in self.model.layout.kinds)
        if not (self.curvature and self.rows) or self.data.distributed or has_grids:
            return False
        flat, weights = np.asarray(self.model.parameters, np.float64), self.data.weights
        total, variance, start = np.zeros(len(flat)), np.zeros(len(flat)), 0
        for block in TapedPoint(self.rows, flat, True).scores():
            own, start = weights[start : start + block.shape[1]], start + block.shape[1]
            total += np.asarray(block @ own)
            variance += np.asarray((block * block) @ own)
        is_held = self.fixed | np.where(total < 0, flat <= self.scale.low, flat >= self.scale.high)
        return bool(np.all(is_held | (total**2 < _SOLVED * variance)))

    def equations(
        self, *, stepwise: bool = False, hessian: np.ndarray | None = None, with_slopes: bool = True
    ) -> Equations:
        """The equations on the host; those of a large vine come from tapes."""
        if self.curvature and self.rows and not self.rows.is_on_device:
            found = self.taped_equations(
                stepwise=stepwise, hessian=hessian, with_slopes=with_slopes
            )
            assert found is not None
            return found
        return super().equations(stepwise=stepwise, hessian=hessian, with_slopes=with_slopes)

    def taped_equations(
        self, *, stepwise: bool, hessian: np.ndarray | None, with_slopes: bool
    ) -> Equations | None:
        """The `equations`, if tapes do better. Their scores and slopes stay with the `rows`."""
        rows, flat = self.rows, np.asarray(self.model.parameters)
        entries = len(flat) * len(self.data.values)
        if rows and rows.is_on_device and with_slopes and entries > _RANKED_ENTRIES:
            rows = TapedRows.of(self.model.arrays, [self.data.logits], self.data.weights)
        is_worthwhile = entries > _TAPED_SCORES or len(flat) > _NEWTON_LIMIT
        if not (rows and (rows.is_on_device or is_worthwhile) and rows.has_curvature):
            return None
        point = TapedPoint(rows, flat, stepwise)
        if hessian is None:
            # Another process may have too few rows for tapes, and adds its bread to the same sum.
            hessian = -self.data.total(-point.derivatives()[2])
        return Equations(-hessian, point.scores(), point.slopes)


@dataclasses.dataclass(frozen=True, eq=False)
class VineEstimator(Estimator[VineCopula]):
    """A vine's estimator. Gradients come from any `sharded` rows, which must be those fitted."""

    sharded: ShardedRows | None = None

    methods: ClassVar[dict[str, str]] = Estimator.methods | {
        "sequential": "maximum likelihood, tree by tree",
        "itau": "inversion of Kendall's tau",
        "irho": "inversion of Spearman's rho",
    }

    quick_method, takes_gaps = "sequential", True

    def observe(self, model: VineCopula, given: FitInput) -> Observations:
        advice = _NO_INVERSION if self.method in INVERSIONS else None
        data = self.observe_copula(model, given, advice, across_processes=self.method == "mle")
        if self.method in INVERSIONS and data.cells is not None:
            column = column_label(data.names, data.discrete.index(True))
            raise ValueError(
                f"{column} of {given.argument} is discrete or censored. {_NO_INVERSION}"
            )
        return data

    def joined_pairs(self, model: VineCopula) -> Iterable[tuple[int, int]]:
        return (edge.conditioned for edge in model.edges)

    def starved(self, model: VineCopula, data: Observations) -> np.ndarray:
        return starved_parameters(model, data)

    def with_steps(self, model: VineCopula, data: Observations) -> VineCopula:
        return with_steps(model, () if data.cells is None else steps_of(data))

    def is_sparse(self, model: VineCopula) -> bool:
        return True

    def log_densities(self, model: VineCopula, data: Observations) -> np.ndarray:
        """With gaps, a row has the terms of those edges whose variables it has."""
        vine = model.arrays
        if data.is_plain:
            return np.asarray(vine.log_density(data.logits.T))
        terms = np.empty(len(data.values))
        for block in row_blocks(vine, len(terms)):
            gaps = None if data.gaps is None else data.gaps[block]
            terms[block] = forward(vine, data.logits[..., block], gaps)[0]
        return terms

    def likelihood(self, model: VineCopula, data: Observations, fixed: np.ndarray) -> Likelihood:
        likelihood = VineLikelihood(model, data, fixed)
        if (sharded := self.sharded) is not None:
            likelihood.gradient = lambda flat: sharded.gradient(model.arrays.with_parameters(flat))
        return likelihood

    def __call__(self, model: VineCopula, data: Observations, fixed: np.ndarray) -> Estimate:
        if self._is_joint(model, fixed) and len(fixed) > _NEWTON_LIMIT:
            given = VineLikelihood(model, data, fixed)
            if not given.curvature:
                work = "With cells, with gaps or without fused kernels, joint maximum likelihood"
                curvature.require_dense(len(fixed), work)
            if self.sharded is None and given.starts_tree_by_tree():
                return self.ascend(given, np.asarray(model.parameters, np.float64))
        with failing_together(data.distributed):
            device = self._device(model, data, 1)
            (found,) = fit_sequentially(model, [data], fixed, self.method, device, self.progress)
        if not (data.distributed or self._is_joint(model, fixed)):
            return found
        # Each process has estimated from its own rows. The mean is as good a start as any, and a
        # mixture of grids is the grid of a copula.
        vine = found.model
        if data.distributed:
            vine = jax.tree.map(lambda own: data.total(own * len(data.values)) / data.count, vine)
        start = np.where(fixed, model.parameters, vine.parameters)
        likelihood = self.likelihood(vine, data, fixed)
        if likelihood.curvature and likelihood.gradient:
            # In a large vine the errors of many trees add up, and an earlier fit may be far better.
            own = likelihood.scale.natural(likelihood.scale.working(np.asarray(model.parameters)))
            own = np.where(fixed, start, own)
            start = own if likelihood.gradient(own)[0] > likelihood.gradient(start)[0] else start
        return self.ascend(likelihood, start)

    def _is_joint(self, model: VineCopula, fixed: np.ndarray) -> bool:
        is_linked = model.structure.truncation_level > 1 or self.ties is not None
        return self.method == "mle" and is_linked and not fixed.all()

    def _device(self, model: VineCopula, data: Observations, samples: int) -> jax.Device | None:
        if self.method in INVERSIONS or not data.is_plain:
            return None
        return gpu_for_vine(model.layout, samples * len(data.values), _PASSES_OF_A_FIT[self.method])

    def batch_size(self, model: VineCopula, data: Observations) -> int:
        count, has_grids = len(model.parameters), any(k.tables for k in model.layout.kinds)
        if has_grids or not data.is_plain or data.uneven_weights is not None:
            return 1
        if self.method == "mle" and count > _NEWTON_LIMIT:
            return 1
        return max(1, _BATCH_ENTRIES // (data.values.size + count**2))

    def each(
        self, model: VineCopula, samples: Sequence[Observations], fixed: np.ndarray
    ) -> list[Estimate]:
        """Each step of all fits is one run of a tape, whose batch axis holds the samples."""
        data = samples[0]
        if len(samples) == 1 or self.batch_size(model, data) == 1:
            return super().each(model, samples, fixed)
        device = self._device(model, data, len(samples))
        found = fit_sequentially(model, samples, fixed, self.method, device, self.progress)
        if not self._is_joint(model, fixed):
            return found
        starts = np.where(fixed, model.parameters, [own.model.parameters for own in found])
        rows = TapedRows.of(model.arrays, [own.logits for own in samples], data.weights, device)
        if not rows.has_curvature:
            likelihoods = (self.likelihood(model, own, fixed) for own in samples)
            return list(map(self.ascend, likelihoods, starts))
        own = self.likelihood(model, data, fixed)
        derivatives = partial(batch_derivatives, rows)
        return ascend_each(own, derivatives, starts, self.ties, self.max_steps, self.progress)

    def is_stepwise(self, model: VineCopula) -> bool:
        return self.method != "mle" and model.structure.truncation_level > 1

    def default_kind(self, model: VineCopula, data: Observations) -> str:
        return "bootstrap" if self.method in INVERSIONS else super().default_kind(model, data)

    def _require_equations(self, kind: str) -> None:
        if self.method in INVERSIONS and kind != "hessian":
            raise ValueError(
                f"kind={kind!r} needs a likelihood estimate; {self.method!r} needs 'bootstrap'."
            )

    def point(self, estimate: Estimate, data: Observations, kind: str) -> TapedPoint | None:
        self._require_equations(kind)
        model, stepwise = estimate.model, kind != "hessian" and self.is_stepwise(estimate.model)
        rows = VineLikelihood(model, data, estimate.fixed).rows
        if not (rows and rows.has_curvature):
            return None
        return TapedPoint(rows, np.asarray(model.parameters), stepwise)

    def with_hessian(self, estimate: Estimate, data: Observations) -> Estimate:
        if estimate.hessian is not None or not self._is_joint(estimate.model, estimate.fixed):
            return estimate
        likelihood = VineLikelihood(estimate.model, data, estimate.fixed)
        hessian = likelihood.derivatives(np.asarray(estimate.model.parameters))[2]
        return estimate._replace(hessian=hessian)

    def information(self, estimate: Estimate, data: Observations, kind: str) -> Information:
        self._require_equations(kind)
        model, stepwise = estimate.model, self.is_stepwise(estimate.model)
        hessian = None if stepwise else estimate.hessian
        likelihood = VineLikelihood(model, data, estimate.fixed)
        equations = kind != "hessian" and likelihood.taped_equations(
            stepwise=stepwise, hessian=hessian, with_slopes=kind == "ranks"
        )
        if not equations:
            return super().information(estimate, data, kind)
        ranked = ranked_slots(data, range(model.dim) if kind == "ranks" else ())
        return Information(equations.bread, meat_of(equations, data, ranked), not stepwise)

    def row_counts(self, model: VineCopula, data: Observations) -> RowCounts:
        if data.gaps is None:
            return super().row_counts(model, data)
        counts = edge_counts(model.edges, data).tolist()
        return list(zip(itertools.chain(*model.pairs), counts, strict=True))

    def remarks(self, model: VineCopula, data: Observations) -> tuple[str, ...]:
        return on_pairwise(model, data) + on_censoring(model, data.censored_columns)


def sharded_rows(model: VineCopula, data: UserData, weights: UserData) -> ShardedRows | None:
    """The arguments of `fit`, if the rows are spread over several devices."""
    if isinstance(data, Cells | Observations):
        return None
    values = read_table(data, "data", model.names, model.dim)[0]
    if not isinstance(values, Array) or len(values.devices()) == 1:
        return None
    return ShardedRows.of(values, 1.0 if weights is None else read_table(weights, "weights")[0])


def on_pairwise(vine: VineCopula, data: Observations) -> tuple[str, ...]:
    """A sentence on the rows that the edges have, if those differ."""
    if data.gaps is None or not vine.edges:
        return ()
    counts = edge_counts(vine.edges, data)
    return (
        f"Pairwise: the edges have from {counts.min()} to {counts.max()} of the {data.count} rows. "
        "The estimates are valid if values are missing completely at random; if gaps depend on "
        "observed values, use missing='impute'.",
    )


def on_censoring(vine: AbstractModel, censored: Sequence[int]) -> tuple[str, ...]:
    """A sentence, if the vine is conditional on one of the `censored` variables."""
    if not (censored and (found := vine.conditioned_on(censored))):
        return ()
    return (
        f"The vine is conditional on {column_label(vine.names, found[0])}, which is censored, so "
        "stochastic EM has integrated over the values behind the bounds.",
    )
