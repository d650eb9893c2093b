"""Running a kernel's loop as it is compiled for this processor, and for older ones."""

import numpy as np
import pytest

from jaxvine.kernels import machine, native
from jaxvine.kernels.loops import graph_of

HOST = native.host()
TARGETS = {"host": HOST}
if HOST.architecture == "x86_64":
    TARGETS["sse2"] = native.Target(HOST.triple, "x86-64", "+sse2")
    if "+avx2" in HOST.features.split(","):
        TARGETS["avx2"] = native.Target(HOST.triple, "haswell", "+avx,+avx2,+fma")

CHOICES = {name: {"target": target} for name, target in TARGETS.items()}
CHOICES["unoptimised"] = {"optimised": False}

each_target = pytest.mark.parametrize("target", CHOICES.values(), ids=CHOICES)


def loop_for(kernel, target=None):
    """A function from `(columns, uniforms)` to the outputs, which cannot fall back to XLA."""
    graph = graph_of(kernel)
    loop, count = native.compile_loop(graph, kernel.varying, **target or {}), kernel.varying
    writes = count + np.arange(kernel.outputs)

    def run(columns, uniforms=()):
        steps = np.zeros(1, int), np.arange(count)[None], writes[None], np.array([uniforms], float)
        return machine.run([loop], machine.Tape(writes[-1] + 1, *steps, writes), np.array(columns))

    return run
