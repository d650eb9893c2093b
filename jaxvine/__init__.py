"""Differentiable vine copulas on JAX.

Each name of `__init__.pyi` is imported on first use, so `import jaxvine` is instant, the command
line's help needs no JAX, and NumPyro and matplotlib load only for those who use them.
"""

import importlib.util

import lazy_loader

from jaxvine.numerics.garbage import collector_paused as _collector_paused

__version__ = "0.3.0"

_imported, _, _names = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _collector_paused()(_imported)

# `import *` takes no namespace, such as `bayes`: each is a module of this package.
__all__ = [name for name in _names if not importlib.util.find_spec(f"{__name__}.{name}")]


def __dir__() -> list[str]:
    # `help(jaxvine)` fetches every name listed here, so none may be one that cannot load.
    usable = [name for name in _names if name != "plot" or importlib.util.find_spec("matplotlib")]
    return sorted([*usable, "__version__"])
