"""NVIDIA's driver: loading modules of PTX, and giving XLA the handler that launches them."""

import ctypes
from functools import cache

import jax

from jaxvine.kernels.cpu import native
from jaxvine.kernels.cuda.module import KERNELS

_HANDLER = "job.ll", "ffi.ll", "cuda/handler.ll"


@cache
def target_name() -> str:
    """The name under which XLA knows the handler. Lowering needs it, but needs no driver."""
    return f"jaxvine_cuda_{native.digest_of(native.source(*_HANDLER)):016x}"


class Driver:
    """The `handler` that XLA calls, connected to the functions of the driver's `library`."""

    def __init__(self, library: ctypes.CDLL) -> None:
        names = "handler", "register", "launch_kernel", "error_string"
        text = native.source(*_HANDLER)
        handler, register, *variables = native.compile_module(text, native.host(), *names)
        functions = library.cuLaunchKernel, library.cuGetErrorString
        for variable, function in zip(variables, functions, strict=True):
            address = ctypes.cast(function, ctypes.c_void_p).value
            ctypes.c_void_p.from_address(variable).value = address
        self.handler, self._register = native.PROCEDURE(handler), native.PROCEDURE(register)
        self._library = library
        self._entries: list[ctypes.Array[ctypes.c_uint64]] = []
        self._call("cuInit", 0)

    def _call(self, function: str, *arguments: object) -> None:
        if status := getattr(self._library, function)(*arguments):
            description = ctypes.c_char_p()
            self._library.cuGetErrorString(status, ctypes.byref(description))
            raise RuntimeError(f"CUDA error {status}: {(description.value or b'').decode()}")

    def load(self, digest: int, ptx: str) -> None:
        """Make a module's kernels known to the handler, for all cards and for good."""
        module, kernels = ctypes.c_void_p(), [ctypes.c_void_p() for _ in KERNELS]
        no_options = None, None, 0, None, None, 0
        self._call("cuLibraryLoadData", ctypes.byref(module), ptx.encode(), *no_options)
        for kernel, name in zip(kernels, KERNELS, strict=True):
            self._call("cuLibraryGetKernel", ctypes.byref(kernel), module, name.encode())
        earlier = ctypes.addressof(self._entries[-1]) if self._entries else 0
        addresses = (kernel.value or 0 for kernel in kernels)
        self._entries.append((ctypes.c_uint64 * 5)(digest, earlier, *addresses))
        self._register(self._entries[-1])


@cache
def connected() -> Driver:
    """This process's driver, whose handler XLA knows from now on."""
    driver = Driver(ctypes.CDLL("libcuda.so.1"))
    jax.ffi.register_ffi_target(target_name(), jax.ffi.pycapsule(driver.handler), platform="CUDA")
    return driver


def gpus() -> list[jax.Device]:
    """The CUDA devices of this process."""
    try:
        return list(jax.local_devices(backend="cuda"))
    except RuntimeError:
        return []
