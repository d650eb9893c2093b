"""Kendall's tau of a fitted pair with its derivatives, for summaries and plots."""

from typing import Any

import jax
import numpy as np

from jaxvine.kernels.calls import elementwise
from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.machines import machine_for
from jaxvine.numerics.host import broadcasting
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.kinds import Kind


@jax.jit(static_argnums=0)
@broadcasting
def _unrotated_tau(kind: Kind, theta: jax.Array, tables: Any) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(lambda values: kind.build(values, tables).unrotated_tau())(theta)


def _tau(kind: Kind, _tables: Any, _row: jax.Array, *theta: jax.Array) -> tuple[jax.Array]:
    return (kind.build(theta).unrotated_tau(),)


def tau_and_gradient(pair: AbstractPairCopula) -> tuple[float, np.ndarray]:
    """A pair's tau and its derivatives in the parameters, compiled once for all rotations."""
    kind, theta = Kind.of(pair), np.asarray(pair.parameters, np.float64)
    kernel = Kernel(_tau, (kind,), 1, kind.size, 1, fusible=not kind.tables)
    kernel = kernel.derivatives(min(1, kind.size), range(1, 1 + kind.size), optimised=False)
    if machine_for([kernel]):
        tau, *gradient = elementwise(kernel, (), np.zeros(()), *theta)
    else:
        with jax.enable_x64():
            tau, gradient = _unrotated_tau(kind, theta, kind.tables_of(pair))
    sign = -1 if pair.rotation in (90, 270) else 1
    return sign * float(tau), sign * np.asarray(gradient)
