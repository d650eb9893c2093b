"""What the user knows of a structure beforehand."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxvine.data.matching import Names, variable_indices, variable_key
from jaxvine.structure.edges import Edge
from jaxvine.structure.trees import Trees, edge_of, ends

Options = Mapping[str, Any]
"""Keyword arguments of `select`."""
EdgeList = Iterable[Edge | Sequence[Any]]
"""Edges as `(a, b)`, `(a, b, conditioning_set)` or `Edge`, with names or numbers."""


@dataclasses.dataclass(frozen=True)
class Constraints:
    """Edges that a vine must have and must not have, with their variables in ascending order.

    Attributes:
        required: The edges that it must have, each with the argument that asks for it.
        forbidden: Those that it must not have.
        first: Variables that it must be able to simulate first.
        leaves: Variables that must be in no conditioning set.
    """

    required: dict[Edge, str]
    forbidden: frozenset[Edge]
    first: frozenset[int]
    names: Names
    dim: int
    leaves: frozenset[int] = frozenset()

    @classmethod
    def of(cls, dim: int, names: Names, options: Options) -> "Constraints":
        """Validate those options of `select` that state constraints."""
        wanted = dict.fromkeys(read_edges(options["required"], dim, names, "required"), "required")
        centres = variable_indices(options["roots"], dim, names, "roots")
        for tree, root in enumerate(centres):
            for variable in sorted(set(range(dim)) - set(centres[: tree + 1])):
                wanted[edge_of(int(root), variable, map(int, centres[:tree]))] = "roots"
        unwanted = frozenset(read_edges(options["forbidden"], dim, names, "forbidden"))
        if both := sorted(unwanted & wanted.keys()):
            raise ValueError(
                f"Edge {both[0].label(names)} is forbidden, but {wanted[both[0]]} asks for it."
            )
        first = frozenset(variable_indices(options["conditioning"], dim, names, "conditioning"))
        return cls(wanted, unwanted, first, names, dim)

    @cached_property
    def subvines(self) -> frozenset[frozenset[int]]:
        """Sets of variables whose edges must form a vine of their own.

        An edge `a,b | D` is in a vine just if `D + a`, `D + b` and `D + a + b` are such sets.
        A variable is in no conditioning set just if all the others are one.
        """
        sets = (own for edge in self.required for own in (edge.variables, *ends(edge)))
        every = frozenset(range(self.dim))
        others = (every - own for leaf in self.leaves for own in ({leaf}, self.leaves))
        return frozenset(own for own in (self.first, *sets, *others) if len(own) > 1)

    def favoured(self, edges: Sequence[Edge], weights: np.ndarray, dim: int) -> np.ndarray:
        """Weights under which the heaviest tree meets the constraints, if any tree does.

        Among the variables of a set, a tree has the most edges just if they are connected. So an
        edge gets a bonus, beyond all weights, for each of the `subvines` that contains it.
        """
        if not (self.subvines or self.forbidden):
            return weights
        sets = [edge.variables for edge in edges]
        bonus = np.array([sum(own <= other for other in self.subvines) for own in sets])
        if self.forbidden:
            bonus += np.array([edge not in self.forbidden for edge in edges])
        return weights + bonus * dim * (1 + weights.max())

    def fault(self, trees: Trees) -> str | None:
        """A constraint that these trees, or any vine that begins with them, would break."""
        edges = set(itertools.chain(*trees))
        if present := self.forbidden & edges:
            return f"leave out edge {min(present).label(self.names)}, as forbidden asks"
        if not self.subvines:
            return None
        sets = [edge.variables for edge in edges]

        def is_broken(own: frozenset[int]) -> bool:
            # A vine of m variables has (m - 1) + ... + (m - levels) edges in its first trees.
            levels = min(len(trees), len(own) - 1)
            return sum(other <= own for other in sets) < levels * (2 * len(own) - levels - 1) // 2

        broken = set(filter(is_broken, self.subvines))
        for edge, argument in self.required.items() if broken else ():
            if broken & {edge.variables, *ends(edge)}:
                return f"have edge {edge.label(self.names)}, as {argument} asks"
        return "simulate the variables of conditioning first" if broken else None

    def require_depth(self, levels: int) -> None:
        """Raise if a required edge lies beyond the last tree."""
        for edge, argument in self.required.items():
            if edge.tree >= levels:
                raise ValueError(
                    f"{argument} asks for edge {edge.label(self.names)}, which needs "
                    f"{edge.tree + 1} trees, but the vine has only {levels}. Raise truncation."
                )


def read_edges(edges: EdgeList, dim: int, names: Names, argument: str) -> list[Edge]:
    """An argument that lists edges."""
    if isinstance(edges, str | Edge) or not isinstance(edges, Iterable):
        raise TypeError(f"{argument} must be a list of edges, such as [(0, 1)]; got {edges!r}.")
    found = []
    for item in edges:
        if isinstance(item, Edge):
            keys = [variable_key(names, j) for j in (*item.conditioned, *item.conditioning_set)]
            item = (*keys[:2], keys[2:])
        if isinstance(item, str) or not hasattr(item, "__len__") or len(item) not in (2, 3):
            raise ValueError(
                f"{argument} must be a list of edges, each (a, b) or (a, b, conditioning_set); "
                f"it has {item!r}."
            )
        first, second, *rest = item
        given = variable_indices(rest[0], dim, names, argument) if rest else []
        first, second = variable_indices([first, second], dim, names, argument)
        if first in given or second in given:
            raise ValueError(f"{argument} has {item!r}, which conditions a variable on itself.")
        found.append(edge_of(int(first), int(second), map(int, given)))
    return found
