"""Margins in JAX's single precision, which holds seven digits and nothing below 1e-38.

Eager calls on a CPU compute in float64, whatever JAX's setting. What remains to go wrong is a
value that arrives or must leave as a float32, and all of a traced call.
"""

from functools import partial
from typing import Any, ClassVar, Protocol

import jax
import numpy as np

from jaxvine.data.arrays import is_readable
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.threads import apart
from jaxvine.reporting import warn

_PROBES = np.array([-7.0, -3.0, -1.0, 1.0, 3.0, 7.0])
_TINY = float(np.finfo(np.float32).tiny)


class Formulas(Protocol):
    """What the modules on which `AbstractMargin` builds need to know of a margin."""

    discrete: ClassVar[bool]
    serial: ClassVar[bool]
    _domains: ClassVar[dict[str, Domain]]
    _vectors: ClassVar[tuple[str, ...]]
    _constants: ClassVar[tuple[str, ...]]
    _runs_in_numpy: ClassVar[bool]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def domains(self) -> dict[str, Domain]: ...

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    def has_atoms(self) -> bool: ...

    def _range(self) -> tuple[Any, Any]: ...

    def _marks(self) -> np.ndarray: ...

    def _at(self, formula: str, x: Any) -> Any: ...


def _single(x: Any) -> np.ndarray:
    """The float64 values that a float32 can stand for; XLA takes subnormal numbers for zero."""
    with np.errstate(over="ignore"):
        rounded = np.asarray(x).astype(np.float32).astype(np.float64)
    return np.where(np.abs(rounded) < _TINY, 0, rounded)


def restored(margin: Formulas, x: np.ndarray) -> np.ndarray:
    """In float64. A level or bound is itself again after float32, and 3 * 0.1 the level 0.3."""
    x, marks = x.astype(np.float64), margin._marks().astype(np.float64)
    inexact = marks[_single(marks) != marks]
    if not inexact.size:
        return x
    nearest = inexact[np.searchsorted(inexact[:-1] / 2 + inexact[1:] / 2, x)]
    is_close = (_single(nearest) == x) | (margin.discrete & (abs(x - nearest) < 1e-15 * abs(x)))
    return np.where(is_close & ~np.isin(x, marks), nearest, x)


def narrowed(margin: Formulas, x: np.ndarray, label: str) -> np.ndarray:
    """Quantiles in float32, inside the support, with a warning if that harms them."""
    rounded = _single(x)
    warn_if_lost(margin, label, is_certain=bool((np.isinf(rounded) & np.isfinite(x)).any()))
    rounded = np.where((rounded == 0) & (x != 0), np.copysign(_TINY, x), rounded).astype(np.float32)
    # In a batch, each member may have ends of its own.
    ends = margin._range() if margin.batch_shape else margin._marks()
    for mark in () if margin.has_atoms else ends:
        end = _single(mark).astype(np.float32)
        inward = np.nextafter(end, np.where(x < mark, -np.inf, np.inf).astype(np.float32))
        rounded = np.where((rounded == end) & np.isfinite(end) & (x != mark), inward, rounded)
    return rounded


def _merges_atoms(margin: Formulas, quantiles: np.ndarray) -> bool:
    """Whether two atoms become one, or a whole number becomes another."""
    atoms = np.union1d(margin._marks(), quantiles if margin.discrete else [])
    rounded = _single(atoms)
    return len(np.unique(rounded)) < len(atoms) or bool((rounded != atoms)[atoms % 1 == 0].any())


def _is_lost(margin: Formulas, with_parameters: bool) -> bool:
    """Whether rounding takes a quantile out of range, or moves it by a thousandth of the spread."""
    x = margin._at("_quantile", _PROBES)
    rounded, middle = _single(x), x[2:4]
    if ((rounded == 0) != (x == 0)).any() or (np.isinf(rounded) != np.isinf(x)).any():
        return True
    if 0 < 4e-3 * np.ptp(middle) < np.spacing(np.float32(abs(middle).max())):
        return True
    if margin.has_atoms or not with_parameters:
        return margin.has_atoms and _merges_atoms(margin, x)
    coarse = jax.tree.map(lambda leaf: _single(leaf) if leaf.dtype.kind == "f" else leaf, margin)
    return not (abs(coarse._at("_upper_logit", rounded[2:4]) - _PROBES[2:4]) < 1e-2).all()


def warn_if_lost(
    margin: Formulas, label: str, *, is_traced: bool = False, is_certain: bool = False
) -> None:
    """Warn if float32 cannot tell the margin's values apart or, in traced code, its parameters."""
    is_plain = not (margin.serial or margin.batch_shape)
    if not is_certain and is_plain and all(map(is_readable, jax.tree.leaves(margin))):
        check = partial(_is_lost, jax.tree.map(np.asarray, margin), is_traced)
        is_certain = apart(check) if is_traced else check()
    if is_certain:
        warn(
            f"JAX's default precision, float32, cannot hold the values of {label}. Call "
            "jax.config.update('jax_enable_x64', True) at start-up, or rescale the column. Outside "
            "jax.jit, sample_table and log_prob of a float64 table keep every digit."
        )
