"""Choosing the pair copulas of a tree."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxvine.data.kendall_test import kendall_test
from jaxvine.data.non_monotone import MEASURES
from jaxvine.data.observations import Observations
from jaxvine.engine.edgewise import State
from jaxvine.fitting.trees import complete_cases
from jaxvine.pairs.gaussian import Gaussian
from jaxvine.pairs.student_t import StudentT
from jaxvine.reporting import warn
from jaxvine.selection.criteria import INDEPENDENT, Criterion
from jaxvine.selection.edge_weights import edge_weights, ranked_arguments
from jaxvine.selection.families import Family
from jaxvine.selection.pair_selection import Candidate, fit_candidates
from jaxvine.structure.edges import Edge


@dataclasses.dataclass(frozen=True)
class PairSearch:
    """The arguments of `select` that concern single edges, and notes on fits that failed."""

    families: Sequence[Family]
    criterion: Criterion
    rotations: bool = True
    independence_level: float | None = None
    threshold: float = 0.0
    max_df: float | None = None
    measure: str = "tau"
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

    def choose(
        self,
        edges: Sequence[Edge],
        slots: np.ndarray,
        tau: np.ndarray,
        state: State,
        data: Observations,
    ) -> list[Candidate]:
        """The best fit for each edge, whose arguments `state` holds in `slots`.

        One that gaps leave with too few rows is independence.
        """
        if data.gaps is None:
            return self._on_all_rows(edges, slots, tau, state, data)
        best = [INDEPENDENT] * len(edges)
        for members, own, places, logits, rows in complete_cases(edges, slots, state, data):
            if data.suffice(rows.count):
                search = dataclasses.replace(self, criterion=self.criterion.counting(rows.count))
                found = search._on_all_rows(own, places, tau[members], logits, rows)
                for index, fit in zip(members.tolist(), found, strict=True):
                    best[index] = fit
        return best

    def _on_all_rows(
        self,
        edges: Sequence[Edge],
        slots: np.ndarray,
        tau: np.ndarray,
        state: State,
        data: Observations,
    ) -> list[Candidate]:
        varies = [data.constants.isdisjoint(edge.conditioned) for edge in edges]
        tested = np.flatnonzero(self._seem_dependent(edges, slots, tau, state, data) & varies)
        families = list(self.families)
        if self.max_df is not None and StudentT in families and Gaussian not in families:
            families.append(Gaussian)
        # With `max_df`, which fits compete is known only once they have converged.
        price = partial(self.criterion.price, tree=edges[0].tree) if self.max_df is None else None
        found = fit_candidates(
            families,
            slots[tested],
            tau[tested],
            state,
            data.weights,
            rotations=self.rotations,
            price=price,
        )
        best = [INDEPENDENT] * len(edges)
        for index, fits in zip(tested.tolist(), found, strict=True):
            tree, label = edges[index].tree, edges[index].label(data.names)
            best[index] = self.criterion.best(self._eligible(fits), tree, label, self.notes)
        return best

    def _seem_dependent(
        self,
        edges: Sequence[Edge],
        slots: np.ndarray,
        tau: np.ndarray,
        state: State,
        data: Observations,
    ) -> np.ndarray:
        """Which edges reach the `threshold` in the `measure`, and fail its test of independence."""
        level = self.independence_level
        if level is None and (self.measure == "tau" or not self.threshold):
            return np.abs(tau) >= self.threshold
        if level is None:
            name: Any = self.measure
            return edge_weights(name, edges, slots, state, data) >= self.threshold
        test = kendall_test if self.measure == "tau" else MEASURES[self.measure].test
        pairs = ranked_arguments(edges, slots, np.asarray(state), data)
        values, p_values = np.transpose([test(*pair) if pair else (0, 1) for pair in pairs])
        strength = np.abs(tau) if self.measure == "tau" else np.maximum(values, 0)
        return (strength >= self.threshold) & (p_values < level)

    def _eligible(self, fits: list[Candidate]) -> list[Candidate]:
        limit = np.inf if self.max_df is None else self.max_df
        if any(fit.kind.family is StudentT and fit.theta[1] > limit for fit in fits):
            return [fit for fit in fits if fit.kind.family is not StudentT]
        return [fit for fit in fits if fit.kind.family in self.families]

    def report(self) -> tuple[str, ...]:
        """Warn of the dropped candidates, and return the notes on them."""
        if self.notes:
            more = f" So were {len(self.notes) - 3} more." if self.notes[3:] else ""
            warn(" ".join(self.notes[:3]) + more)
        return tuple(self.notes)
