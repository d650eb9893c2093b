"""A stand-in for NVIDIA's driver, which runs the CUDA back end's own LLVM text on the host.

XLA calls the real handler, which launches the real three kernels through these functions. Only
the number of a thread and the sum over a warp are replaced, since the threads run one by one.
"""

import contextlib
import ctypes
import re
import threading
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_int64, c_uint, c_void_p
from functools import cache
from unittest import mock

import jax

from jaxvine.kernels import machines, placement, primitive
from jaxvine.kernels.cpu import native
from jaxvine.kernels.cuda import driver
from jaxvine.kernels.cuda import machine as cuda
from jaxvine.kernels.cuda.module import KERNELS, Module

STREAM = 0x5EED

_ONE_BY_ONE = """
@number = global i64 0
define internal i64 @thread() {
  %number = load i64, ptr @number
  ret i64 %number
}
define internal void @accumulate(ptr %sum, double %x, i64 %lane, i1 %starts) {
  %leads = icmp eq i64 %lane, 0
  %is.first = and i1 %leads, %starts
  %old = load double, ptr %sum
  %before = select i1 %is.first, double 0.0, double %old
  %after = fadd double %before, %x
  store double %after, ptr %sum
  ret void
}
"""
_GRID = """
define void @grid_NAME(ptr %job, i64 %threads) {
entry:
  %j = load %Job, ptr %job
  ; XLA's threads flush subnormal numbers, and a GPU does not.
  %mode = call i64 @flush_subnormals()
  %keeping = and i64 %mode, -16810049
  call void @restore(i64 %keeping)
  br label %run
run:
  %k = phi i64 [0, %entry], [%next, %run]
  store i64 %k, ptr @number
  call void @NAME(%Job %j)
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %threads
  br i1 %more, label %run, label %done
done:
  call void @restore(i64 %mode)
  ret void
}
"""


def for_the_host(text):
    """A module's text, whose kernels `grid_prepare`, ... take a job and a number of threads."""
    for name in ("thread", "exchanged", "accumulate"):
        pattern = rf"^define internal \w+ @{name}\(.*?^}}"
        text, count = re.subn(pattern, "", text, flags=re.S | re.M)
        assert count == 1
    text = re.sub(r"call void @llvm.nvvm.barrier.*", "", text)  # it only saves time
    text = text.replace("ptx_kernel ", "").replace("@__nv_", "@")
    text += native.source(f"cpu/{native.host().architecture}.ll")
    return text + _ONE_BY_ONE + "".join(_GRID.replace("NAME", name) for name in KERNELS)


class Library:
    """The driver's functions, with their signatures in cuda.h.

    Attributes:
        modules: The text of each module that was loaded.
        launches: The name and the number of threads of each launch.
        status: What launches return, without running, unless it is 0.
    """

    def __init__(self):
        self.modules, self.launches, self.status = [], [], 0
        self._kernels, self._lock = [], threading.Lock()
        self._message = ctypes.create_string_buffer(b"the stand-in refuses")
        handle, options = POINTER(c_void_p), (c_void_p, c_void_p, c_uint)
        signatures = {
            "cuInit": (self._start, c_uint),
            "cuLibraryLoadData": (self._load, handle, c_char_p, *options, *options),
            "cuLibraryGetKernel": (self._kernel, handle, c_void_p, c_char_p),
            "cuLaunchKernel": (self._launch, c_void_p, *[c_uint] * 7, c_void_p, handle, c_void_p),
            "cuGetErrorString": (self._describe, c_int, handle),
        }
        for name, (function, *arguments) in signatures.items():
            setattr(self, name, CFUNCTYPE(c_int, *arguments)(function))

    def _start(self, flags):
        return flags

    def _load(self, module, text, *_options):
        names = [f"grid_{name}" for name in KERNELS]
        addresses = native.compile_module(
            for_the_host(text.decode()), native.host(), *names, level=0
        )
        module[0] = 1 + len(self._kernels)
        self._kernels += zip(KERNELS, map(CFUNCTYPE(None, c_void_p, c_int64), addresses))  # noqa: B905
        self.modules.append(text)
        return 0

    def _kernel(self, kernel, module, name):
        kernel[0] = module + KERNELS.index(name.decode())
        return 0

    def _launch(self, kernel, blocks, y, z, size, height, depth, shared, stream, arguments, extra):
        if (y, z, height, depth, shared, stream, extra) != (1, 1, 1, 1, 0, STREAM, None):
            return 1
        if size % 32 or not blocks:
            return 1
        name, grid = self._kernels[kernel - 1]
        with self._lock:
            self.launches.append((name, blocks * size))
            if not self.status:
                grid(arguments[0], blocks * size)
        return self.status

    def _describe(self, _status, text):
        text[0] = ctypes.addressof(self._message)
        return 0


LIBRARY = Library()
_HANDLER = CFUNCTYPE(c_void_p, c_void_p)


@_HANDLER
def _stream(arguments):
    c_void_p.from_address(arguments + 24).value = STREAM


@_HANDLER
def _handler(frame):
    """XLA has no stream on a CPU, so the real handler gets a table of functions with one."""
    api = c_void_p.from_address(frame + 16)
    real, table = api.value, (c_void_p * 20)()
    if real:
        ctypes.memmove(table, real, ctypes.sizeof(table))
        table[10], api.value = ctypes.cast(_stream, c_void_p), ctypes.addressof(table)
    try:
        return ctypes.cast(_driver().handler, _HANDLER)(frame)
    finally:
        api.value = real


@cache
def _driver():
    return driver.Driver(LIBRARY)


@cache
def _connected():
    jax.ffi.register_ffi_target(driver.target_name(), jax.ffi.pycapsule(_handler), platform="cpu")
    return _driver()


_MACHINES, _WORKS = {}, cache(cuda.works.__wrapped__)


@contextlib.contextmanager
def emulated_gpu():
    """JAX's first device poses as a GPU. Programs for it are lowered as they are for CUDA."""
    gpu = jax.devices()[0]

    def inside_xla(formulas, platform):
        is_for_gpu = jax.default_device.value in (None, gpu)
        return machines.machine_inside_xla(formulas, "cuda" if is_for_gpu else platform)

    with (
        mock.patch.multiple(driver, gpus=lambda: [gpu], connected=_connected),
        mock.patch.multiple(cuda, _machines=_MACHINES, works=_WORKS, failures=[]),
        mock.patch.object(Module, "ptx", lambda module: module.text),
        mock.patch.object(primitive, "machine_inside_xla", inside_xla),
    ):
        yield gpu


@contextlib.contextmanager
def staying_on(gpu):
    """All work goes where it would if its arrays were committed to this GPU, real or emulated."""
    token = placement._current.set(placement._Placement(gpu, True))
    try:
        with mock.patch("jaxvine.numerics.host.cpu_device", lambda: None):
            yield
    finally:
        placement._current.reset(token)
