"""Standard errors and the summary table of a fitted vine."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxvine.data.observations import Observations
from jaxvine.data.options import require_count
from jaxvine.fitting.inference import Covariance, Inference, delta_error, sandwich
from jaxvine.fitting.influence import bread_and_meat
from jaxvine.fitting.sequential import Estimate
from jaxvine.fitting.summary import number
from jaxvine.kernels.calls import elementwise
from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.loops import loops_of
from jaxvine.pairs.kinds import Kind
from jaxvine.reporting import progress_bar
from jaxvine.vine.curvature import derivatives, require_dense
from jaxvine.vine.model import VineCopula

Estimator = Callable[[VineCopula, Observations, str, np.ndarray], Estimate]


class VineInference(Inference):
    """A vine fitted to copula data by `estimator`, which the bootstrap calls again."""

    def __init__(
        self,
        vine: VineCopula,
        data: Observations,
        method: str,
        fixed: np.ndarray,
        estimator: Estimator,
        hessian: np.ndarray | None = None,
    ) -> None:
        super().__init__(
            np.asarray(vine.parameters), vine._layout.domains, fixed, data.count, method
        )
        self.vine, self.data, self.estimator = vine, data, estimator
        self._hessian = hessian

    def hessian(self) -> np.ndarray:
        """Of the joint log-likelihood at the estimate; most often, the one that ended the fit."""
        if self._hessian is None:
            self._hessian = derivatives(self.vine, self.data)[2]
        return self._hessian

    @property
    def names(self) -> Sequence[str]:
        return self.vine.parameter_names

    @property
    def n_parameters(self) -> float:
        kinds = self.vine._layout.edge_kinds
        gridded = (self.vine._pair(edge) for edge, kind in enumerate(kinds) if kind.tables)
        return super().n_parameters + sum(pair._effective_parameters() for pair in gridded)

    @property
    def stepwise(self) -> bool:
        """Whether the estimate solves other equations than the joint likelihood's."""
        return self.method != "mle" and self.vine.structure.truncation_level > 1

    @property
    def default_kind(self) -> str:
        if self.method == "itau":
            return "bootstrap"
        if self.data.are_ranks:
            return "ranks"
        return "sandwich" if self.stepwise or self.data.uneven_weights is not None else "hessian"

    def free_covariance(self, kind: str, repetitions: int, seed: int) -> Covariance:
        if self.data.distributed and kind in ("ranks", "bootstrap"):
            raise ValueError(f"kind={kind!r} needs all rows in one process; use 'sandwich'.")
        if self.method == "itau" and kind in ("sandwich", "ranks"):
            raise ValueError(
                f"kind={kind!r} needs a likelihood estimate; 'itau' needs 'bootstrap'."
            )
        require_dense(len(self.free), "The covariance")
        block = np.ix_(self.free, self.free)
        if not self.free.any():
            return Covariance(np.zeros((0, 0)))
        if kind == "bootstrap":
            return self._bootstrap(repetitions, seed)
        if kind == "hessian":
            return sandwich(-self.hessian()[block], None, symmetric=True)
        hessian = None if self.stepwise else self._hessian
        bread, meat = bread_and_meat(
            self.vine, self.data, stepwise=self.stepwise, ranks=kind == "ranks", hessian=hessian
        )
        return sandwich(bread[block], meat[block], symmetric=not self.stepwise)

    def refit(self, data: Observations) -> Estimate | None:
        """The same estimator on other data, under `jax.enable_x64()`; `None` if it fails."""
        try:
            found = self.estimator(self.vine, data, self.method, self.fixed)
        except FloatingPointError:
            return None
        return None if found.failures else found

    def _bootstrap(self, repetitions: int, seed: int) -> Covariance:
        """Resample rows, rank them again if they were ranks, and refit."""
        require_count(repetitions, "repetitions", 2)
        data, generator, draws = self.data, np.random.default_rng(seed), []
        with jax.enable_x64(), progress_bar("Bootstrap", repetitions, "fit", None) as bar:
            for _ in range(repetitions):
                rows = generator.integers(len(data.u), size=len(data.u))
                found = self.refit(data.resampled(rows))
                if found is not None:
                    draws.append(self.scale.working(np.asarray(found.vine.parameters)))
                bar.update()
        return self.bootstrap_covariance(draws, repetitions)

    def describe(self, covariance: np.ndarray) -> tuple[str, list[str], list[list[str]], int]:
        vine, layout, rows = self.vine, self.vine._layout, []
        errors = np.sqrt(np.diag(covariance))
        for index, edge in enumerate(vine.edges):
            pair, span = vine._pair(index), layout.span(index)
            tau, gradient = tau_and_gradient(pair)
            tau_error = (
                number(delta_error(gradient, covariance[span, span])) if pair.domains else ""
            )
            place, dependence = (
                [str(edge.tree), edge.label(vine.names), pair._label],
                [number(tau), tau_error],
            )
            if not pair.domains:
                rows.append([*place, "", "", "", *dependence])
            for k, name in enumerate(pair.domains, span.start):
                error = (
                    "frozen"
                    if self.fixed[k]
                    else "on bound"
                    if self.on_bound[k]
                    else number(errors[k])
                )
                rows.append([*place, name, number(self.estimates[k]), error, *dependence])
                place, dependence = [""] * 3, [""] * 2
        header = [
            "tree",
            "edge",
            "family",
            "parameter",
            "estimate",
            "std err",
            "tau",
            "tau std err",
        ]
        return f"Vine copula of {vine.dim} variables", header, rows, 4


@jax.jit(static_argnums=0)
def _unrotated_tau(kind: Kind, theta: jax.Array, tables: Any) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(lambda values: kind.build(values, tables)._tau())(theta)


def _tau(kind: Kind, _tables: Any, _row: jax.Array, *theta: jax.Array) -> tuple[jax.Array]:
    return (kind.build(theta)._tau(),)


def tau_and_gradient(pair: Any) -> tuple[float, np.ndarray]:
    """A pair's tau and its derivatives in the parameters, compiled once for all rotations."""
    kind, theta = Kind.of(pair), np.asarray(pair.parameters, np.float64)
    kernel = Kernel(_tau, (kind,), 1, kind.size, 1, fusible=not kind.tables)
    kernel = kernel.derivatives(min(1, kind.size), range(1, 1 + kind.size), optimised=False)
    if loops_of([kernel]):
        tau, *gradient = elementwise(kernel, (), np.zeros(()), *theta)
    else:
        with jax.enable_x64():
            tau, gradient = _unrotated_tau(kind, theta, kind.tables_of(pair))
    sign = -1 if pair.rotation in (90, 270) else 1
    return sign * float(tau), sign * np.asarray(gradient)
