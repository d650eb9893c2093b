"""Vines as the matrices of R's VineCopula package.

R's matrices are those of vinecopulib with the rows reversed, and R passes each pair's
arguments in the other order, so every pair is flipped on the way in and on the way out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.data.frames import Native, UserData
from jaxvine.files.exchange import (
    Interval,
    converted_pairs,
    plain_form,
    refusing,
    require_ranges,
    wrong_type,
)
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.catalog import BY_NAME
from jaxvine.structure.structure import VineStructure

_POSITIVE = math.nextafter(0, 1)
_FAMILIES: dict[str, tuple[int, list[Interval]]] = {
    "independence": (0, []),
    "gaussian": (1, [(-1, 1)]),
    "student_t": (2, [(-1, 1), (math.nextafter(2, 3), math.inf)]),
    "clayton": (3, [(0, 28)]),
    "gumbel": (4, [(1, 17)]),
    "frank": (5, [(-35, 35)]),
    "joe": (6, [(1, 30)]),
    "bb1": (7, [(_POSITIVE, 7), (1, 7)]),
    "bb6": (8, [(1, 6), (1, 8)]),
    "bb7": (9, [(1, 6), (_POSITIVE, 75)]),
    "bb8": (10, [(1, 8), (1e-4, 1)]),
}
"""For each of our families, R's code without rotation and the ranges of its parameters."""
_TAWN_1, _TAWN_2 = 104, 204
_ADDED = {0: 0, 180: 10, 90: 20, 270: 30}
"""What each rotation adds to a code."""
_NAMES = {code: name for name, (code, _) in _FAMILIES.items()} | {_TAWN_1: "tawn", _TAWN_2: "tawn"}
_MEANINGS = {
    code + added: (name, code, rotation)
    for code, name in _NAMES.items()
    for rotation, added in _ADDED.items()
    if rotation == 0 or code not in (0, 1, 2, 5)
}
"""Each code's family, unrotated code and rotation. R rotates no radially symmetric family."""


class RMatrices(NamedTuple):
    """The first four arguments of R's `RVineMatrix`, each lower triangular.

    Attributes:
        matrix: The R-vine matrix, `(dim, dim)`; variables count from 1.
        family: Each edge's family code. The first tree is in the last row.
        par: Its first parameter, negated at 90 and 270 degrees.
        par2: Its second parameter, or 0.
    """

    matrix: np.ndarray
    family: np.ndarray
    par: np.ndarray
    par2: np.ndarray


def from_r_matrices(
    matrix: Native,
    family: UserData,
    par: UserData,
    par2: UserData = None,
    *,
    names: Sequence[str] | None = None,
) -> VineCopula:
    """The vine that R's `RVineMatrix(Matrix, family, par, par2, names)` describes.

    Args:
        matrix: The R-vine matrix, lower or upper triangular; variables count from 1.
        family: R's family codes, such as 23 for a Clayton copula rotated by 90 degrees.
        par: The first parameters, negated at 90 and 270 degrees as in R.
        par2: The second parameters, if any family has one.
        names: A name for each variable.

    Returns:
        A `VineCopula` of the same density. R gives each pair its arguments in the other order, so
        its rotations by 90 degrees appear as 270, and the reverse.

    Examples:
        >>> from_r_matrices([[2, 0], [1, 1]], [[0, 0], [3, 0]], [[0, 0], [1.5, 0]]).pairs
        ((Clayton(theta=1.5),),)
    """
    structure = VineStructure.from_matrix(matrix, "VineCopula")
    shape = (structure.dim,) * 2
    given = {"family": family, "par": par, "par2": np.zeros(shape) if par2 is None else par2}
    entries = np.stack([_by_tree(values, name, shape) for name, values in given.items()], -1)
    if entries[structure.truncation_level :, :, 0].any():
        raise ValueError(
            f"matrix ends after {structure.truncation_level} trees, but family has more."
        )
    # The vine is built without pairs first, so that messages can rely on valid names.
    labels = VineCopula(structure, [], names).names or range(1, structure.dim + 1)
    pairs: list[list[AbstractPairCopula]] = [[] for _ in structure.trees]
    for tree, edges in enumerate(structure.trees):
        for index, edge in enumerate(edges):
            with refusing(f"Edge {edge.label(labels)} is invalid"):
                pairs[tree].append(_read_pair(*entries[tree, index].tolist()).flipped())
    return VineCopula(structure, pairs, names)


def to_r_matrices(vine: VineCopula) -> RMatrices:
    """The arguments `(matrix, family, par, par2)` of R's `RVineMatrix` for a vine.

    R has no truncated vines, so missing trees are filled with independence. A family or a
    parameter value that R does not have is an error that names the edge.

    Args:
        vine: The vine, with one set of parameters.

    Returns:
        A named tuple of four lower triangular NumPy arrays, each of shape `(dim, dim)`.

    Examples:
        >>> from jaxvine import Clayton
        >>> vine = VineCopula(VineStructure.dvine([0, 1]), [[Clayton(2.0, rotation=90)]])
        >>> to_r_matrices(vine).family.tolist()
        [[0, 0], [33, 0]]
    """
    if not isinstance(vine, VineCopula):
        raise wrong_type("vine", "a VineCopula", vine)
    entries = np.zeros((3, vine.dim, vine.dim))
    for edge, index, own in converted_pairs(vine, _write_pair, "R's VineCopula cannot represent"):
        entries[:, -1 - edge.tree, index] = own
    matrix = _completed(vine.structure).to_matrix("VineCopula")
    return RMatrices(matrix, entries[0].astype(np.int64), entries[1], entries[2])


def _by_tree(values: object, argument: str, shape: tuple[int, ...]) -> np.ndarray:
    """One of R's matrices, indexed by tree and edge."""
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{argument} must be a square matrix of numbers.") from None
    if array.shape != shape:
        raise ValueError(f"{argument} must have the shape of matrix, {shape}; got {array.shape}.")
    filled = np.nan_to_num(array) != 0  # R's unused entries may hold NA
    lower, upper = np.tril(filled, -1).any(), np.triu(filled, 1).any()
    if lower and upper:
        raise ValueError(f"{argument} must be triangular, but has entries on both sides.")
    return np.tril(array[::-1, ::-1] if upper else array, -1)[::-1]


def _read_pair(code: float, par: float, par2: float) -> AbstractPairCopula:
    if code not in _MEANINGS:
        raise ValueError(f"{code:g} is not a family code of R's VineCopula that jaxvine has.")
    name, unrotated, rotation = _MEANINGS[int(code)]
    family, sign = BY_NAME[name], -1 if rotation % 180 else 1
    if name == "tawn":
        values = [par2, 1.0, sign * par] if unrotated == _TAWN_1 else [1.0, par2, sign * par]
    else:
        values = [sign * par, sign * par2][: len(family.domains)]
    try:
        return family(*values, rotation=rotation)
    except ValueError as error:
        advice = f" For code {code:g}, R stores the negated parameters." if sign < 0 else ""
        raise ValueError(f"{error}{advice}") from None


def _write_pair(pair: AbstractPairCopula) -> tuple[int, float, float]:
    if plain_form(pair)[0] not in (*_FAMILIES, "tawn"):
        raise ValueError(f"it has no family {type(pair).__name__}.")
    name, rotation, values = plain_form(pair.flipped())
    sign = -1 if rotation % 180 else 1
    if name == "tawn":
        psi1, psi2, theta = values
        if psi1 == 0 or psi2 == 0:
            return 0, 0.0, 0.0  # independence, and R takes a par2 of 0 for a missing one
        if 1 not in (psi1, psi2):
            raise ValueError(f"its Tawn copulas need psi1 or psi2 to be 1; this is {pair!r}.")
        code, psi = (_TAWN_1, psi1) if psi2 == 1 else (_TAWN_2, psi2)
        return code + _ADDED[rotation], sign * theta, psi
    code, ranges = _FAMILIES[str(name)]
    require_ranges(str(name), values, ranges)
    par, par2, *_ = [sign * value for value in values] + [0.0, 0.0]
    return code + _ADDED[rotation], par, par2


def _completed(structure: VineStructure) -> VineStructure:
    """A vine with all its trees that begins with these, and has the same order.

    Later columns form a full vine, in whose next tree some edge always touches the
    variables above an empty node; that edge's one further variable may fill the node.
    """
    dim, order = structure.dim, structure.order
    array = structure.to_matrix()[: dim - 1] - 1
    for tree in range(structure.truncation_level, dim - 1):
        reached: dict[frozenset[int], int] = {}
        for column in reversed(range(dim - tree)):
            above = frozenset(array[:tree, column].tolist())
            if column < dim - 1 - tree:
                array[tree, column] = reached[above]
            reached[above] = order[column]
            if tree:
                last = int(array[tree - 1, column])
                reached[above - {last} | {order[column]}] = last
    return VineStructure(order, array)
