"""Models of pyvinecopulib. Both directions go through its JSON, so files need no peer."""

import json
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxvine.data.frames import Native, UserData
from jaxvine.files.atomic import FilePath, replacing
from jaxvine.files.documents import DocumentError, JsonNode, Record, parse
from jaxvine.files.exchange import (
    Interval,
    converted_pairs,
    plain_form,
    refusing,
    require_ranges,
    with_numpy_leaves,
    wrong_type,
)
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.splines import spline_basis
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.catalog import BY_NAME
from jaxvine.pairs.kernel import KernelCopula
from jaxvine.pairs.smoothing import with_uniform_margins
from jaxvine.structure.structure import VineStructure

_FAMILIES: dict[str, tuple[str, list[Interval]]] = {
    "independence": ("Independence", []),
    "gaussian": ("Gaussian", [(-1, 1)]),
    "student_t": ("Student", [(-1, 1), (2, 50)]),
    "clayton": ("Clayton", [(1e-10, 28)]),
    "gumbel": ("Gumbel", [(1, 50)]),
    "frank": ("Frank", [(-35, 35)]),
    "joe": ("Joe", [(1, 30)]),
    "bb1": ("BB1", [(0, 7), (1, 7)]),
    "bb6": ("BB6", [(1, 6), (1, 8)]),
    "bb7": ("BB7", [(1, 6), (0.01, 25)]),
    "bb8": ("BB8", [(1, 8), (1e-4, 1)]),
    "tawn": ("Tawn", [(0, 1), (0, 1), (1, 60)]),
}
"""For each of our families, the peer's name and the ranges of its parameters."""
_OUR_NAMES = {theirs: ours for ours, (theirs, _) in _FAMILIES.items()}


def from_pyvinecopulib(vinecop: UserData, *, names: Sequence[str] | None = None) -> Any:
    """The jaxvine model that equals a model of pyvinecopulib.

    Args:
        vinecop: A `Vinecop`, `Bicop` or `RVineStructure`; the path of a JSON file written by
            their `to_file`; or the text of their `to_json`. The last two need no pyvinecopulib.
        names: A name for each variable of a vine.

    Returns:
        A `VineCopula`, a pair copula or a `VineStructure`.

    Examples:
        >>> text = '{"fam": "Clayton", "rot": 90, "par": {"shape": [1, 1], "data": [2.0]}}'
        >>> from_pyvinecopulib(text)
        Clayton(theta=2, rotation=90)
    """
    source, content = _json_of(vinecop)
    with refusing(f"Cannot convert {source}", DocumentError):
        root = parse(content)
        if "pair copulas" in root.expect(dict):
            _mention_discrete(root.get("var_types", []), names)
            return _read_vine(root, names)
        if names is not None:
            raise ValueError("names is for a Vinecop; a pair or a structure has no names.")
        if "fam" in root.value:
            _mention_discrete(root.get("vt", []), None)
            return _read_pair(root)
        if "order" in root.value:
            return _read_structure(root)
        advice = "; open it with jaxvine.load" if root.get("format").value == "jaxvine" else ""
        raise DocumentError(f"it is not a Vinecop, Bicop or RVineStructure{advice}.")


def to_pyvinecopulib(vine: object, path: FilePath | None = None) -> Native:
    """The model of pyvinecopulib that equals a jaxvine model.

    A family or a parameter value that pyvinecopulib does not have is an error that names
    the edge. Names of variables are not carried over.

    Args:
        vine: A `VineCopula`, a pair copula or a `VineStructure`.
        path: If given, write a JSON file for pyvinecopulib's `from_file` and return None.
            That needs no pyvinecopulib.

    Returns:
        A `Vinecop`, a `Bicop` or an `RVineStructure`.

    Examples:
        >>> from jaxvine import Gumbel
        >>> to_pyvinecopulib(Gumbel(2.0)).tau
        0.5
    """
    if isinstance(vine, VineCopula):
        kind, document = "Vinecop", _write_vine(vine)
    elif isinstance(vine, VineStructure):
        kind, document = "RVineStructure", _write_structure(vine)
    elif isinstance(vine, AbstractPairCopula):
        with refusing("pyvinecopulib cannot represent this pair"):
            kind, document = "Bicop", _write_pair(with_numpy_leaves(vine))
    else:
        raise wrong_type("vine", "a VineCopula, a pair copula or a VineStructure", vine)
    text = json.dumps(document, allow_nan=False)
    if path is not None:
        with replacing(path) as stream:
            stream.write(text.encode() + b"\n")
        return None
    try:
        import pyvinecopulib
    except ImportError:
        raise ImportError(
            "pyvinecopulib is not installed. Install it, or give a path to write its JSON file."
        ) from None
    return getattr(pyvinecopulib, kind).from_json(text)


def _json_of(vinecop: object) -> tuple[str, str | bytes]:
    """How messages refer to the argument, and its JSON."""
    if isinstance(vinecop, str) and vinecop.lstrip().startswith("{"):
        return "the JSON text", vinecop
    if isinstance(vinecop, str | os.PathLike):
        if Path(vinecop).suffix == ".cbor":
            raise ValueError(f"{vinecop} is a CBOR file; pass Vinecop.from_file(path) instead.")
        return os.fspath(vinecop), Path(vinecop).read_bytes()
    if hasattr(vinecop, "to_json") and not hasattr(vinecop, "margins"):
        return f"this {type(vinecop).__name__}", vinecop.to_json()
    raise wrong_type("vinecop", "a Vinecop, Bicop or RVineStructure, or its JSON", vinecop)


def _mention_discrete(types: JsonNode, names: Sequence[str] | None) -> None:
    discrete = [k for k, node in enumerate(types.elements()) if node.value == "d"]
    if discrete:
        columns = discrete if names is None else [x for k, x in enumerate(names) if k in discrete]
        warnings.warn(
            "The model has discrete variables, whose steps pyvinecopulib does not keep: evaluate "
            f"it on pseudo_observations(x, discrete={columns}).",
            stacklevel=3,
        )


def _read_structure(node: JsonNode) -> VineStructure:
    """The array holds positions in the order, not variables, and both count from 1."""
    order, trees = node["order"].list_of(int), node["array"]["t"].expect(int)
    dim, rows = len(order), []
    for level, row in enumerate(node["array"]["data"].elements(trees) if trees else []):
        places = row.list_of(int, dim - 1 - level)
        if not all(1 <= place <= dim for place in places):
            raise row.fault(f"must hold numbers from 1 to {dim}")
        rows.append([order[place - 1] - 1 for place in places] + [-1] * (level + 1))
    with node.blamed():
        return VineStructure([variable - 1 for variable in order], rows)


def _write_structure(structure: VineStructure) -> Record:
    place = {variable: index + 1 for index, variable in enumerate(structure.order)}
    rows = [[place[edge.conditioned[1]] for edge in tree] for tree in structure.trees]
    order = [variable + 1 for variable in structure.order]
    return {"order": order, "array": {"d": structure.dim, "t": len(rows), "data": rows}}


def _read_vine(root: JsonNode, names: Sequence[str] | None) -> VineCopula:
    structure, trees = _read_structure(root["structure"]), root["pair copulas"]
    count = 0 if trees.value is None else len(trees.expect(dict))
    if count > structure.truncation_level:
        raise trees.fault(f"has {count} trees, but the structure {structure.truncation_level}")
    pairs = [
        [_read_pair(trees[f"tree{level}"][f"pc{index}"]) for index in range(len(edges))]
        for level, edges in enumerate(structure.trees[:count])
    ]
    return VineCopula(structure, pairs, names)


def _write_vine(vine: VineCopula) -> Record:
    trees: dict[str, Record] = {}
    for edge, index, own in converted_pairs(vine, _write_pair, "pyvinecopulib cannot represent"):
        trees.setdefault(f"tree{edge.tree}", {})[f"pc{index}"] = own
    return {
        "structure": _write_structure(vine.structure),
        "pair copulas": trees or None,
        "var_types": ["c"] * vine.dim,
        "threshold": 0.0,
        "nobs_": 0,
        "loglik": None,
    }


def _read_pair(node: JsonNode) -> AbstractPairCopula:
    theirs, rotation = node["fam"].expect(str), node["rot"].expect(int)
    data = node["par"]["data"]
    values = np.zeros(0) if data.value is None else data.numbers().ravel()
    if theirs == "TLL":
        npars: Any = node.get("npars", 0.0).numbers()
        with node.blamed():
            grid: Any = _normalised(values.reshape(math.isqrt(len(values)), -1, order="F"))
            return KernelCopula(grid, npars, degree=1, rotation=rotation)
    if theirs not in _OUR_NAMES:
        raise node["fam"].fault(f"is {theirs!r}, a family that jaxvine does not have")
    family = BY_NAME[_OUR_NAMES[theirs]]
    if len(values) != len(family.domains):
        raise data.fault(f"must hold the {len(family.domains)} parameters of {theirs}")
    with node.blamed():
        return family(*values, rotation=rotation)


def _normalised(grid: np.ndarray) -> np.ndarray:
    """Before 1.0, pyvinecopulib left the margins of a TLL only nearly uniform."""
    is_square = len(grid) >= 2 and grid.shape[0] == grid.shape[1]
    if not (is_square and np.all(np.isfinite(grid) & (grid >= 0))):
        return grid  # the constructor says what is wrong
    masses = spline_basis(len(grid), 1).masses
    margins = np.concatenate([grid @ masses, masses @ grid])
    is_near = 1e-5 < np.abs(margins - 1).max() < 0.5
    return with_uniform_margins(grid, masses) if is_near else grid


def _write_pair(pair: AbstractPairCopula) -> Record:
    name, rotation, values = plain_form(pair)
    if name == "kernel" and isinstance(pair, KernelCopula):
        if pair.degree != 1:
            raise ValueError(
                f"its TLL is a KernelCopula of degree 1, but this one has degree {pair.degree}; "
                "estimate it with KernelCopula.from_data(u, degree=1)."
            )
        # The peer rotates no TLL, but the knots are symmetric, so the grid itself can turn.
        grid = np.rot90(np.asarray(pair.grid, np.float64), rotation // 90)
        if len(grid) < 3:
            raise ValueError("its TLL needs a grid of at least 3 rows.")
        # It reads "npars" only beside a log-likelihood, which for no observations is 0.
        return _pair_document("TLL", 0, grid, float(pair.effective_parameters)) | {"ll": 0.0}
    if name not in _FAMILIES:
        raise ValueError(f"it has no family {type(pair).__name__}.")
    theirs, ranges = _FAMILIES[name]
    require_ranges(name, values, ranges)
    column = np.reshape(values, (len(values), min(len(values), 1)))
    return _pair_document(theirs, rotation, column, float(len(values)))


def _pair_document(family: str, rotation: int, values: np.ndarray, npars: float) -> Record:
    return {
        "fam": family,
        "rot": rotation,
        "par": {"shape": list(values.shape), "data": values.ravel("F").tolist() or None},
        "npars": npars,
        "vt": ["c", "c"],
        "nobs": 0,
        "ll": None,
    }
