"""Settings shared by the tests and by the examples in docstrings."""

import gc
import os
import tempfile

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

_PATH = jax.make_user_context(default_value="fused")
"""It keeps JAX from reusing for one path what it has traced for the other."""


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("needs --slow")


def pytest_configure(config):
    # The workers and their subprocesses share an empty cache, and leave the user's alone.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXVINE_CACHE_DIR"] = folder.name
    jax.config.update("jax_enable_x64", True)


def pytest_sessionfinish():
    # pytest collects garbage several times on its way out, and xdist interrupts a worker that
    # takes five seconds over that.
    jax.clear_caches()
    gc.freeze()


@pytest.fixture(params=["fused", pytest.param("xla", marks=pytest.mark.slow)])
def both_paths(request, monkeypatch):
    """Run a test with fused kernels, and again as on an accelerator."""
    monkeypatch.setenv("JAXVINE_KERNELS", request.param)
    with _PATH(request.param):
        yield request.param


@pytest.fixture(autouse=True)
def _release_programs():
    """Each program that a test jits holds memory maps, of which Linux allows a process 65,530.

    They are counted after every test, since one file alone can make over 40,000.
    """
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps", "rb") as maps:
            if maps.read().count(b"\n") > 30_000:
                jax.clear_caches()
