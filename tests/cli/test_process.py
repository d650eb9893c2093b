"""What only a real process shows: imports, the cache folder, pipes and signals."""

import os
import subprocess
import sys
import time
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest

import jaxvine as jv
from jaxvine.cli.main import run

ROOT = Path(__file__).parents[2]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
linux = pytest.mark.skipif(sys.platform != "linux", reason="signals and XDG_CACHE_HOME")


@pytest.fixture
def start(tmp_path):
    def start(*arguments, flags=()):
        kept = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        environment = {**kept, "PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path / "cache")}
        command = [sys.executable, *flags, "-m", "jaxvine", *arguments]
        return subprocess.Popen(command, cwd=tmp_path, env=environment, **PIPES)

    jv.save(jv.Independence(), tmp_path / "pair.json")
    return start


def test_the_script_is_declared():
    script = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["jaxvine"]
    assert EntryPoint("jaxvine", script, "console_scripts").load() is run


@pytest.mark.parametrize("arguments", [[], ["--help"], ["fit", "--help"], ["--version"]])
def test_help_loads_nothing_heavy(start, arguments):
    with start(*arguments, flags=["-X", "importtime"]) as process:
        out, imports = process.communicate()
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert process.returncode == 0 and "jaxvine" in out
    assert "argparse" in loaded and not loaded & {"jax", "numpy", "scipy"}


@pytest.mark.slow
@linux
def test_a_closed_pipe_is_quiet_and_programs_are_cached(start, tmp_path):
    with start("sample", "pair.json", "-n", "100000", "--seed", "1") as process:
        assert process.stdout.readline() == "0,1\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)
    assert any((tmp_path / "cache" / "jaxvine").iterdir())


@pytest.mark.slow
@linux
def test_termination_leaves_the_output_whole(start, tmp_path):
    (tmp_path / "cache").touch()  # no cache folder can be made, which must not matter
    (tmp_path / "draws.csv").write_text("old")
    with start("sample", "pair.json", "-n", "100000000", "-o", "draws.csv") as process:
        while process.poll() is None and not any(p.stat().st_size for p in tmp_path.glob(".*tmp")):
            time.sleep(0.05)
        process.terminate()
        assert (process.stderr.read(), process.wait()) == ("jaxvine: error: Interrupted.\n", 130)
    assert (tmp_path / "draws.csv").read_text() == "old" and not list(tmp_path.glob(".*tmp"))


@linux
def test_an_interrupt_during_garbage_collection_is_not_lost():
    code = """
import gc, signal, sys, time, types
from jaxvine.cli.main import run

def command(_options):
    gc.callbacks.append(lambda *_: gc.callbacks.clear() or signal.raise_signal(signal.SIGTERM))
    gc.collect()
    for _ in range(3000):
        time.sleep(0.01)

sys.modules["jaxvine.cli.show"] = types.SimpleNamespace(run=command)
run()
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-c", code, "show", "model.json"]
    done = subprocess.run(command, cwd=ROOT, env=environment, **PIPES)
    assert (done.stderr, done.returncode) == ("jaxvine: error: Interrupted.\n", 130)


@pytest.mark.slow
@linux
def test_a_damaged_entry_of_the_cache_is_replaced_in_silence(start, tmp_path):
    def run_once():
        with start("sample", "pair.json", "-n", "2", "--seed", "1") as process:
            return process.communicate()

    first, entries = run_once(), list(tmp_path.rglob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert entries and run_once() == first
    assert all(entry.stat().st_size > 100 for entry in entries if entry.exists())


@pytest.mark.slow
@linux
def test_a_user_without_a_home_loses_only_the_cache(tmp_path):
    code = """
import logging, pwd, sys
pwd.getpwuid = {}.__getitem__
import jaxvine as jv
from jaxvine.cli.main import run

logging.getLogger("jaxvine.kernels").setLevel("DEBUG")
logging.getLogger("jaxvine.kernels").addFilter(lambda record: record.exc_info and sys.exit(3))
jv.Clayton(2.0).log_prob([0.3, 0.4])
run()
"""
    environment = {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, **PIPES)
    assert done.returncode == 0 and "usage" in done.stdout and not list(tmp_path.iterdir())


@pytest.mark.slow
@linux
def test_a_forked_worker_fails_at_once_and_names_the_start_method_that_works():
    code = """
import multiprocessing, jax, jaxvine as jv

key = jax.random.key(0)
u = jv.Clayton(2.0).sample(key, 50)
vine = jv.select(u, families=["clayton"]).model
methods = (jv.VineCopula.log_prob, vine, u), (jv.VineCopula.sample, vine, key)
calls = (jv.select, u), *methods, (jv.Joe.tau, jv.Joe(2.0))
with multiprocessing.get_context("fork").Pool(1) as pool:
    for function, *arguments in calls:
        try:
            pool.apply_async(function, arguments).get(60)
        except RuntimeError as error:
            print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, timeout=300, **PIPES)
    assert done.stdout.count("get_context('spawn')") == 4, done.stderr
