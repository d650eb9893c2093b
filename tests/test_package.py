import ast
import subprocess
import sys
from pathlib import Path

import jaxvine as jv

# A module may import from its own entry and from earlier layers only.
LAYERS = [
    {"numerics", "reporting"},
    {"kernels"},
    {"data"},
    {"pairs", "structure", "datasets"},
    {"vine"},
    {"fitting"},
    {"margins", "measures"},
    {"joint"},
    {"bayes", "diagnostics", "regression", "risk"},
    {"ml"},
    {"dynamics"},
    {"files", "plot"},
    {"cli"},
    {"__main__"},
]


def test_imports_point_downwards():
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    root = Path(jv.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, _, rest in ((prefix + a.name).partition(".") for a in node.names):
                    other = rest.partition(".")[0]
                    if package == "jaxvine" and other not in (own, "__version__"):
                        assert level[other] < level[own], f"{path} imports {rest}"


def test_import_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxvine
jaxvine.select
assert before == {name: jax.config.values[name] for name in before}
assert not {"numpyro", "matplotlib", "pandas"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])


def test_public_names_exist():
    assert all(hasattr(jv, name) for name in dir(jv))
