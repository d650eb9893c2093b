"""Every script in examples/ and every Python block in the docs runs, with JAX's defaults.

The pages that show their results run when the manual is built, and not here.
"""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

ROOT = Path(__file__).parents[1]
SCRIPTS = [
    pytest.param(path, marks=[] if path.stem == "quickstart" else [pytest.mark.slow])
    for path in sorted((ROOT / "examples").glob("*.py"))
]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
EXECUTED = re.search(r"executed: \[(.*)\]", (ROOT / "mkdocs.yml").read_text())[1].split(", ")
PAGES = [
    pytest.param(p, marks=[] if p.stem == "README" else [pytest.mark.slow])
    for p in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(p.read_text()) and p.name not in EXECUTED
]

pytestmark = pytest.mark.filterwarnings("default::jaxvine.FitWarning")


def vasicek(example):
    """In the limit, `E[(L - K)+]` is a bivariate normal probability."""
    normal = stats.multivariate_normal(cov=[[1, -(0.8**0.5)], [-(0.8**0.5), 1]], seed=0)
    limit, finite = example.losses["Vasicek's limit"], example.losses["Gaussian, 500 loans"]
    for attachment in (0.03, 0.07):
        exact = 0.6 * normal.cdf([-stats.norm.ppf(attachment / 0.6), stats.norm.ppf(0.05)])
        assert np.maximum(limit - attachment, 0).mean() == pytest.approx(exact, rel=5e-3)
        assert np.maximum(finite - attachment, 0).mean() == pytest.approx(exact, rel=0.06)


def margrabe(example):
    assert_allclose(example.simulated, example.exact, rtol=1e-3)


def sums_of_gammas(example):
    limits = {"Independent": example.independent, "Gumbel, tau 0.99": example.comonotone}
    for name, exact in limits.items():
        assert abs(example.capital[name].value - exact) < 3 * example.capital[name].std_error
    assert all(risk.std_error < 0.02 * risk.value for risk in example.capital.values())


KNOWN_ANSWERS = {
    "credit_tranches": vasicek,
    "basket_option": margrabe,
    "operational_losses": sums_of_gammas,
}


@pytest.fixture(autouse=True)
def _as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield
    plt.close("all")
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    found = runpy.run_path(str(script), run_name="__main__")
    if script.stem in KNOWN_ANSWERS:
        KNOWN_ANSWERS[script.stem](SimpleNamespace(**found))
    output = capsys.readouterr().out
    assert output and not re.search(r"\bnan\b", output, re.I)
    if script.stem == "quickstart":  # it fits one screen
        lines = output.splitlines()
        assert len(lines) <= 45 and max(map(len, lines)) <= 80


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_snippets(page, capsys):
    namespace = {"__name__": "snippets"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)
    assert not re.search(r"\bnan\b", capsys.readouterr().out, re.I)
