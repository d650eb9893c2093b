"""Kendall's tau of fitted pairs with its derivatives, for summaries and plots."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxvine.kernels.calls import batch
from jaxvine.kernels.kernel import Kernel
from jaxvine.numerics.host import broadcasting
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.kinds import Kind


@broadcasting
def _tau(kind: Kind, tables: Sequence[Array], _row: Array, *theta: Array) -> tuple[Array]:
    return (kind.build(theta, tables).unrotated_tau(),)


def taus_and_gradients(pairs: Sequence[AbstractPairCopula]) -> list[tuple[float, np.ndarray]]:
    """Each pair's tau and its derivatives in the parameters.

    One call serves all pairs of a family, in any rotation, unless each has tables of its own.
    """
    batches: defaultdict[tuple[Kind, int], list[int]] = defaultdict(list)
    for k, kind in enumerate(map(Kind.of, pairs)):
        batches[kind, k if kind.tables else -1].append(k)
    found = {}
    for (kind, _), members in batches.items():
        kernel = Kernel(_tau, (kind,), 1, kind.size, 1, fusible=not kind.tables)
        kernel = kernel.derivatives(min(1, kind.size), range(1, 1 + kind.size), optimised=False)
        tables = tuple(map(np.asarray, kind.tables_of(pairs[members[0]])))
        theta = np.array([pairs[k].parameters for k in members], np.float64)
        reads = np.zeros((len(members), 1), int)
        results = batch(kernel, np.zeros((1, 1)), reads, theta, tables)[..., 0]
        for k, (tau, *gradient) in zip(members, results, strict=True):
            sign = -1 if pairs[k].rotation in (90, 270) else 1
            found[k] = sign * float(tau), sign * np.asarray(gradient)
    return [found[k] for k in range(len(pairs))]


def taus_of(pairs: Sequence[AbstractPairCopula]) -> np.ndarray:
    """Each pair's tau."""
    return np.array([tau for tau, _ in taus_and_gradients(pairs)])
