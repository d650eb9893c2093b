"""Compiling LLVM text for this processor, and keeping the code where the machine finds it."""

import ctypes
import hashlib
import os
import threading
import warnings
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from types import ModuleType
from typing import Any, NamedTuple

from jaxvine.kernels.backend import Signature
from jaxvine.kernels.emit import elementary_functions, emit
from jaxvine.kernels.tracing import Code

PROCEDURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
"""The type of a native function of one pointer."""


class Target(NamedTuple):
    """A processor, in LLVM's terms."""

    triple: str
    cpu: str
    features: str = ""

    @property
    def architecture(self) -> str:
        """Such as `x86_64` or `aarch64`."""
        return self.triple.partition("-")[0].replace("arm64", "aarch64")

    @property
    def lanes(self) -> int:
        """The number of float64 in one of its vectors."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2

    def code_generator(self, level: int = 1) -> Any:
        """LLVM's code generator. The text is optimised already, so no other pass runs."""
        target = binding().Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, level, jit=True)


class Loop(NamedTuple):
    """A compiled formula, and the `digest` by which the machine finds it."""

    digest: int
    signature: Signature


class Runtime(NamedTuple):
    """The compiled machine; see `machine.ll`.

    Attributes:
        name: The name under which XLA knows it.
        work: Claims and runs the parts of a job, as a helping thread does.
        complete: Does the same, and then waits for the helpers.
        register: Adds a loop to those that the machine can find.
        handler: XLA's way in; see `ffi.ll`.
    """

    name: str
    work: Callable[[int], None]
    complete: Callable[[int], int]
    register: Callable[[ctypes.Array], None]
    handler: Callable[[int], int]


@cache
def binding() -> ModuleType:
    """LLVM itself, which is imported at first use."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@cache
def host() -> Target:
    """This processor."""
    llvm = binding()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell, and the name of the processor implies them
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def source(*paths: str) -> str:
    """The text of some of the `.ll` files in `kernels`, joined."""
    return "\n".join(files("jaxvine.kernels").joinpath(path).read_text("utf-8") for path in paths)


def digest_of(text: str) -> int:
    """A name for compiled code that is the same in every process, and fits a signed word."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 1


def machine_text(target: Target) -> str:
    """The machine and XLA's way into it, as one module."""
    processor = f"cpu/{target.architecture}.ll"
    return source("job.ll", "ffi.ll", "cpu/machine.ll", "cpu/handler.ll", processor)


_lock = threading.RLock()
_engines: list[object] = []
"""LLVM's engines own the code, which programs that XLA has compiled may call at any time."""
_entries: dict[int, ctypes.Array] = {}


def compile_module(text: str, target: Target, *names: str, level: int = 1) -> list[int]:
    """Compile a module for this process, and return the addresses of the named symbols."""
    llvm = binding()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), target.code_generator(level))
    engine.finalize_object()
    _engines.append(engine)
    return [engine.get_global_value_address(name) for name in names]


@cache
def _elementary(target: Target, lanes: int) -> str:
    """Compile the elementary functions, and return the prefix under which loops find them."""
    prefix = f"jaxvine.{hashlib.sha256(repr(target).encode()).hexdigest()[:8]}."
    functions = elementary_functions(lanes, prefix)
    with _lock:
        addresses = compile_module("\n".join(functions.values()), target, *functions)
    for name, address in zip(functions, addresses, strict=True):
        binding().add_symbol(name, address)
    return prefix


@cache
def is_available() -> bool:
    """Whether this system can run code that LLVM compiles."""
    try:
        if os.name != "posix" or host().architecture not in ("x86_64", "aarch64"):
            return False
        binding().check_jit_execution()
    except (ImportError, OSError) as error:
        warnings.warn(
            f"jaxvine cannot compile its own kernels here ({error}), so XLA runs everything, more "
            "slowly. Set JAXVINE_KERNELS=xla to choose that without a warning.",
            stacklevel=1,
        )
        return False
    return True


@cache
def runtime() -> Runtime:
    """The machine of this process. `compile_loop` is the first to ask, and holds the lock."""
    text = machine_text(host())
    work, complete, register, handler = compile_module(text, host(), *Runtime._fields[1:])
    return Runtime(
        f"jaxvine_{digest_of(text):016x}",
        PROCEDURE(work),
        ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p)(complete),
        PROCEDURE(register),
        PROCEDURE(handler),
    )


def compile_loop(code: Code, target: Target | None = None) -> Loop:
    """Compile a formula, and register it by its content."""
    # Unoptimised code gives most values a place of their own on the stack.
    size, optimised = len(code.graph.nodes), code.optimised
    target, level = target or host(), int(optimised or size > 10_000)
    # With several vectors, one proceeds while another waits for a result. A long formula has work
    # enough without, and each vector adds to the time of compilation.
    lanes = target.lanes * (4 if size < 400 and optimised else 2 if size < 1400 else 1)
    _elementary(target, 1)  # for the prologue
    text, signature = emit(code, lanes, _elementary(target, lanes))
    digest = digest_of(f"{target}{level}{text}")
    with _lock:
        if digest not in _entries:
            earlier = ctypes.addressof(_entries[next(reversed(_entries))]) if _entries else 0
            addresses = compile_module(text, target, "prologue", "loop", level=level)
            _entries[digest] = (ctypes.c_uint64 * 5)(
                digest, earlier, *addresses, signature.uniforms
            )
            runtime().register(_entries[digest])
    return Loop(digest, signature)
