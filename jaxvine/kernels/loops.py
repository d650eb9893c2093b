"""Each kernel's fused loop: traced or read from the disk, and compiled, once for the process."""

import logging
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any

from jaxvine.kernels import native
from jaxvine.kernels.cache import remembered
from jaxvine.kernels.graph import Graph, Inexpressible, split
from jaxvine.kernels.kernel import Kernel
from jaxvine.numerics.threads import apart, in_parallel

_LOG = logging.getLogger("jaxvine.kernels")
_tracing = threading.Lock()


def graph_of(kernel: Kernel) -> Graph:
    """The kernel's graph. Tracing it may raise anything that the formula raises."""
    # Tracing holds the interpreter. Taking turns lets LLVM start on the first graph sooner, but
    # a formula that calls other kernels must not wait for itself.
    has_turn = _tracing.acquire(timeout=5)
    try:
        return remembered(kernel, partial(apart, kernel.trace))
    finally:
        if has_turn:
            _tracing.release()


def _or_none(compiler: Callable[[Kernel], Any]) -> Callable[[Kernel], Any]:
    """Whatever stops a loop leaves the kernel to XLA, which will say if the formula is at fault."""

    @cache
    @wraps(compiler)
    def attempt(kernel: Kernel) -> Any:
        try:
            return compiler(kernel)
        except Exception:
            _LOG.debug("XLA runs %s.", kernel, exc_info=True)
            return None

    return attempt


@_or_none
def _loop(kernel: Kernel) -> native.Loop:
    return native.compile_loop(graph_of(kernel), kernel.varying, optimised=kernel.optimised)


@_or_none
def stages_of(kernel: Kernel) -> tuple[native.Loop, native.Loop]:
    """A loop for the transforms of the data alone, and one that takes them to the outputs."""
    first, rest = split(graph_of(kernel), kernel.varying, kernel.uniform, kernel.moving)
    if not first.outputs:
        raise Inexpressible("a formula that ignores the data")
    compiled = partial(native.compile_loop, optimised=kernel.optimised)
    return compiled(first, kernel.varying), compiled(rest, len(first.outputs))


_prepared: set[tuple[Any, Kernel]] = set()


def prepare(compiler: Callable[[Kernel], Any], kernels: Sequence[Kernel]) -> None:
    """Compile what is new among these. While LLVM works on one, another thread traces the next."""
    new = [k for k in dict.fromkeys(kernels) if k.fusible and (compiler, k) not in _prepared]
    if new and native.enabled():
        in_parallel(compiler, new)
        _prepared.update((compiler, kernel) for kernel in new)


def may_fuse(kernels: Sequence[Kernel]) -> bool:
    """False if it is clear without tracing that XLA must run these kernels."""
    return all(kernel.fusible for kernel in kernels) and native.enabled()


def loops_of(kernels: Sequence[Kernel]) -> list[Any] | None:
    """The loops of all these kernels, or `None` if any has none."""
    if not may_fuse(kernels):
        return None
    prepare(_loop, kernels)
    loops = [_loop(kernel) for kernel in kernels]
    return None if None in loops else loops
