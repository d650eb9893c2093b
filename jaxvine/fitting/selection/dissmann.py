"""The greedy choice of a vine, tree by tree (Dissmann et al., 2013)."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxvine.data.gaps import require_seen_together, rows_with
from jaxvine.data.observations import Observations
from jaxvine.engine.edgewise import State
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.selection.criteria import INDEPENDENT, Criterion, vuong_prefers
from jaxvine.fitting.selection.edge_selection import PairSearch
from jaxvine.fitting.selection.edge_weights import EdgeWeight, edge_weights
from jaxvine.fitting.selection.families import Family
from jaxvine.fitting.selection.pair_selection import (
    Candidate,
    evaluated,
    next_state,
    starting_state,
)
from jaxvine.fitting.selection.tree_selection import TreeSearch
from jaxvine.fitting.trees import edge_counts, edge_taus
from jaxvine.models.vine.assembly import oriented_pairs
from jaxvine.models.vine.model import VineCopula
from jaxvine.reporting import progress_bar
from jaxvine.structure import trees as tree_lists
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure, depth

_MOST_ATTEMPTS = 30
"""At a vine without the forbidden edges, each with one more edge ruled out below those."""


@dataclasses.dataclass(frozen=True)
class PairRules:
    """A `PairSearch` whose families differ by tree, and which leaves some edges independent."""

    search: PairSearch
    families: Mapping[int, Sequence[Family]]
    independent: frozenset[Edge]

    def choose(
        self,
        edges: Sequence[Edge],
        slots: np.ndarray,
        tau: np.ndarray,
        state: State,
        data: Observations,
    ) -> list[Candidate]:
        """As `PairSearch.choose`."""
        since = max(tree for tree in self.families if tree <= edges[0].tree)
        search = dataclasses.replace(self.search, families=self.families[since])
        free = [
            index
            for index, edge in enumerate(edges)
            if tree_lists.edge_of(*edge.conditioned, edge.conditioning_set) not in self.independent
        ]
        own = [edges[index] for index in free]
        fits = search.choose(own, slots[free], tau[free], state, data) if free else []
        found = dict(zip(free, fits, strict=True))
        return [found.get(index, INDEPENDENT) for index in range(len(edges))]


class _Growth(NamedTuple):
    """Trees and their fits, up to the first that breaks a constraint, which is then the `fault`."""

    trees: list[list[Edge]]
    chosen: dict[Edge, Candidate]
    fault: str | None = None


def greedy_vine(
    data: Observations,
    search: TreeSearch,
    rules: PairRules,
    edge_weight: EdgeWeight,
    truncation: int | str | None,
    progress: bool | None,
) -> Estimate:
    """Each tree is the heaviest that the earlier ones and the constraints allow.

    If earlier trees leave no way round a forbidden edge, they are chosen anew without one of the
    two edges that it joins.
    """
    pending, faults = [search.constraints], list[str]()
    while pending and len(faults) < _MOST_ATTEMPTS:
        attempt = dataclasses.replace(search, constraints=(constraints := pending.pop(0)))
        trees, chosen, fault = _grow(data, attempt, rules, edge_weight, truncation, progress)
        if fault is None:
            return vine_estimate(search.finish(trees), chosen, data)
        faults.append(fault)
        blocked = constraints.forbidden.intersection(trees[-1])
        if blocked and len(trees) > 1 and not isinstance(search.structure, VineStructure):
            below = [e for e in trees[-2] if e.variables in tree_lists.ends(min(blocked))]
            pending += [
                dataclasses.replace(constraints, forbidden=constraints.forbidden | {edge})
                for edge in sorted(below, key=lambda edge: chosen[edge].loglik)
            ]
    if isinstance(search.structure, VineStructure):
        raise ValueError(f"This structure does not {faults[0]}. Use structure='rvine'.")
    raise ValueError(
        f"Found no {search.structure} that meets the other constraints and can {faults[0]}. Each "
        "tree must connect all its nodes, without a cycle; drop a constraint."
    )


def _grow(
    data: Observations,
    search: TreeSearch,
    rules: PairRules,
    edge_weight: EdgeWeight,
    truncation: int | str | None,
    progress: bool | None,
) -> _Growth:
    """One pass over the trees: weigh the allowed edges, span them, fit them, and transform."""
    dim, constraints = search.dim, search.constraints
    criterion = rules.search.criterion
    levels = min(search.levels, depth(dim, None if isinstance(truncation, str) else truncation))
    constraints.require_depth(levels)
    needed = max((edge.tree + 1 for edge in constraints.required), default=0)
    nodes: list[tree_lists.Node] = [(variable, frozenset()) for variable in range(dim)]
    trees: list[list[Edge]] = []
    chosen: dict[Edge, Candidate] = {}
    total = levels * (2 * dim - levels - 1) // 2
    state = _first_state(data, rules, edge_weight, truncation, total)
    with progress_bar("Selecting", total, "edge", progress) as bar:
        for level in range(levels):
            allowed, slot = search.allowed(trees), {node: k for k, node in enumerate(nodes)}
            require_seen_together(data.gaps, data.names, (edge.conditioned for edge in allowed))
            slots = np.array([[slot[node] for node in tree_lists.arguments(e)] for e in allowed])
            strength = edge_weights(edge_weight, allowed, slots, state, data)
            # With gaps, an edge counts as a test statistic would: with the root of its rows.
            shares = edge_counts(allowed, data) / data.count
            kept = search.choose(allowed, np.abs(strength) * np.sqrt(shares))
            tree, slots = [allowed[index] for index in kept], slots[kept]
            is_bound = constraints.required or constraints.forbidden
            if is_bound and (fault := constraints.fault(tree_lists.canonical([*trees, tree]))):
                return _Growth([*trees, tree], chosen, fault)
            tau = strength[kept] if edge_weight == "tau" else edge_taus(tree, slots, state, data)
            best = rules.choose(tree, slots, tau, state, data)
            if level >= needed and not _is_worth_keeping(
                truncation, criterion, tree, best, slots, state, data
            ):
                break
            trees.append(tree)
            chosen.update(zip(tree, best, strict=True))
            if len(trees) < levels:
                state = next_state(best, slots, state)
                nodes = [node for edge in tree for node in tree_lists.results(edge)]
            bar.update(len(tree))
    return _Growth(trees, chosen)


def _first_state(
    data: Observations,
    rules: PairRules,
    edge_weight: EdgeWeight,
    truncation: int | str | None,
    edges: int,
) -> State:
    """The logits. Only a selection that needs no more than sums and taus can leave the host."""
    needs_rows = edge_weight != "tau" or rules.search.measure != "tau" or truncation == "vuong"
    families = dict.fromkeys(itertools.chain(*rules.families.values()))
    if needs_rows or not data.is_plain:
        return data.logits
    return starting_state(families, data, edges)


def edge_rows(edges: Sequence[Edge], data: Observations) -> np.ndarray:
    """Which rows each edge has, to multiply with an array `(edges, rows)`."""
    if data.gaps is None:
        return np.ones((len(edges), 1), bool)
    return np.array([rows_with(data.gaps, edge.variables) for edge in edges])


def _is_worth_keeping(
    truncation: int | str | None,
    criterion: Criterion,
    tree: Sequence[Edge],
    fits: Sequence[Candidate],
    slots: np.ndarray,
    state: State,
    data: Observations,
) -> bool:
    """Whether a fitted tree passes the rule of `truncation`, if that names one."""
    level = tree[0].tree
    if truncation not in ("mbicv", "vuong") or (truncation, level) == ("vuong", 0):
        return True
    criterion = dataclasses.replace(criterion, name="mbicv") if truncation == "mbicv" else criterion
    counts = edge_counts(tree, data).tolist()
    gain = sum(criterion.counting(n).gain(fit, level) for fit, n in zip(fits, counts, strict=True))
    if truncation == "mbicv":
        return gain > 0
    log_density = evaluated(fits, slots, np.asarray(state))[0] * edge_rows(tree, data)
    return vuong_prefers(gain, log_density.sum(0), data.weights)


def vine_estimate(
    structure: VineStructure, chosen: Mapping[Edge, Candidate], data: Observations
) -> Estimate:
    """That of a search that chose these fits for the edges of `structure`."""
    pairs = oriented_pairs(structure, {edge: fit.pair for edge, fit in chosen.items()})
    vine = VineCopula(structure, pairs, data.names)
    failures = tuple(
        f"The fit of {fit.kind.family.__name__} on edge {edge.label(data.names)} did not converge."
        for edge, fit in chosen.items()
        if not fit.converged
    )
    nothing_fixed = np.zeros(vine.parameters.size, bool)
    return Estimate(vine, math.fsum(fit.loglik for fit in chosen.values()), failures, nothing_fixed)
