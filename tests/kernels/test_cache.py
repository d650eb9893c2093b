"""The disk cache of traced kernels is only ever a saving of time."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxvine as jv
from jaxvine.kernels import cache
from jaxvine.kernels.kernel import Kernel
from jaxvine.margins.evaluation import kernel_of
from jaxvine.pairs.formulas import solve_kernel, terms_kernel
from jaxvine.pairs.kinds import Kind

KERNEL = terms_kernel(Kind(jv.Clayton))
graph_of = functools.cache(Kernel.trace)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVINE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def entries(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def traces(kernel):
    """Whether asking for the kernel's graph traces it; the graph must be right either way."""
    graph, calls = graph_of(kernel), []
    assert cache.remembered(kernel, lambda: calls.append(1) or graph) == graph
    return bool(calls)


@pytest.mark.parametrize(
    "kernel",
    [solve_kernel(Kind(jv.StudentT), False), kernel_of(jv.margins.Gamma(1, 1), "_upper_logit")],
    ids=["tables and branches", "scans"],
)
def test_a_graph_is_traced_once_and_stored_as_json(kernel, folder):
    assert traces(kernel) and not traces(kernel)
    (entry,) = entries(folder)
    assert len(json.loads(entry.read_text().splitlines()[1])[0]) == len(graph_of(kernel).nodes)


def test_whatever_can_change_a_graph_is_in_its_key(folder, monkeypatch, tmp_path):
    others = terms_kernel(Kind(jv.Gumbel)), terms_kernel(Kind(jv.Clayton), True)
    assert all(
        map(traces, [KERNEL, *others, KERNEL.derivatives(1, [0]), KERNEL.derivatives(1, [1])])
    )
    editions = {cache._edition()}
    monkeypatch.setattr("jax.__version__", "99")
    editions.add(cache._edition())
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    for text in ("x = 1", "x = 2"):
        (tmp_path / "formula.py").write_text(text)
        editions.add(cache._edition())
    assert len(editions) == 4
    monkeypatch.setattr(cache, "_EDITION", cache._edition())
    assert traces(KERNEL)


def test_a_users_family_is_never_stored(folder):
    class Clayton(jv.Clayton):
        __module__, __qualname__ = jv.Clayton.__module__, "Clayton"

    assert traces(KERNEL) and all(traces(terms_kernel(Kind(Clayton))) for _ in range(2))
    assert len(entries(folder)) == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: b"",
        lambda x: x[:-9],
        lambda x: x.replace(b"add", b"sub", 1),
        lambda x: b"\xff" * 99,
    ],
)
def test_a_damaged_entry_is_replaced(damage, folder):
    traces(KERNEL)
    (entry,) = entries(folder)
    entry.write_bytes(damage(entry.read_bytes()))
    assert traces(KERNEL) and not traces(KERNEL)


def test_an_entry_under_another_name_is_not_believed(folder):
    other = terms_kernel(Kind(jv.Gumbel))
    assert traces(KERNEL) and traces(other)
    first, second = entries(folder)
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0]), first.write_bytes(contents[1])
    assert traces(KERNEL) and traces(other)


def test_a_folder_that_cannot_be_made_or_written_is_harmless(folder, monkeypatch):
    folder.touch()
    assert traces(KERNEL) and traces(KERNEL)
    folder.unlink()

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "replace", refuse)
    assert traces(KERNEL) and traces(KERNEL) and not entries(folder)


def test_the_folder_can_be_turned_off_and_is_by_default_the_users(monkeypatch, tmp_path):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name, **_: tmp_path / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXVINE_CACHE_DIR", "")
    assert traces(KERNEL) and not entries(tmp_path)
    monkeypatch.delenv("JAXVINE_CACHE_DIR")
    assert traces(KERNEL) and len(entries(tmp_path / "jaxvine")) == 1


def test_only_long_unused_editions_are_cleared_away(folder):
    old, recent, foreign = (
        folder / "traced-kernels" / name for name in ("0" * 16, "1" * 16, "mine")
    )
    for path in (old, recent, foreign):
        path.mkdir(parents=True)
    os.utime(old, (0, 0)), os.utime(foreign, (0, 0))
    traces(KERNEL)
    assert [path.exists() for path in (old, recent, foreign)] == [False, True, True]


@pytest.mark.slow
def test_processes_share_the_folder_and_jaxs_own_cache(folder):
    code = """
import sys, jax, jaxvine as jv
from jaxvine.kernels.kernel import Kernel
if sys.argv[1:]:
    jv.Gumbel(2.0).log_prob([0.3, 0.4])  # so that loops are registered in another order
    Kernel.trace = None
    jax.monitoring.register_event_listener(lambda event, **_: print(event, file=sys.stderr))
pair = jv.Clayton(2.0)
assert "jaxvine_" in jax.jit(pair.log_prob).lower(jax.numpy.ones(2)).as_text()
print(float(jax.jit(pair.log_prob)(jax.numpy.array([0.3, 0.4]))))
"""
    options = {
        "cwd": Path(__file__).parents[2],
        "env": os.environ
        | {"JAX_COMPILATION_CACHE_DIR": str(folder / "xla")}
        | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"},
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
    }
    together = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(2)]
    outputs = [process.communicate(timeout=300) for process in together]
    later = subprocess.run([sys.executable, "-c", code, "untraced"], check=True, **options)
    assert "cache_hits" in later.stderr
    expected = np.log(3 * 0.12**-3 * (0.3**-2 + 0.4**-2 - 1) ** -2.5)
    for output in (outputs[0][0], outputs[1][0], later.stdout):
        assert float(output) == pytest.approx(expected, rel=1e-6)
