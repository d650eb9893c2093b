"""A posterior over structures and families, and predictions that average over them."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvine.bayes.base import AbstractPosterior, pooled
from jaxvine.bayes.family_choices import Option
from jaxvine.data.frames import Native
from jaxvine.data.matching import Names
from jaxvine.fitting.summary import Entry, Summary, number, report
from jaxvine.kernels.placement import with_placed_methods
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.vine.assembly import oriented_pairs
from jaxvine.models.vine.discrete import AllSteps, with_steps
from jaxvine.models.vine.model import VineCopula
from jaxvine.selection.constraints import read_edges
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import VineStructure

_SHOWN = 0.05
"""A summary leaves out edges that are less probable."""


class StructureSource(NamedTuple):
    """The fits and draws behind a posterior. A *fit* is an edge together with the vine below it.

    Attributes:
        options: The candidates on every edge.
        edges: The edge of each fit, with its variables in ascending order.
        shares: The probability of each option in each fit, `(fits, options)`.
        theta: The estimates of each, `(fits, options, width)`.
        vines: The fits of each structure, `(structures, edges)`; the best structure is first.
        weights: The probability of each structure.
        visits: The structure of each draw, `(chains, draws)`.
        choices: Its option on each edge, `(chains, draws, edges)`.
        steps: The steps of the data's discrete columns.
    """

    dim: int
    names: Names
    options: tuple[Option, ...]
    edges: tuple[Edge, ...]
    shares: np.ndarray
    theta: np.ndarray
    vines: np.ndarray
    weights: np.ndarray
    visits: np.ndarray
    choices: np.ndarray
    steps: AllSteps = ()

    def structure(self, index: int) -> VineStructure:
        """The structure with this number."""
        edges = [self.edges[fit] for fit in self.vines[index]]
        trees = [[e for e in edges if e.tree == t] for t in sorted({e.tree for e in edges})]
        return VineStructure.from_trees(trees, dim=self.dim)

    def vine(self, index: int, choice: Sequence[int]) -> VineCopula:
        """The vine on a structure, with the options `choice` on its edges, at their estimates."""
        structure, pairs = self.structure(index), {}
        for fit, option in zip(self.vines[index], choice, strict=True):
            pairs[self.edges[fit]] = self.options[option].pair(self.theta[fit, option])
        vine = VineCopula(structure, oriented_pairs(structure, pairs), self.names)
        return with_steps(vine, self.steps)


@with_placed_methods
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StructurePosterior(AbstractPosterior[StructureSource]):
    """The posterior of a vine's structure and families; see `sample_structures`.

    `log_prob` and `sample` are those of the mixture that `average` gives.

    Attributes:
        edges: Every edge that has some probability, by tree and then with the likeliest first.
        probabilities: The probability that the vine has each of them.
        candidates: A label for each family and rotation; the first is `"Independence"`.
        family_probabilities: That of each candidate, given the edge: `(edges, candidates)`.
        notes: Every reason to doubt the probabilities between 0.05 and 0.95, and any failed fits.
        adjustment: What the likelihood was adjusted for, as for a `Posterior`.
    """

    edges: tuple[Edge, ...]
    probabilities: np.ndarray
    candidates: tuple[str, ...]
    family_probabilities: np.ndarray

    @property
    def names(self) -> Names:
        """The names of the variables, if they have any."""
        return self._source.names

    @cached_property
    def structures(self) -> dict[VineStructure, float]:
        """The probability of each structure that has some, with the likeliest first."""
        order = np.argsort(-self._source.weights, kind="stable")
        return {self._source.structure(k): float(self._source.weights[k]) for k in order}

    def edge_probability(
        self, first: int | str, second: int | str, given: Sequence[int | str] = ()
    ) -> float:
        """The probability that the vine has the edge `first,second | given`, by names or numbers.

        That is whether it joins them there, be it by an independence copula.

        Args:
            first: One of the two conditioned variables.
            second: The other; their order does not matter.
            given: The conditioning set, empty in the first tree.

        Returns:
            The probability, which is 0 for an edge that is not among `edges`.
        """
        (edge,) = read_edges([(first, second, given)], self._source.dim, self.names, "The edge")
        return float(self.probabilities[self.edges.index(edge)]) if edge in self.edges else 0.0

    def most_probable(self) -> VineCopula:
        """The best structure that any chain has met, with the likeliest family on each edge.

        Returns:
            That vine, with the estimates of its parameters.
        """
        return self._source.vine(0, self._source.shares[self._source.vines[0]].argmax(1))

    def draw(self, chain: int, index: int) -> VineCopula:
        """One draw: a structure and families, with the estimates of their parameters.

        Args:
            chain: The chain, counted from 0.
            index: The draw within it, counted from 0 after the warm-up.

        Returns:
            The vine of that draw.
        """
        return self._source.vine(
            self._source.visits[chain, index], self._source.choices[chain, index]
        )

    def average(self, draws: int | None = 25) -> Mixture:
        """The predictive distribution, averaged over structures and families.

        Args:
            draws: The number of evenly spaced draws of each chain; `None` takes all.

        Returns:
            A mixture with a vine for each distinct draw, weighted by its frequency.
        """
        visits, choices = (
            pooled(own, draws) for own in (self._source.visits, self._source.choices)
        )
        counts = Counter(zip(visits.tolist(), map(tuple, choices.tolist()), strict=True))
        weights = np.array(list(counts.values())) / len(visits)
        return Mixture([self._source.vine(*draw) for draw in counts], weights)

    def log_prob(self, u: Native, *, draws: int | None = 25) -> np.ndarray:
        with jax.enable_x64():
            return np.asarray(self.average(draws).log_prob(u))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> np.ndarray:
        with jax.enable_x64():
            return np.asarray(self.average().sample(key, sample_shape))

    def summary(self, *, full: bool = False) -> Summary:
        """A table of the edges with a probability of 0.05 or more, and their likeliest families.

        Args:
            full: Whether to show every tree. Otherwise a table of more than 40 rows shows the
                first trees, and a digest of the rest.

        Returns:
            Text, which notebooks show as a table. Its `to_pandas()` has every row.
        """
        rows = [
            [
                str(edge.tree),
                edge.label(self.names),
                Entry(f"{probability:.3f}", probability),
                Entry(f"{shares[0]:.3f}", shares[0]),
                self.candidates[shares.argmax()],
                Entry(f"{shares.max():.3f}", shares.max()),
            ]
            for edge, probability, shares in zip(
                self.edges, self.probabilities, self.family_probabilities, strict=True
            )
            if probability >= _SHOWN
        ]
        header = ["tree", "edge", "P(edge)", "P(independence)", "most probable", "P"]
        method = "Markov chains over structures, with Schwarz's approximation on each edge"
        facts = self._facts(method) | {
            "Draws": "{} x {}".format(*self._source.visits.shape),
            "Structures drawn": str(len(np.unique(self._source.visits))),
            "Probability of the best": number(self._source.weights[0], 3),
        }
        title = f"Structures of a vine copula of {self._source.dim} variables"
        trees = None if full else [int(row[0]) for row in rows]
        return report(title, facts, header, rows, self.notes, 2, trees)

    def __repr__(self) -> str:
        chains, draws = self._source.visits.shape
        return self._repr(dim=self._source.dim, chains=chains, draws=draws)


def structure_posterior_of(
    source: StructureSource, notes: tuple[str, ...], adjustment: str | None
) -> StructurePosterior:
    """Sum the probabilities of the fits of each edge."""
    by_fit = np.bincount(
        source.vines.ravel(), np.repeat(source.weights, source.vines.shape[1]), len(source.edges)
    )
    mass: dict[Edge, np.ndarray] = {}
    for edge, weight, shares in zip(source.edges, by_fit, source.shares, strict=True):
        if weight > 0:
            mass[edge] = mass.get(edge, 0) + weight * shares
    edges = tuple(sorted(mass, key=lambda edge: (edge.tree, -round(mass[edge].sum(), 12), edge)))
    joint = np.reshape([mass[edge] for edge in edges], (len(edges), len(source.options)))
    totals, labels = joint.sum(1), tuple(option.label for option in source.options)
    given = joint / totals[:, None]
    return StructurePosterior(notes, adjustment, source, edges, totals.clip(max=1), labels, given)
