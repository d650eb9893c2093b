"""An edge of a vine, and the variables on which a set of edges conditions."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Edge(NamedTuple):
    """One pair copula's place in a vine. Trees and variables count from 0.

    Attributes:
        tree: The tree, which is also the size of the conditioning set.
        conditioned: The copula's first and second argument.
        conditioning_set: The variables that both are conditioned on.
    """

    tree: int
    conditioned: tuple[int, int]
    conditioning_set: tuple[int, ...]

    @property
    def variables(self) -> frozenset[int]:
        """All the variables that the edge involves."""
        return frozenset(self.conditioned + self.conditioning_set)

    def label(self, names: Sequence[object] | None = None) -> str:
        """The edge as text.

        Args:
            names: The name of each variable of the vine; by default its number.

        Returns:
            The conditioned pair and any conditioning set, such as `USD,JPY | GBP`.
        """
        pair, given = (
            ",".join(str(v if names is None else names[v]) for v in part)
            for part in (self.conditioned, self.conditioning_set)
        )
        return f"{pair} | {given}" if given else pair


def conditioned_on(edges: Sequence[Edge], variables: Iterable[int]) -> list[int]:
    """The `variables` on which a vine is conditional, given its dependent edges, first tree first.

    The integral over an interval of a variable telescopes to the formulas for cells if it enters
    the density through one chain of pairs, `c(u, x_1) c(F(u | x_1), F(x_2 | x_1)) ...`. Otherwise
    the copula given "it lies in the interval" is not the one given its value. That is so if it is
    in a conditioning set, and also where two chains meet: a truncated vine takes their other
    variables to be independent given that one.
    """

    def is_conditioned_on(variable: int) -> bool:
        own = [edge for edge in edges if variable in edge.variables]
        is_chain = all(low.variables < high.variables for low, high in itertools.pairwise(own))
        return not is_chain or any(variable in edge.conditioning_set for edge in own)

    return list(filter(is_conditioned_on, variables))
