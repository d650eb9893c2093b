"""Estimating a vine: tree by tree, and then all parameters together with the sparse Hessian."""

import dataclasses
import itertools
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxvine.core.protocol import in_float64, named
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import Censored
from jaxvine.data.gaps import Gaps, require_seen_together
from jaxvine.data.observations import Observations, failing_together, observe
from jaxvine.data.tables import read_table
from jaxvine.engine import curvature, device, evaluation
from jaxvine.engine.curvature import Blocks
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.estimator import Estimator, Information
from jaxvine.fitting.likelihood import SparseLikelihood
from jaxvine.fitting.remarks import on_censoring, on_pairwise
from jaxvine.fitting.sequential import INVERSIONS, fit_sequentially
from jaxvine.fitting.trees import edge_counts
from jaxvine.models.vine.model import VineCopula, arrays_of, layout_of
from jaxvine.numerics.logits import finite

_NEWTON_LIMIT = 400
"""With more parameters than this, a Hessian costs many gradients and is reused."""


class VineLikelihood(SparseLikelihood):
    """Fused kernels work on the host's rows. For XLA, the rows go to the device once.

    Args:
        sharded: The same rows as the user spread them over devices, where gradients are taken.
    """

    def __init__(
        self, model: VineCopula, data: Observations, fixed: np.ndarray, sharded: Any = None
    ) -> None:
        super().__init__(model, data, fixed)
        self.sharded = sharded
        if sharded is not None or len(fixed) > _NEWTON_LIMIT:
            self.gradient = self._first_order

    @cached_property
    def on_device(self) -> device.DeviceRows | None:
        """The rows, if XLA is to evaluate them."""
        is_used = self.data.is_plain and device.is_needed(layout_of(self.model))
        return device.DeviceRows.of(self.data.logits, self.data.weights) if is_used else None

    def expansions(self, model: VineCopula, stepwise: bool) -> Blocks:
        data = self.data
        return curvature.expansions(arrays_of(model), data.logits, data.gaps, stepwise=stepwise)

    def derivatives(self, flat: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        vine = arrays_of(self.model).with_parameters(flat)
        if self.on_device is None or not device.suits_hessian(vine.layout):
            return curvature.derivatives(vine, self.data)
        value, gradient, hessian = map(self.data.total, self.on_device.derivatives(vine))
        return value, gradient, hessian

    def _first_order(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        vine, data = arrays_of(self.model).with_parameters(flat), self.data
        if self.sharded is not None:
            return self.sharded.gradient(vine)
        if not data.is_plain:
            return curvature.derivatives(vine, data, with_hessian=False)[:2]
        if self.on_device is not None:
            value, gradient = self.on_device.gradient(vine)
        else:
            kinds, program = vine.program()
            value, table = evaluation.weighted_gradient(
                kinds, jax.device_get(program), finite(data.logits), data.weights
            )
            gradient = table[vine.layout.used]
        return data.total(value), data.total(gradient)


@dataclasses.dataclass(frozen=True, eq=False)
class VineEstimator(Estimator):
    """`sharded` holds the rows of the one data set that it is made for; see `VineLikelihood`."""

    sharded: Any = None

    methods: ClassVar[dict[str, str]] = Estimator.methods | {
        "sequential": "maximum likelihood, tree by tree",
        "itau": "inversion of Kendall's tau",
        "irho": "inversion of Spearman's rho",
    }

    def read(
        self,
        model: Any,
        data: Any,
        weights: Any,
        missing: Gaps,
        censored: Censored = None,
        argument: str = "data",
    ) -> tuple[Any, Any]:
        options: Any = {
            "weights": weights,
            "missing": missing,
            "takes_gaps": True,
            "censored": censored,
            "across_processes": self.method == "mle",
        }
        observed = observe(data, argument, dim=model.dim, names=model.names, **options)
        require_seen_together(observed.gaps, observed.names, (e.conditioned for e in model.edges))
        return named(in_float64(model), observed.names), observed

    def likelihood(
        self, model: VineCopula, data: Observations, fixed: np.ndarray
    ) -> VineLikelihood:
        return VineLikelihood(model, data, fixed, self.sharded)

    def __call__(self, model: VineCopula, data: Observations, fixed: np.ndarray) -> Estimate:
        likelihood = self.likelihood(model, data, fixed)
        rows = None if self.method in INVERSIONS else likelihood.on_device
        with failing_together(data.distributed):
            found = fit_sequentially(
                model, data, fixed, rows, method=self.method, progress=self.progress
            )
        is_joint = self.method == "mle" and (model.structure.truncation_level > 1 or self.ties)
        if not (data.distributed or (is_joint and not fixed.all())):
            return found
        # Each process has estimated from its own rows. The mean is as good a start as any, and a
        # mixture of grids is the grid of a copula.
        vine = found.model
        if data.distributed:
            vine = jax.tree.map(lambda own: data.total(own * len(data.u)) / data.count, vine)
        likelihood.model = vine
        return self.ascend(likelihood, np.where(fixed, model.parameters, vine.parameters))

    def is_stepwise(self, model: VineCopula) -> bool:
        return self.method != "mle" and model.structure.truncation_level > 1

    def default_kind(self, model: VineCopula, data: Observations) -> str:
        return "bootstrap" if self.method in INVERSIONS else super().default_kind(model, data)

    def information(self, estimate: Estimate, data: Observations, kind: str) -> Information:
        if self.method in INVERSIONS and kind != "hessian":
            raise ValueError(
                f"kind={kind!r} needs a likelihood estimate; {self.method!r} needs 'bootstrap'."
            )
        return super().information(estimate, data, kind)

    def row_counts(self, model: VineCopula, data: Observations) -> list[tuple[Any, int]]:
        if data.gaps is None:
            return super().row_counts(model, data)
        counts = edge_counts(model.edges, data).tolist()
        return list(zip(itertools.chain(*model.pairs), counts, strict=True))

    def remarks(self, model: VineCopula, data: Observations) -> tuple[str, ...]:
        return on_pairwise(model, data) + on_censoring(model, data.censored_columns)


def sharded_rows(model: VineCopula, data: Any, weights: Any) -> device.DeviceRows | None:
    """The arguments of `fit`, if the rows are spread over several devices."""
    if isinstance(data, Cells | Observations):
        return None
    values = read_table(data, "data", model.names, model.dim)[0]
    if not isinstance(values, Array) or len(values.devices()) == 1:
        return None
    return device.DeviceRows.sharded(
        values, 1.0 if weights is None else read_table(weights, "weights")[0]
    )
