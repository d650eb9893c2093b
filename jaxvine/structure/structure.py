"""The structure of a regular vine."""

import math
import operator
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxvine.data.options import host_generator
from jaxvine.numerics.host import Numbers
from jaxvine.structure import correlations, population
from jaxvine.structure import trees as tree_lists
from jaxvine.structure.edges import Edge
from jaxvine.structure.plan import Plan, make_plan
from jaxvine.structure.trees import EdgeLike

Convention = Literal["vinecopulib", "VineCopula"]


class VineStructure:
    """Which pairs of variables a vine joins, and given which others. Immutable and hashable.

    Build one with `dvine`, `cvine`, `from_trees`, `from_matrix` or `random`. Edge `e` of
    every tree has `order[e]` as its first argument. For regular vines and their arrays, see
    Dissmann et al. (2013, sections 2.1 and 2.3).

    Args:
        order: Each of the variables `0, ..., dim - 1` once. Simulation runs through it backwards.
        array: The R-vine array, `(trees, dim)`. Edge `e` of tree `t` joins `order[e]` and
            `array[t, e]` given `array[:t, e]`. The last `t + 1` entries of row `t` are ignored.

    Examples:
        >>> [edge.label() for edge in VineStructure.dvine([2, 0, 1]).edges]
        ['2,0', '0,1', '2,1 | 0']
    """

    def __init__(
        self, order: ArrayLike | Sequence[int], array: ArrayLike | Sequence[object]
    ) -> None:
        self._order = _permutation(order, "order")
        rows = _integers(array, "array").reshape(-1, self.dim)
        if len(rows) >= self.dim:
            raise ValueError(
                f"array must have a row for each tree, at most {self.dim - 1}; got {len(rows)}."
            )
        used = _used(len(rows), self.dim)
        _require_variables(rows, used, "array", first=0)
        self._array = np.where(used, rows, -1)
        self._plan = make_plan(self._order, self._array)
        self._key = (self._order.tobytes(), self._array.tobytes())

    @classmethod
    def dvine(cls, order: Sequence[int], *, truncation: int | None = None) -> "VineStructure":
        """The D-vine whose first tree is the path through `order` (Czado, 2010, section 2.1).

        Args:
            order: Each of the variables `0, ..., dim - 1` once, along the path.
            truncation: The number of trees, by default all.

        Returns:
            The structure whose tree `t` joins `order[e]` and `order[e + t + 1]`, given the
            variables between them.
        """
        path = _permutation(order, "order")
        return cls(path, [np.roll(path, -1 - t) for t in range(depth(len(path), truncation))])

    @classmethod
    def cvine(cls, order: Sequence[int], *, truncation: int | None = None) -> "VineStructure":
        """The C-vine whose tree `t` is a star around `order[t]` (Czado, 2010, section 2.1).

        Roots are second arguments, so the structure's own `order` is this one reversed.

        Args:
            order: Each of the variables `0, ..., dim - 1` once, the first root first.
            truncation: The number of trees, by default all.

        Returns:
            The structure whose tree `t` joins each later variable to `order[t]`, given `order[:t]`.
        """
        roots = _permutation(order, "order")
        return cls(roots[::-1], np.repeat(roots[: depth(len(roots), truncation)], len(roots)))

    @classmethod
    def from_trees(
        cls, trees: Sequence[Sequence[EdgeLike]], *, dim: int | None = None
    ) -> "VineStructure":
        """The vine with these trees; fewer than `dim - 1` of them make a truncated one.

        The result sorts and orients the edges anew: see its `edges` before you list pairs.

        Args:
            trees: For each tree its edges, as `(a, b)`, `(a, b, conditioning_set)` or `Edge`.
            dim: The number of variables, needed only if there is no tree.

        Returns:
            The structure, with `len(trees)` trees.

        Raises:
            ValueError: If an edge closes a cycle or breaks the proximity condition.
        """
        if dim is None and not len(trees):
            raise ValueError("trees is empty, so dim must be given.")
        dim = len(trees[0]) + 1 if dim is None else dim
        parsed = tree_lists.parse_trees(trees, dim)
        return cls(*tree_lists.to_array(dim, parsed[: depth(dim, None)]))

    @classmethod
    def from_matrix(
        cls, matrix: ArrayLike, convention: Convention = "vinecopulib"
    ) -> "VineStructure":
        """Read a peer's R-vine matrix, in which variables count from 1.

        Args:
            matrix: A square matrix; rows of zeros stand for truncated trees.
            convention: `"vinecopulib"` (upper-left triangle) or `"VineCopula"` (R's lower
                triangle, or the upper one that R also accepts).

        Returns:
            The structure, in which variables count from 0.
        """
        entries = _integers(matrix, "matrix")
        if entries.ndim != 2 or len(entries) != entries.shape[1] or not entries.size:
            raise ValueError(f"matrix must be square; got shape {entries.shape}.")
        dim = len(entries)
        if _is_r(convention):
            entries = entries[:, ::-1] if np.triu(entries, 1).any() else entries[::-1]
        if np.triu(entries[::-1], 1).any():
            raise ValueError(f"matrix fills the wrong triangle for convention={convention!r}.")
        order = _permutation(np.diag(entries[::-1]), "The diagonal of matrix", first=1)
        body = np.where(_used(dim, dim), entries, 0)
        levels = int(np.flatnonzero(body.any(1)).max(initial=-1)) + 1
        _require_variables(body[:levels], _used(levels, dim), "matrix", first=1)
        array = body[:levels] - 1
        make_plan(order, array, labels=range(1, dim + 1))  # to complain in the matrix's numbers
        return cls(order, array)

    @classmethod
    def random(
        cls, key: jax.Array, dim: int, *, truncation: int | None = None, uniform: bool = False
    ) -> "VineStructure":
        """A vine of random spanning trees. Every vine can occur, though not equally often.

        Args:
            key: A JAX random key.
            dim: The number of variables.
            truncation: The number of trees, by default all.
            uniform: Whether all `count(dim)` vines are to be equally likely. With `truncation`,
                the result is the first trees of such a vine, which takes as long as a full one.

        Returns:
            One random structure.
        """
        generator, levels = host_generator(key), depth(dim, truncation)
        if uniform:
            return cls.from_trees(population.uniform_vine(generator, dim)[:levels], dim=dim)
        trees: list[list[Edge]] = []
        for _ in range(levels):
            edges = tree_lists.candidates(dim, trees[-1] if trees else None)
            chosen = tree_lists.spanning_tree(edges, generator.random(len(edges)))
            trees.append([edges[index] for index in chosen])
        return cls(*tree_lists.to_array(dim, trees, generator.random(dim).tolist()))

    @classmethod
    def all(cls, dim: int, *, truncation: int | None = None) -> Iterator["VineStructure"]:
        """Every regular vine once, one after the other: 24 of four variables, 23,040 of six.

        Args:
            dim: The number of variables.
            truncation: The number of trees, by default all.

        Returns:
            An iterator over the structures; without `truncation` there are `count(dim)`.

        Examples:
            >>> [vine.edges[-1].label() for vine in VineStructure.all(3)]
            ['1,2 | 0', '0,2 | 1', '0,1 | 2']
        """
        vines = population.every_vine(dim, depth(dim, truncation))
        return (cls(*tree_lists.to_array(dim, trees)) for trees in vines)

    @staticmethod
    def count(dim: int) -> int:
        """The number of regular vines, `dim!/2 * 2^((dim - 2)(dim - 3)/2)`.

        Of these, `dim!/2` are C-vines and as many are D-vines. For the formula, see Dissmann et al.
        (2013, section 3).

        Args:
            dim: The number of variables.

        Returns:
            The exact number of full vines; 1 for one or two variables.
        """
        if depth(dim, None) < 2:
            return 1
        return math.factorial(dim) // 2 * 2 ** ((int(dim) - 2) * (int(dim) - 3) // 2)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self._order)

    @property
    def order(self) -> tuple[int, ...]:
        """The diagonal of the matrix. Simulation runs through it backwards."""
        return tuple(self._order.tolist())

    @property
    def truncation_level(self) -> int:
        """The number of trees."""
        return len(self._array)

    @cached_property
    def trees(self) -> tuple[tuple[Edge, ...], ...]:
        """The edges, as `trees[tree][edge]`."""
        order, columns = self.order, self._array.T.tolist()
        return tuple(
            tuple(
                Edge(t, (order[e], columns[e][t]), tuple(sorted(columns[e][:t])))
                for e in range(self.dim - 1 - t)
            )
            for t in range(self.truncation_level)
        )

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        """The edges of all trees, one tree after the other."""
        return tuple(edge for tree in self.trees for edge in tree)

    def truncate(self, level: int) -> "VineStructure":
        """The first `level` trees.

        Args:
            level: The most trees to keep, 0 or more.

        Returns:
            A structure with the same `order`.
        """
        return VineStructure(self._order, self._array[: depth(self.dim, level, "level")])

    def sampling_orders(self) -> Iterator[tuple[int, ...]]:
        """Each sequence in which the variables can be simulated; a full vine has `2^(dim - 1)`.

        Returns:
            An iterator over tuples of all variables, the first drawn first. The one in use is
            `order[::-1]`, and `reorder` takes another.
        """
        return tree_lists.sampling_orders(self.edges, frozenset(self.order), self.truncation_level)

    def reorder(self, start: Sequence[int]) -> "VineStructure":
        """The same trees, arranged so that simulation begins with the variables of `start`.

        Args:
            start: The variables to draw first, in turn. They must begin one of `sampling_orders()`.

        Returns:
            A structure whose `order` ends with `start` reversed. Its edges may have other places
            within their trees, and exchanged arguments.
        """
        start = tuple(_integers(list(start), "start").tolist())
        result = preferring(self, [[variable] for variable in start])
        if result.order[::-1][: len(start)] != start:
            raise ValueError(
                f"start must begin one of the sampling_orders() of the vine; got {list(start)}."
            )
        return result

    def partial_correlations(self, correlation: ArrayLike) -> Numbers:
        """The partial correlation of each of the `edges` under a correlation matrix.

        On a full vine, the product of `1 - partial^2` is the matrix's determinant; see
        Wikipedia, "Vine copula".

        Args:
            correlation: A positive definite matrix, `(dim, dim)`. Entries of variables that no
                edge joins may be NaN.

        Returns:
            The correlation of `a` and `b` given `D` for each edge `a,b | D`, `(edges,)`. It is
            NumPy float64 unless the matrix is traced.
        """
        return correlations.to_partials(self._plan, correlation)

    def correlation_matrix(self, partials: ArrayLike) -> Numbers:
        """The correlation matrix with these partial correlations on the `edges`.

        Any values in (-1, 1) give a positive definite one. Truncated trees count as zeros.
        It is the inverse of `partial_correlations`.

        Args:
            partials: One for each edge, `(..., edges)`.

        Returns:
            The matrices, `(..., dim, dim)`, in NumPy float64 unless `partials` are traced.
        """
        return correlations.from_partials(self._plan, partials)

    def complete_correlation(self, correlation: ArrayLike) -> Numbers:
        """Fill in a correlation matrix of which only the entries on the `edges` are known.

        The others, given as NaN, get partial correlations of 0. Of all positive definite
        completions, that one has the largest determinant, as that is the product of
        `1 - partial^2` over the edges of a full vine.

        Args:
            correlation: A matrix `(dim, dim)` with a value for the two conditioned variables of
                each edge, ones on its diagonal, and NaN elsewhere.

        Returns:
            The full matrix, `(dim, dim)`, which keeps the given entries.

        Examples:
            >>> known = [[1, 0.5, np.nan], [0.5, 1, 0.8], [np.nan, 0.8, 1]]
            >>> VineStructure.dvine([0, 1, 2], truncation=1).complete_correlation(known)[0]
            array([1. , 0.5, 0.4])
        """
        return correlations.completed(self._plan, correlation)

    def to_matrix(self, convention: Convention = "vinecopulib") -> np.ndarray:
        """The R-vine matrix of a peer: the inverse of `from_matrix`.

        Args:
            convention: `"vinecopulib"` (upper-left triangle) or `"VineCopula"` (lower triangle).

        Returns:
            Integers, `(dim, dim)`. Variables count from 1, and truncated trees are zeros.
        """
        matrix = np.zeros((self.dim, self.dim), np.int64)
        matrix[: self.truncation_level] = self._array + 1
        matrix[::-1][np.diag_indices(self.dim)] = self._order + 1
        return matrix[::-1].copy() if _is_r(convention) else matrix

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VineStructure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[object, ...]:
        return VineStructure, (self._order, self._array)

    def __repr__(self) -> str:
        return f"VineStructure(dim={self.dim}, trees={self.truncation_level}, order={self.order})"


def depth(dim: int, truncation: int | None, argument: str = "truncation") -> int:
    """The number of trees that a truncation argument leaves."""
    if not isinstance(dim, int | np.integer) or dim < 1:
        raise ValueError(f"dim must be a positive integer; got {dim!r}.")
    if truncation is None:
        return dim - 1
    if not isinstance(truncation, int | np.integer) or truncation < 0:
        raise ValueError(f"{argument} must be a number of trees, 0 or more; got {truncation!r}.")
    return min(dim - 1, operator.index(truncation))


def _used(trees: int, dim: int) -> np.ndarray:
    """Which entries of an R-vine array belong to an edge."""
    return np.add.outer(np.arange(trees), np.arange(dim)) < dim - 1


def _require_variables(rows: np.ndarray, used: np.ndarray, argument: str, first: int) -> None:
    last = first + rows.shape[1] - 1
    if len(faults := np.argwhere(used & ((rows < first) | (rows > last)))):
        tree, edge = faults[0]
        raise ValueError(
            f"{argument} has {rows[tree, edge]} for edge {edge} of tree {tree}; "
            f"variables run from {first} to {last}."
        )


def _is_r(convention: str) -> bool:
    if convention not in ("vinecopulib", "VineCopula"):
        raise ValueError(f"convention must be 'vinecopulib' or 'VineCopula'; got {convention!r}.")
    return convention == "VineCopula"


def _integers(values: object, argument: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array == np.round(array))):
        raise ValueError(f"{argument} must hold whole numbers; got {values!r}.")
    return array.astype(np.int64)


def _permutation(values: object, argument: str, first: int = 0) -> np.ndarray:
    array = _integers(values, argument) - first
    if array.ndim != 1 or not array.size or (np.sort(array) != np.arange(array.size)).any():
        raise ValueError(
            f"{argument} must hold each of {first}, ..., dim{'' if first else ' - 1'} once; "
            f"got {(array + first).tolist()}."
        )
    return array


def plan_of(structure: VineStructure) -> Plan:
    """Which conditional distribution feeds which edge."""
    return structure._plan


def partners_of(structure: VineStructure) -> np.ndarray:
    """The R-vine array: edge `e` of tree `t` joins `order[e]` with entry `[t, e]`."""
    return structure._array


def preferring(structure: VineStructure, groups: Sequence[Collection[int]]) -> VineStructure:
    """The same trees, simulated in an order that takes each group in turn as early as it can."""
    rank = {variable: place for place, group in enumerate(groups) for variable in group}
    priority = [rank.get(variable, len(groups)) for variable in range(structure.dim)]
    if np.all(np.diff(np.take(priority, structure.order)) <= 0):
        return structure
    return VineStructure(*tree_lists.to_array(structure.dim, structure.trees, priority))
