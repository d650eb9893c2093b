"""What the writers of all formats share, and the fewer spellings of a copula that peers know."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np

from jaxvine.data.arrays import is_traced
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.catalog import BY_NAME
from jaxvine.structure.edges import Edge

_NAMES = {family: name for name, family in BY_NAME.items()}
_SIGNED = ("gaussian", "student_t", "frank")
"""A quarter turn changes the sign of their first parameter, and a half turn nothing."""
_INDEPENDENT_AT = {"clayton": 0.0, "frank": 0.0, "joe": 1.0}

Model = TypeVar("Model")
Converted = TypeVar("Converted")
Interval = tuple[float, float]
"""The closed range that a peer accepts for a parameter."""


def with_numpy_leaves(model: Model) -> Model:
    """The model with NumPy leaves."""
    if is_traced(*jax.tree.leaves(model)):
        raise TypeError("The model is being traced; store or convert it outside jit and grad.")
    return jax.device_get(model)


def plain_form(pair: AbstractPairCopula) -> tuple[str | None, int, list[float]]:
    """A pair's family name (None for a user's own), rotation and parameters, as peers want them.

    They have no rotated Gaussian, t or Frank copula, and exclude independence from the
    range of some families, so these become the same copula under another name.
    """
    if pair.batch_shape:
        raise ValueError(f"this is a batch of shape {pair.batch_shape}; convert one at a time.")
    name, values = _NAMES.get(type(pair)), np.asarray(pair.parameters, np.float64).tolist()
    if name == "independence" or (name in _INDEPENDENT_AT and values == [_INDEPENDENT_AT[name]]):
        return "independence", 0, []
    if name == "student_t" and values[1] == np.inf:
        name, values = "gaussian", values[:1]
    if name in _SIGNED:
        return name, 0, [-values[0] if pair.rotation % 180 else values[0], *values[1:]]
    return name, pair.rotation, values


def require_ranges(name: str, values: Sequence[float], ranges: Sequence[Interval]) -> None:
    """Refuse parameters that the peer would reject, rather than move them."""
    family = BY_NAME[name]
    for parameter, value, (lower, upper) in zip(family.domains, values, ranges, strict=True):
        if not lower <= value <= upper:
            raise ValueError(
                f"its {family.__name__} needs {parameter} between {lower:g} and {upper:g}, "
                f"but this one has {value!r}."
            )


@contextmanager
def refusing(preamble: str, caught: type[ValueError] = ValueError) -> Iterator[None]:
    """Put before an error's message the part of a model, or the file, that caused it."""
    try:
        yield
    except caught as error:
        raise ValueError(f"{preamble}: {error}") from None


def converted_pairs(
    vine: VineCopula, convert: Callable[[AbstractPairCopula], Converted], failure: str
) -> Iterator[tuple[Edge, int, Converted]]:
    """Each edge, its place in its tree, and its pair in another form; an error names the edge."""
    for edges, pairs in zip(vine.structure.trees, with_numpy_leaves(vine).pairs, strict=True):
        for index, (edge, pair) in enumerate(zip(edges, pairs, strict=True)):
            with refusing(f"{failure} edge {edge.label(vine.names)}"):
                converted = convert(pair)
            yield edge, index, converted


def wrong_type(argument: str, expected: str, found: object) -> TypeError:
    """The error for an argument of the wrong type, which points to a model inside it."""
    inner = [part for part in ("model", "copula", "vinecop") if hasattr(found, part)]
    advice = f" Pass its `.{inner[0]}`." if inner else ""
    return TypeError(f"{argument} must be {expected}; got {type(found).__name__}.{advice}")
