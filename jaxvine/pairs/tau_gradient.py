"""Kendall's tau of a fitted pair with its derivatives, for summaries and plots."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxvine.kernels.calls import elementwise
from jaxvine.kernels.kernel import Kernel
from jaxvine.numerics.host import broadcasting
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.kinds import Kind


@broadcasting
def _tau(kind: Kind, tables: Sequence[Array], _row: Array, *theta: Array) -> tuple[Array]:
    return (kind.build(theta, tables).unrotated_tau(),)


def tau_and_gradient(pair: AbstractPairCopula) -> tuple[float, np.ndarray]:
    """A pair's tau and its derivatives in the parameters, compiled once for all rotations."""
    kind, theta = Kind.of(pair), np.asarray(pair.parameters, np.float64)
    kernel = Kernel(_tau, (kind,), 1, kind.size, 1, fusible=not kind.tables)
    kernel = kernel.derivatives(min(1, kind.size), range(1, 1 + kind.size), optimised=False)
    tables = tuple(map(np.asarray, kind.tables_of(pair)))
    tau, *gradient = elementwise(kernel, tables, np.zeros(()), *theta)
    sign = -1 if pair.rotation in (90, 270) else 1
    return sign * float(tau), sign * np.asarray(gradient)
