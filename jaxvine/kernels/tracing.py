"""The graphs that back ends compile: traced or read from the disk, and split into stages."""

import dataclasses
import threading
from functools import lru_cache, partial
from typing import NamedTuple

from jaxvine.kernels.cache import remembered
from jaxvine.kernels.graph import Graph, Inexpressible, split
from jaxvine.kernels.kernel import Kernel
from jaxvine.numerics.threads import apart

_tracing = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Stage:
    """Half of a kernel: the transforms of the data alone, or the way from those to the outputs."""

    kernel: Kernel
    is_first: bool

    @property
    def fusible(self) -> bool:
        """Whether the whole kernel may be a loop."""
        return self.kernel.fusible


Formula = Kernel | Stage


class Code(NamedTuple):
    """A graph whose first `varying` inputs differ by row; for `optimised`, see `Kernel`."""

    graph: Graph
    varying: int
    optimised: bool = True


@lru_cache(maxsize=64)
def _traced(kernel: Kernel) -> Graph:
    return remembered(kernel, partial(apart, kernel.trace))


@lru_cache(maxsize=64)
def _stages(kernel: Kernel) -> tuple[Graph, Graph]:
    return split(_traced(kernel), kernel.varying, kernel.uniform, kernel.moving)


def code_of(formula: Formula) -> Code:
    """What a back end compiles for a formula. Tracing may raise anything that the formula does."""
    # Tracing holds the interpreter, so taking turns lets LLVM start on the first graph sooner. It
    # also keeps the threads of a kernel's two stages from both tracing and splitting it.
    has_turn = _tracing.acquire(timeout=5)  # a formula that calls kernels must not wait for itself
    try:
        if isinstance(formula, Kernel):
            return Code(_traced(formula), formula.varying, formula.optimised)
        first, rest = _stages(kernel := formula.kernel)
    finally:
        if has_turn:
            _tracing.release()
    if not first.outputs:
        raise Inexpressible("a formula that ignores the data")
    if formula.is_first:
        return Code(first, kernel.varying, kernel.optimised)
    return Code(rest, len(first.outputs), kernel.optimised)
