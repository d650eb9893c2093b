"""Every script in examples/ and every Python block in the docs runs, with JAX's defaults."""

import re
import runpy
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = [
    pytest.param(path, marks=[] if path.stem == "quickstart" else [pytest.mark.slow])
    for path in sorted((ROOT / "examples").glob("*.py"))
]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    pytest.param(p, marks=[] if p.stem in ("README", "index") else [pytest.mark.slow])
    for p in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(p.read_text())
]

pytestmark = pytest.mark.filterwarnings("default::jaxvine.FitWarning")


@pytest.fixture(autouse=True)
def _as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    output = capsys.readouterr().out
    assert output and not re.search(r"\bnan\b", output, re.I)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_snippets(page, capsys):
    namespace = {"__name__": "snippets"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)
    assert not re.search(r"\bnan\b", capsys.readouterr().out, re.I)
