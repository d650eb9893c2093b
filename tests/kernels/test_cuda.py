"""What can be known of the CUDA back end without a GPU: PTX, lowering, launches and guards."""

import ctypes
import importlib.util
import re
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from numpy.testing import assert_allclose, assert_array_equal

import jaxvine as jv
from jaxvine.engine import edgewise, hessian_tape
from jaxvine.engine.layout import in_program_order
from jaxvine.engine.tapes import Sweep
from jaxvine.kernels import probes
from jaxvine.kernels.backend import Job
from jaxvine.kernels.cpu import machine as cpu
from jaxvine.kernels.cpu import native
from jaxvine.kernels.cuda import machine as cuda
from jaxvine.kernels.cuda import module
from jaxvine.kernels.cuda.module import Module
from jaxvine.kernels.graph import C_LIBRARY, Builder
from jaxvine.kernels.tape import single_step
from jaxvine.kernels.tracing import Code, code_of
from jaxvine.pairs.catalog import GROUPS
from jaxvine.pairs.kinds import Kind
from tests.kernels import emulation
from tests.kernels.emulation import LIBRARY, emulated_gpu
from tests.references.peers import peer_vine
from tests.vine.test_paths import EXPECTED, KEY, VINE, Morgenstern, U, loglik

NVIDIA = importlib.util.find_spec("nvidia")
PTXAS = [
    p
    for x in getattr(NVIDIA, "submodule_search_locations", [])
    for p in Path(x).glob("*/bin/ptxas")
]
needs_wheel = pytest.mark.skipif(not PTXAS, reason="NVIDIA's wheel of ptxas is for Linux")
TRACED_ANEW = jax.make_user_context()
"""With a new value, JAX reuses nothing that it has traced or compiled."""


def assemble(codes, folder, card="sm_90"):
    """The report of ptxas. It fails on any symbol that the module leaves undefined."""
    (folder / "module.ptx").write_text(Module.of(codes).ptx())
    command = [PTXAS[0], "-v", f"-arch={card}", "module.ptx", "-o", "module.cubin"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert sorted(re.findall(r"entry function '(\w+)'", done.stderr)) == sorted(module.KERNELS)
    return done.stderr


def kernels_for(work, families):
    kinds = in_program_order(map(Kind.default, families))
    if work == "hessian":
        return hessian_tape.kernels_of(kinds)
    if work == "selection":
        return [edgewise.likelihood_kernel(kind) for kind in kinds[1:]]
    return Sweep(kinds, work.removesuffix(" by row"), 3, 3, work.endswith("by row")).kernels()


WORKS = ["density", "inverse", "scores", "density by row", "selection", "hessian"]
EVERY_FAMILY = [*GROUPS["parametric"], Morgenstern]


@needs_wheel
@pytest.mark.slow
@pytest.mark.parametrize("work", WORKS)
def test_ptxas_assembles_each_module_of_all_families(work, tmp_path):
    assemble(list(map(code_of, kernels_for(work, EVERY_FAMILY))), tmp_path)


@pytest.mark.gpu
@pytest.mark.slow
@pytest.mark.parametrize("work", WORKS)
def test_each_module_of_all_families_passes_its_check(work):
    assert cuda.compiled(kernels_for(work, EVERY_FAMILY))


@needs_wheel
@pytest.mark.parametrize("card", ["sm_75", "sm_90"])
def test_ptxas_assembles_every_special_function(card, tmp_path):
    builder = Builder()
    x, y = builder.input(0), builder.input(1)
    outputs = [builder.apply(op, *[x, y][: getattr(f, "nin", 1)]) for op, f in C_LIBRARY.items()]
    report = assemble([Code(builder.finish(outputs), 2)], tmp_path, card)
    assert max(map(int, re.findall(r"'sweep'.*?Used (\d+) registers", report, re.S))) <= 168


def test_the_classic_families_need_no_libdevice():
    for work in ("density", "inverse"):
        codes = list(map(code_of, kernels_for(work, GROUPS["classic"])))
        assert "@__nv_" not in Module.of(codes).text


@needs_wheel
def test_libdevice_may_come_from_a_toolkit(monkeypatch, tmp_path):
    path = module._libdevice()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setenv("CUDA_HOME", str(path.parents[2]))
    assert module._libdevice() == path
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"jaxvine\[cuda\]"):
        module._libdevice()


def for_cuda(function, *arguments):
    traced = jax.jit(lambda *x: function(*x)).trace(*arguments)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def rows(count):
    return jax.ShapeDtypeStruct((count, 3), U.dtype)


SETS = VINE.parameters * np.linspace(0.5, 1.5, 1000)[:, None]
SWEEPS = {
    "log_prob": (VINE.log_prob, U),
    "log_prob of many rows": (VINE.log_prob, rows(10**7)),
    "gradient": (jax.value_and_grad(loglik), VINE.parameters),
    "gradient of many rows": (jax.grad(loglik, (0, 1)), VINE.parameters, rows(10**7)),
    "sample": (lambda key: VINE.sample(key, 10**7), KEY),
    "scores": (VINE.scores, U),
    "rosenblatt": (VINE.rosenblatt, U),
    "parameters for each row": (lambda p: VINE.with_parameters(p).log_prob(U), SETS[:120]),
    "their gradient for many rows": (
        jax.grad(lambda p, u: VINE.with_parameters(p).log_prob(u).sum()),
        rows(10**6),
        rows(10**6),
    ),
    "sets of parameters": (jax.vmap(jax.value_and_grad(loglik)), SETS),
    "sets and samples": (
        jax.vmap(jax.vmap(loglik, (0, None)), (None, 0)),
        SETS[:5],
        U.reshape(3, 40, 3),
    ),
    "structures": (jv.stack([VINE, VINE.truncate(1), VINE.reorder([2])]).log_prob, U),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_is_one_call_and_no_loop(name):
    function, *arguments = SWEEPS[name]
    on_cpu = jax.jit(lambda *x: function(*x)).lower(*arguments).as_text()
    for text, target in (for_cuda(function, *arguments), "cuda_"), (on_cpu, r"\w{16}\("):
        assert len(re.findall(f"custom_call @jaxvine_{target}", text)) == 1
        # On a CPU, JAX's random numbers come from a loop of their own.
        assert "stablehlo.while" not in text or (name == "sample" and text is on_cpu)


def test_a_callers_formula_is_not_fused_with_the_transposition_of_rows():
    """XLA's autotuner can take over a minute for such a fusion."""

    def payoff(scale, vine):
        return jnp.exp(scale * ndtri(vine.sample(KEY, 2**16, quasi=True))).mean()

    gradient = jax.value_and_grad(payoff, (0, 1))
    barriers = re.findall(r"optimization_barrier.*<65536x3x", for_cuda(gradient, 0.3, VINE))
    assert len(barriers) == 2  # for the draws and for their cotangents


def test_a_new_structure_or_number_of_rows_builds_no_module(monkeypatch):
    def use(vine, count):
        for_cuda(
            jax.value_and_grad(lambda v, u: v.log_prob(u).sum()), vine, np.ones((count, vine.dim))
        )
        for_cuda(lambda key: vine.sample(key, count), KEY)

    use(VINE, 10)
    monkeypatch.setattr(Module, "of", None)
    pairs = [[jv.Frank(1.0)] * 3, [jv.Clayton(1.0, rotation=180)] * 2]
    use(jv.VineCopula(jv.VineStructure.cvine([3, 1, 0, 2]), pairs), 777)
    assert not cuda.failures


@pytest.mark.parametrize(("count", "dim", "trees"), [(10**7, 15, 14), (10**5, 500, 3)])
def test_memory_does_not_grow_with_the_rows(count, dim, trees):
    """Were no array of the program's main part reused, all of them would fit in 8 GB."""
    pairs = [[jv.Clayton(1.0), jv.Frank(2.0)] * dim for _ in range(trees)]
    pairs = [tree[: dim - 1 - k] for k, tree in enumerate(pairs)]
    vine = jv.VineCopula(jv.VineStructure.dvine(range(dim)), pairs)
    u = jax.ShapeDtypeStruct((count, dim), np.float64)
    function = jax.value_and_grad(lambda vine, u: vine.log_prob(u).sum())
    with emulated_gpu():
        memory = jax.jit(function).lower(vine, u).compile().memory_analysis()
    assert 8 * count * dim < memory.temp_size_in_bytes + memory.argument_size_in_bytes < 8e9


def test_a_launch_is_bounded_for_any_batch():
    sizes = dict.fromkeys(Job._fields, 10) | {"rows": 10**6, "members": 10**6, "steps": 1000}
    launch = cuda.Launch.of(Job(**sizes | {"registers": 10**5, "summed": 10**4, "uniforms": 400}))
    assert 8 * launch.entries < 3e9 and launch.members < 10**6


def test_a_warp_adds_its_lanes_by_shuffles():
    """Here the 32 lanes are threads, and a shuffle is their exchange of two words."""
    barrier, words, lane = threading.Barrier(32, timeout=60), [0] * 32, threading.local()

    @ctypes.CFUNCTYPE(*[ctypes.c_int32] * 5)
    def shuffle(mask, word, distance, clamp):
        words[lane.number] = word
        barrier.wait()
        other = words[lane.number ^ distance] if (mask, clamp) == (-1, 31) else 0
        barrier.wait()
        return other

    native.binding().add_symbol("shuffle", ctypes.cast(shuffle, ctypes.c_void_p).value)
    text = native.source("cuda/machine.ll")
    text = text[text.index("; x, plus the x") : text.index("define internal double @get")]
    text = text.replace("llvm.nvvm.shfl.sync.bfly.i32", "shuffle").replace("internal ", "")
    text += "declare i32 @shuffle(i32, i32, i32, i32)"
    types = None, ctypes.c_void_p, ctypes.c_double, ctypes.c_int64, ctypes.c_bool
    accumulate = ctypes.CFUNCTYPE(*types)(*native.compile_module(text, native.host(), "accumulate"))
    total, x = np.array([np.nan]), np.random.default_rng(0).normal(size=(2, 32))

    def run(number):
        lane.number = number
        for k in range(2):
            accumulate(total.ctypes.data, x[k, number], number, k == 0)

    with ThreadPoolExecutor(32) as pool:
        list(pool.map(run, range(32)))
    assert_allclose(total, x.sum(), rtol=1e-14)


def test_a_gradient_is_one_launch_between_its_prologues_and_its_sums(monkeypatch):
    monkeypatch.setattr("jaxvine.numerics.blocks._KEPT_ENTRIES", 0)
    with emulated_gpu(), TRACED_ANEW(object()):
        gradient = jax.jit(jax.grad(lambda p, u: loglik(p, u))).lower(VINE.parameters, U).compile()
        LIBRARY.launches.clear()
        found = np.asarray(gradient(VINE.parameters, U))
    assert LIBRARY.launches == [("prepare", 128), ("sweep", 128), ("total", 128)]
    assert_allclose(found, VINE.scores(U).sum(0), rtol=1e-12)


@pytest.fixture
def unchecked(monkeypatch):
    """An emulated GPU, on which nothing has been tried yet."""
    monkeypatch.setattr(emulation, "_MACHINES", {})
    monkeypatch.setattr(emulation, "_WORKS", emulation.cache(emulation._WORKS.__wrapped__))
    with emulated_gpu() as gpu, TRACED_ANEW(object()):
        yield gpu


def refuse_launches(monkeypatch):
    monkeypatch.setattr(LIBRARY, "status", 701)


def miscompile(old, new):
    return lambda patch: patch.setattr(Module, "ptx", lambda self: self.text.replace(old, new))


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (refuse_launches, "the stand-in refuses"),
        (miscompile("%term = select i1 %counts", "%term = select i1 true"), "a wrong answer"),
        (miscompile("fsub contract", "fadd contract"), "a wrong answer"),
    ],
    ids=["driver", "machine", "formula"],
)
def test_a_failure_warns_once_and_falls_back(fault, reason, unchecked):
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match=reason) as caught:
        fault(patch)
        assert_allclose(jax.jit(lambda u: VINE.log_prob(u))(U), EXPECTED, atol=1e-10)
        assert_allclose(jax.jit(jv.Frank(2.0).log_prob)(U[:, :2]), jv.Frank(2.0).log_prob(U[:, :2]))
        with emulation.staying_on(unchecked):
            found = jv.select(U, families=["frank"])
    assert len(caught) == 1
    assert found.loglik == pytest.approx(peer_vine(found.model).loglik(U))


def test_a_module_that_fails_during_a_fit_leaves_it_to_the_cpu(unchecked):
    u = np.asarray(VINE.sample(KEY, 200))
    expected = jv.fit(VINE, u)
    assert cuda.works()
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="wrong answer"):
        miscompile("fsub contract", "fadd contract")(patch)
        with emulation.staying_on(unchecked):
            found = jv.fit(VINE, u)
    assert_allclose(found.model.parameters, expected.model.parameters, rtol=1e-8)


@pytest.mark.gpu
def test_the_rate_of_float64_is_measured(gpu):
    """Even for a caller inside `jit`; a failure would give 0."""
    assert jax.jit(lambda: cuda.speed_up.__wrapped__(gpu))() > 0


@pytest.mark.gpu
def test_the_logarithm_of_a_subnormal_number_is_that_of_a_cpu():
    builder = Builder()
    outputs = [builder.apply(op, builder.input(0)) for op in ("log", "sqrt")]
    code = Code(builder.finish(outputs), 1)
    reference = cpu.CpuMachine([native.compile_loop(code)])
    machine = cuda._checked([code], lambda machine: probes.agrees(machine, reference))
    tape, x = single_step(np.zeros(1, int), np.zeros(0), 2), np.array([[1e-310, -1e-310, 3e-308]])
    logarithms, roots = np.asarray(machine.run(tape, x).rows)
    assert_array_equal(logarithms[:2], [-np.inf, -np.inf])
    assert_allclose(logarithms, reference.run(tape, x).rows[0], rtol=1e-15)
    assert roots[0] == np.sqrt(1e-310)  # other operations keep such numbers
