"""Choosing the pair copulas of a tree."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from jaxvine.data.kendall_test import kendall_test
from jaxvine.data.non_monotone import MEASURES
from jaxvine.fitting.trees import TreeData, edge_taus
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.pairs.student_t import StudentT
from jaxvine.reporting import warn
from jaxvine.selection.bends import with_kernel_rivals
from jaxvine.selection.criteria import INDEPENDENT, Criterion
from jaxvine.selection.edge_weights import IndependenceTest, edge_weights, ranked_arguments
from jaxvine.selection.families import Family
from jaxvine.selection.pair_selection import Candidate, fit_candidates
from jaxvine.structure.edges import Edge
from jaxvine.structure.trees import edge_of


@dataclasses.dataclass(frozen=True)
class PairRules:
    """The arguments of `select` that concern single edges, and `notes` on fits that failed.

    `families` holds the candidates from each of some trees on. If it `finds_bends`, a kernel
    estimate challenges the best of them.
    """

    families: Mapping[int, Sequence[Family]]
    criterion: Criterion
    rotations: bool = True
    independence_level: float | None = None
    threshold: float = 0.0
    max_df: float | None = None
    measure: IndependenceTest = "tau"
    independent: frozenset[Edge] = frozenset()
    finds_bends: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.independence_level is not None and not 0 < self.independence_level < 1:
            raise ValueError(
                f"independence_level must lie in (0, 1); got {self.independence_level!r}."
            )
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold must lie in [0, 1]; got {self.threshold!r}.")
        if self.max_df is not None and not self.max_df >= 1:
            raise ValueError(f"max_df must be at least 1; got {self.max_df!r}.")

    def choose(self, tree: TreeData, tau: np.ndarray | None = None) -> list[Candidate]:
        """The best fit for each edge; independence where gaps leave too few rows.

        `tau` saves computing Kendall's tau of the edges again.
        """
        tau = edge_taus(*tree) if tau is None else tau
        best = [INDEPENDENT] * len(tree.edges)
        for members, cases in tree.complete_cases():
            if tree.data.suffice(cases.data.count):
                places = np.flatnonzero(self._may_depend(cases, tau[members]))
                tested = members[places]
                own = cases.subset(places)
                fits = list(self._best_fits(own, tau[tested])) if len(places) else []
                if self.finds_bends:
                    price = self.criterion.counting(cases.data.count).price_per_parameter
                    fits = with_kernel_rivals(own, fits, price)
                for index, fit in zip(tested.tolist(), fits, strict=True):
                    best[index] = fit
        return best

    def _best_fits(self, tree: TreeData, tau: np.ndarray) -> Iterator[Candidate]:
        edges, slots, state, data = tree
        level, criterion = edges[0].tree, self.criterion.counting(data.count)
        wanted = self.families[max(since for since in self.families if since <= level)]
        tried = list(wanted)
        if self.max_df is not None and StudentT in wanted and Gaussian not in wanted:
            tried.append(Gaussian)
        # With `max_df`, which fits compete is known only once they have converged.
        price = partial(criterion.price, tree=level) if self.max_df is None else None
        found = fit_candidates(tried, slots, tau, state, data.weights, self.rotations, price)
        limit = np.inf if self.max_df is None else self.max_df
        for edge, fits in zip(edges, found, strict=True):
            if any(fit.kind.family is StudentT and fit.theta[1] > limit for fit in fits):
                eligible = [fit for fit in fits if fit.kind.family is not StudentT]
            else:
                eligible = [fit for fit in fits if fit.kind.family in wanted]
            yield criterion.best(eligible, level, edge.label(data.names), self.notes)

    def _may_depend(self, tree: TreeData, tau: np.ndarray) -> np.ndarray:
        """Which edges vary, are not `independent`, reach the `threshold`, and fail their test."""
        is_free = [
            tree.data.constants.isdisjoint(edge.conditioned)
            and edge_of(*edge.conditioned, edge.conditioning_set) not in self.independent
            for edge in tree.edges
        ]
        level = self.independence_level
        if level is None:
            is_by_tau = self.measure == "tau" or not self.threshold
            strength = np.abs(tau) if is_by_tau else edge_weights(self.measure, tree)
            return (strength >= self.threshold) & is_free
        test = kendall_test if self.measure == "tau" else MEASURES[self.measure].test
        pairs = ranked_arguments(tree)
        values, p_values = np.transpose([test(*pair) if pair else (0, 1) for pair in pairs])
        strength = np.abs(tau) if self.measure == "tau" else np.maximum(values, 0)
        return (strength >= self.threshold) & (p_values < level) & is_free

    def report(self) -> tuple[str, ...]:
        """Warn of the dropped candidates, and return the notes on them."""
        if self.notes:
            more = f" So were {len(self.notes) - 3} more." if self.notes[3:] else ""
            warn(" ".join(self.notes[:3]) + more)
        return tuple(self.notes)
