"""The nested lists of pairs that a vine is built from."""

import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.data.arrays import as_parameter, is_placed
from jaxvine.data.matching import Names
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.layout import Layout
from jaxvine.engine.tapes import Program
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.pairs.kinds import Kind
from jaxvine.pairs.student_t import StudentT
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure

Pairs = list[list[AbstractPairCopula]]


def checked_pairs(structure: object, pairs: object) -> list[AbstractPairCopula]:
    """The pairs of all trees in one list, if they fit the structure."""
    if not isinstance(structure, VineStructure):
        raise TypeError(f"structure must be a VineStructure; got {type(structure).__name__}.")
    if not isinstance(pairs, Sequence) or not all(isinstance(tree, Sequence) for tree in pairs):
        raise TypeError("pairs must be a list of trees, each a list of pair copulas.")
    if len(pairs) > structure.truncation_level:
        raise ValueError(
            f"pairs has {len(pairs)} trees, but the structure only {structure.truncation_level}."
        )
    for level, tree in enumerate(pairs):
        if len(tree) != structure.dim - 1 - level:
            raise ValueError(
                f"pairs[{level}] must have {structure.dim - 1 - level} pairs; got {len(tree)}."
            )
        for index, pair in enumerate(tree):
            if not isinstance(pair, AbstractPairCopula):
                raise TypeError(f"pairs[{level}][{index}] must be a pair copula; got {pair!r}.")
    return [pair for tree in pairs for pair in tree]


def assembled(
    structure: VineStructure, pairs: Sequence[AbstractPairCopula], names: Names
) -> VineArrays:
    """The arrays of a vine, from the pairs of all its trees in one list."""
    layout = Layout(structure, list(map(Kind.of, pairs)), [pair.rotation for pair in pairs], names)
    values = [getattr(pair, name) for pair in pairs for name in pair.domains]
    tables = []
    for index, kind in enumerate(layout.kinds):
        edges = np.flatnonzero(layout.kind_index == index).tolist()
        own = (kind.tables_of(pairs[edge]) for edge in edges)
        tables.append(tuple(_stack(column, 0) for column in zip(*own, strict=True)))
    return VineArrays(_stack(values, -1), tuple(tables), layout)


def _stack(arrays: Sequence[Numbers], axis: int) -> Array:
    """Stack on the host where that is possible, so that float64 digits are kept."""
    if not is_placed(*arrays):
        arrays = list(map(np.asarray, arrays))
    return xp.stack(xp.broadcast_arrays(*arrays), axis) if arrays else xp.zeros(0)


def rearranged(vine: VineArrays, structure: VineStructure) -> VineArrays:
    """The same copula, on a `structure` that has its trees in another sampling order."""
    if structure == vine.structure:
        return vine
    pairs = {edge: vine.pair(index) for index, edge in enumerate(vine.structure.edges)}
    return assembled(structure, [*itertools.chain(*oriented_pairs(structure, pairs))], vine.names)


def oriented_pairs(structure: VineStructure, pairs: Mapping[Edge, AbstractPairCopula]) -> Pairs:
    """Sort pairs into trees. The R-vine array orients edges its own way, so some are flipped."""

    def oriented(edge: Edge) -> AbstractPairCopula:
        if edge in pairs:
            return pairs[edge]
        return pairs[edge._replace(conditioned=edge.conditioned[::-1])].flipped()

    return [[oriented(edge) for edge in tree] for tree in structure.trees]


def elliptical(structure: VineStructure, correlation: Numbers, df: ArrayLike | None) -> Pairs:
    """The pairs of a multivariate Gaussian copula or, with `df`, of a t copula.

    An edge has the partial correlation of its two variables given its conditioning set. Each
    variable in that set adds one degree of freedom to a t distribution.
    """
    partials = iter(structure.partial_correlations(correlation))
    return [
        [
            Gaussian(rho) if df is None else StudentT(rho, as_parameter(df) + edge.tree)
            for edge, rho in zip(tree, partials, strict=False)
        ]
        for tree in structure.trees
    ]


def restricted(vine: VineArrays, program: Program, head: Collection[int]) -> Program:
    """A forward program of the vine, without the edges that reach beyond `head`."""
    if program.steps.branch is None:
        return program
    inside = vine.layout.plan.columns >= vine.dim - len(head)
    return program._replace(steps=program.steps._replace(branch=program.steps.branch * inside))
